"""A run that is being recorded: its journal, and the thread that builds its HDF5 file."""

import datetime
import logging
import os
import re
import threading
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from craniux import wire
from craniux.errors import CraniuxError
from craniux.messages.records import EndRecord
from craniux.messages.status import ClosedRun
from craniux.places import remove, rename, run_stem
from craniux.recording.accounts import ENGINE_ROLES, Attendance
from craniux.recording.journal import SUFFIX, JournalWriter
from craniux.recording.records import RECORD_KINDS, ROLE_NAMES, Stamp
from craniux.recording.writer import RunWriter
from craniux.system import system

_BUILD_SECONDS = 0.5

log = logging.getLogger("craniux")


def create_journal(folder: Path, header: dict[str, Any], elsewhere: Iterable[str] = ()) -> JournalWriter:
    """A journal under the next run number that no file of this subject and session has, here or `elsewhere`."""
    stem = run_stem(header["subject"], header["session"]) + "R"
    pattern = re.compile(re.escape(stem) + r"(\d+)", re.IGNORECASE)
    taken = [int(found[1]) for name in (*os.listdir(folder), *elsewhere) if (found := pattern.match(name))]
    number = max(taken, default=0) + 1
    start_time = datetime.datetime.now().astimezone().isoformat(timespec="milliseconds")
    return JournalWriter.create(
        folder / f"{stem}{number:02}{SUFFIX}", {**header, "run": number, "start_time": start_time}
    )


def _cause(error: Exception) -> str:
    """HDF5 buries the system's own cause in a paragraph."""
    if number := re.search(r"errno =? ?(\d{1,4})", str(error), re.IGNORECASE):
        return os.strerror(int(number[1]))
    return str(error).partition("\n")[0][:300]


class OpenRun:
    """`outcome` is set when the thread has ended. With an error, `disk_failure` is its cause if that was the disk."""

    def __init__(self, journal: JournalWriter) -> None:
        self.journal = journal
        self.path = journal.path.with_suffix(".h5")
        self.attendance = Attendance()
        # Roles that ended the run only because their process did, and roles that have gone on to a later run.
        self._left: set[str] = set()
        self.moved_on: set[str] = set()
        self.blocks = self.synced_blocks = 0
        self.outcome: ClosedRun | None = None
        self.disk_failure = ""
        self.closing, self._wake = threading.Event(), threading.Event()
        self._abandoned = False

    def note(self, stamp: Stamp, packed: bytes | memoryview) -> None:
        """Count a record that is in the journal."""
        self.attendance.note(stamp)
        if stamp.kind == RECORD_KINDS["raw"]:
            self.blocks += 1
        elif stamp.kind == RECORD_KINDS["end"]:
            self._left.discard(role := ROLE_NAMES[stamp.role])
            with suppress(wire.MalformedMessageError):
                if wire.unpack_as(EndRecord, packed).leaving:
                    self._left.add(role)

    def has_ended(self, nobody_returns: bool) -> bool:
        ended = self.attendance.ended if nobody_returns else self.attendance.ended - self._left
        return len(ended | self.moved_on) == len(ENGINE_ROLES)

    def sync(self) -> None:
        self.journal.sync()
        self.synced_blocks = self.blocks

    def close(self) -> None:
        self.closing.set()
        self._wake.set()

    def start_building(self) -> None:
        self._abandoned, self.outcome = False, None
        if not self.closing.is_set():
            self._wake.clear()
        self._thread = threading.Thread(target=self._build, name="builder", daemon=True)
        self._thread.start()

    def stop_building(self, meanwhile: Callable[[], None]) -> None:
        """A file that is being finished is finished."""
        self._abandoned = True
        self._wake.set()
        while self._thread.is_alive():
            meanwhile()
            self._thread.join(0.5)

    def _build(self) -> None:
        outcome = self._try_to_build()
        if outcome and outcome.error:
            # Most likely the disk was full. The journal alone goes on, and there may be room by the end.
            self._wake.wait()
            outcome = self._try_to_build()
        self.outcome = outcome

    def _try_to_build(self) -> ClosedRun | None:
        writer = None
        try:
            writer = RunWriter(self.journal.path, self.path)
            while not self._wake.wait(_BUILD_SECONDS):
                writer.catch_up(self.journal.synced_size)
            if self._abandoned:
                writer.discard()
                return None
            writer.catch_up(self.journal.size)
            writer.finish()
        except Exception as error:
            if writer:
                writer.discard()
            cause = _cause(error)
            self.disk_failure = cause if isinstance(error, OSError | RuntimeError | CraniuxError) else ""
            return ClosedRun(
                error=f"{self.path.name} could not be written ({cause}). Its journal holds the run: "
                f"mend the disk or make room on it, then run: craniux recover {system.quoted(self.path.parent)}"
            )
        self.journal.close()
        try:
            if writer.refused or writer.damaged_bytes:
                rename(self.journal.path, self.journal.path.with_suffix(".damaged"))
                log.error("Some records of %s could not be written, so its journal is kept beside it.", self.path.name)
            else:
                remove(self.journal.path)
        except OSError as error:
            log.warning(
                "%s is whole, but its journal stays beside it (%s). Remove that.", self.path.name, error.strerror
            )
        return ClosedRun(str(self.path), flaws=writer.flaws)
