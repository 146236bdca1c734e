"""A session's runs on the recorder's host: those that are open, those that are closed, and where they lie."""

import logging
import shutil
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from craniux import wire
from craniux.errors import CraniuxError
from craniux.messages.records import EventsRecord
from craniux.messages.setup import RecorderSetup
from craniux.messages.status import ClosedRun
from craniux.messages.to_recorder import Position
from craniux.places import replacing
from craniux.recording.folder import RecordingFolder
from craniux.recording.journal import JournalReader, JournalWriter, is_being_written, journals_in, read_header
from craniux.recording.open_run import OpenRun, create_journal
from craniux.recording.records import RECORD_KINDS, ROLE_NUMBERS, STAMP, Stamp
from craniux.recording.recovery import summarise
from craniux.recording.writer import partial_path

# A recorder that has died can have closed no more runs than this unheard of.
_NEWEST_FILES = 4

log = logging.getLogger("craniux")


def _listed(place: Path) -> list[Path]:
    with suppress(OSError):
        return journals_in(place)
    return []


class RunFiles:
    """`found` is given each record of a journal that is taken up. `beat` is called during whatever takes long.

    `end` is where the newest run ended that an earlier life of the recorder has closed.
    """

    def __init__(self, setup: RecorderSetup, found: Callable[[Stamp, bytes], None], beat: Callable[[], None]) -> None:
        self._setup, self._found, self._beat = setup, found, beat
        self.folder = RecordingFolder(Path(setup.out).absolute(), setup.header.session_id)
        self.open: dict[int, OpenRun] = {}
        self.closed = dict(setup.closed_runs)
        self.end = Position()
        self._names = [Path(run.path).name for run in self.closed.values()]

    # After a start

    def take_up(self) -> None:
        """Find what an earlier life has left: its journals are gone on with."""
        folder = self.folder
        if not self._setup.restarted:
            folder.path.mkdir(parents=True, exist_ok=True)
            folder.enter(folder.path)
            return
        renamed = self._find_renamed_folder()
        places = [renamed or folder.chosen, *folder.places[1:]]
        self._await_earlier_life(places)
        second = [*filter(Path.is_dir, folder.places[1:])]
        folder.enter(second[-1] if second else folder.chosen, None if second else renamed)
        for place in places:
            self._find_closed(place)
        for number, path in self._journals(places).items():
            if number in self.closed and self.closed[number].path:
                with suppress(OSError):
                    path.unlink()
            else:
                self._take_up_anywhere(path, number)

    def _find_renamed_folder(self) -> Path | None:
        """No process may have held the folder when it was renamed, but it still has this session's journal."""
        chosen = self.folder.chosen
        with suppress(OSError):
            if not chosen.exists():
                return next((path.parent for path in self._journals(chosen.parent.iterdir()).values()), None)
        return None

    def _journals(self, places: Iterable[Path]) -> dict[int, Path]:
        """This session's. One that has been copied to a later place counts there."""
        journals = {}
        for path in (path for place in places for path in _listed(place)):
            with suppress(CraniuxError, OSError):
                if (header := read_header(path)).get("session_id") == self._setup.header.session_id:
                    journals[header["run_in_session"]] = path
        return journals

    def _await_earlier_life(self, places: list[Path]) -> None:
        """One whose agent was killed may still be at work."""
        deadline = time.monotonic() + self._setup.stop_seconds
        for path in self._journals(places).values():
            with suppress(OSError):
                while is_being_written(path) and time.monotonic() < deadline:
                    self._beat()
                    time.sleep(0.05)

    def _find_closed(self, place: Path) -> None:
        paths: list[Path] = []
        with suppress(OSError):
            paths = sorted(place.glob("*.h5"), key=lambda path: path.stat().st_mtime)[-_NEWEST_FILES:]
        for path in paths:
            if (found := summarise(path)) and found.session_id == self._setup.header.session_id:
                self.closed[found.run_in_session] = ClosedRun(str(path), flaws=found.flaws)
                self.end = max(self.end, found.end)
                self._names.append(path.name)

    def _take_up_anywhere(self, path: Path, number: int) -> None:
        try:
            self._take_up(path, number)
        except OSError as error:
            place = self.folder.path if self.folder.path != path.parent else None
            if not (place := place or next(self.folder.next_places(2 * path.stat().st_size), None)):
                raise
            with replacing(place / path.name) as partial:
                shutil.copyfile(path, partial)
            self.folder.failure = str(error.strerror)
            self.folder.enter(place)
            self._take_up(place / path.name, number)

    def _take_up(self, path: Path, number: int) -> None:
        journal, reader, whole = JournalWriter(path), JournalReader(path), 0
        run = OpenRun(journal)
        for stamp, packed in reader.entries():
            whole = reader.position
            if stamp.role < ROLE_NUMBERS["recorder"]:
                run.note(stamp, packed)
                self._found(stamp, packed)
                if stamp.number % 1000 == 0:
                    self._beat()
        # Half a record at the end was never acknowledged, so it will come again.
        journal.cut(whole)
        run.sync()
        self._add(number, run)

    def _add(self, number: int, run: OpenRun) -> OpenRun:
        self.closed.pop(number, None)
        self.open[number] = run
        self._names.append(run.path.name)
        run.start_building()
        return run

    # While recording

    def begin(self, number: int, header: dict[str, Any]) -> OpenRun:
        journal = create_journal(self.folder.path, {**header, "run_in_session": number}, self._names)
        return self._add(number, OpenRun(journal))

    def takes_records(self, number: int) -> bool:
        return not (self.open[number].closing.is_set() if number in self.open else number in self.closed)

    def problem(self) -> str:
        """Why the folder has failed; empty if it has not."""
        if problem := self.folder.problem():
            return problem
        for run in self.open.values():
            if not run.closing.is_set() and not run.journal.is_in_place():
                return f"{run.journal.path.name} has been moved or removed"
            if run.outcome and run.disk_failure and self.folder.path == self.folder.chosen:
                return run.disk_failure
        return ""

    def put_away(self, also_failed: bool) -> None:
        """Count the runs as closed whose file is built, and perhaps those whose file could not be."""
        for number, run in list(self.open.items()):
            if (outcome := run.outcome) and (also_failed or outcome.path):
                run.journal.close()
                self.closed[number] = outcome
                del self.open[number]
                if outcome.error:
                    log.error(outcome.error)

    def move(self, cause: str, position: Position) -> bool:
        """Go on in a second place, with what is synced of each open journal. False if there is none."""
        folder = self.folder
        for place in folder.next_places(2 * sum(run.journal.size for run in self.open.values())):
            for run in self.open.values():
                run.stop_building(self._beat)
            self.put_away(also_failed=False)
            try:
                for run in self.open.values():
                    run.journal.copy_to(place / run.journal.path.name, self._beat)
            except (OSError, CraniuxError):
                for run in self.open.values():
                    run.start_building()
                continue
            self._look_for_closed_runs(cause)
            moved, self.open = self.open, {}
            for run in moved.values():
                run.journal.close()
                folder.remove([run.journal.path.name, partial_path(run.path).name])
            folder.failure = cause
            folder.enter(place)
            log.error(folder.alarm())
            for number, run in moved.items():
                self._take_up(place / run.journal.path.name, number)
                self._record_move(self.open[number], position)
                if run.closing.is_set():
                    self.open[number].close()
            return True
        return False

    def _record_move(self, run: OpenRun, position: Position) -> None:
        record = EventsRecord(
            block=position.block, sample=position.sample, events=[["fault", "recorder", self.folder.alarm()]]
        )
        stamp = STAMP.pack(b"", 0, 0, ROLE_NUMBERS["recorder"], RECORD_KINDS["events"], position.block)
        with suppress(OSError):
            run.journal.append(stamp + wire.pack(record))

    def _look_for_closed_runs(self, cause: str) -> None:
        folder, renamed = self.folder.path, self.folder.new_name()
        for number, run in self.closed.items():
            path = Path(run.path)
            if not run.path or path.parent != folder or not self.folder.problem():
                continue
            with suppress(OSError):
                if path.exists():
                    continue
                if renamed and (renamed / path.name).exists():
                    self.closed[number] = ClosedRun(str(renamed / path.name), flaws=run.flaws)
                    continue
            error = f"{path.name} was closed in {folder}, and is not there any more: {cause}. Craniux has no copy."
            self.closed[number] = ClosedRun(error=error)
