"""A run that is being recorded: its journal, and the thread that builds its HDF5 file."""

import datetime
import logging
import re
import threading
from pathlib import Path
from typing import Any

from craniux.messages.status import ClosedRun
from craniux.recording.journal import SUFFIX, JournalWriter
from craniux.recording.records import RECORD_KINDS, Stamp
from craniux.recording.writer import RunWriter

_BUILD_SECONDS = 0.5

log = logging.getLogger("craniux")


def create_journal(folder: Path, header: dict[str, Any]) -> JournalWriter:
    """A journal under the next run number that no file of this subject and session has."""
    subject = re.sub(r"[^\w-]+", "_", header["subject"]).strip("_-")[:48] or "subject"
    stem = f"{subject}_S{header['session']:03}R"
    pattern = re.compile(re.escape(stem) + r"(\d+)", re.IGNORECASE)
    taken = [int(found[1]) for path in folder.iterdir() if (found := pattern.match(path.name))]
    number = max(taken, default=0) + 1
    start_time = datetime.datetime.now().astimezone().isoformat(timespec="milliseconds")
    return JournalWriter.create(
        folder / f"{stem}{number:02}{SUFFIX}", {**header, "run": number, "start_time": start_time}
    )


class OpenRun:
    """`outcome` is set when the thread has ended."""

    def __init__(self, journal: JournalWriter) -> None:
        self.journal = journal
        self.path = journal.path.with_suffix(".h5")
        self.ended_roles: set[int] = set()
        self.blocks = self.synced_blocks = 0
        self.outcome: ClosedRun | None = None
        self.closing = threading.Event()
        self._thread = threading.Thread(target=self._build, name="builder", daemon=True)
        self._thread.start()

    def note(self, stamp: Stamp) -> None:
        """Count a record that is in the journal."""
        if stamp.kind == RECORD_KINDS["raw"]:
            self.blocks += 1
        elif stamp.kind == RECORD_KINDS["end"]:
            self.ended_roles.add(stamp.role)
        elif stamp.kind == RECORD_KINDS["begin"]:
            self.ended_roles.discard(stamp.role)

    def sync(self) -> None:
        self.journal.sync()
        self.synced_blocks = self.blocks

    def close(self) -> None:
        self.journal.synced_size = self.journal.size
        self.closing.set()

    def _build(self) -> None:
        outcome = self._try_to_build()
        if outcome.error:
            # Most likely the disk was full. The journal alone goes on, and there may be room by the end.
            self.closing.wait()
            outcome = self._try_to_build()
        self.journal.close()
        self.outcome = outcome

    def _try_to_build(self) -> ClosedRun:
        writer = None
        try:
            writer = RunWriter(self.journal.path, self.path)
            while not self.closing.wait(_BUILD_SECONDS):
                writer.catch_up(self.journal.synced_size)
            writer.catch_up()
            writer.finish()
        except Exception as error:
            if writer:
                writer.discard()
            cause = str(error).partition("\n")[0][:300]
            return ClosedRun(
                error=f"{self.path.name} could not be written ({cause}). Its journal holds the run: "
                f"make room on the disk, then run: craniux recover {self.path.parent}"
            )
        self.journal.close()
        if writer.refused or writer.damaged_bytes:
            self.journal.path.rename(self.journal.path.with_suffix(".damaged"))
            log.error("Some records of %s could not be written, so its journal is kept beside it.", self.path.name)
        else:
            self.journal.path.unlink()
        return ClosedRun(str(self.path))
