"""Takes the experimenter's notes, and the mark of a bad run, to the run that they belong to."""

import logging
from pathlib import Path

from craniux.errors import CraniuxError
from craniux.messages.to_engine import RecordEvent
from craniux.session.lifecycle import Lifecycle
from craniux.session.runs import RunSequence

_SECONDS_TO_CLOSE = 20.0

log = logging.getLogger("craniux.session")


class Remarks:
    """`is_local` if the run files are on this host. The recording modules are imported late, as they load HDF5."""

    def __init__(self, lifecycle: Lifecycle, runs: RunSequence, is_local: bool) -> None:
        self._lifecycle, self._runs, self._is_local = lifecycle, runs, is_local
        # The run of each note, by its number less one.
        self._note_runs: list[int] = []

    def note(self, text: str, amends: int) -> int:
        """Returns its number. Between two runs it is kept for the next."""
        from craniux.recording.events import EXPERIMENTER
        from craniux.recording.remarks import check_remark

        if not (text := check_remark(text)):
            raise CraniuxError("A note needs some text.")
        if not 0 <= amends <= len(self._note_runs):
            raise CraniuxError(f"There is no note {amends} to amend.")
        open_run = self._open_run()
        if not amends:
            self._note_runs.append(open_run)
        number = amends or len(self._note_runs)
        if (run := self._note_runs[number - 1]) < open_run and self._is_local:
            log.info("Note: %s", text)
            self._add_to_file(run, "note", text, number)
        else:
            if self._lifecycle.state != "running":
                log.info("Note, for the next run: %s", text)
            self._runs.record(RecordEvent("note", EXPERIMENTER, text, {"number": number}))
        return number

    def _open_run(self) -> int:
        """Or the one that will open next."""
        self._runs.poll()
        return self._runs.run + (self._lifecycle.state != "running")

    def mark_bad(self, reason: str) -> None:
        """The open run, or else the last. An empty reason takes the mark back."""
        from craniux.recording.events import EXPERIMENTER
        from craniux.recording.remarks import check_remark

        reason = check_remark(reason)
        if self._lifecycle.state == "running":
            self._runs.record(RecordEvent("bad", EXPERIMENTER, reason, {"number": 0}))
        elif not self._runs.run:
            raise CraniuxError("Nothing has been recorded yet, so there is no run to mark.")
        else:
            self._add_to_file(self._runs.run, "bad", reason, 0)
        log.info("The run is marked as bad: %s" if reason else "The run is no longer marked as bad.%s", reason)

    def _add_to_file(self, run: int, kind: str, text: str, number: int) -> None:
        from craniux.recording.remarks import add_remark

        path = self._runs.await_file(_SECONDS_TO_CLOSE, run)
        if not (path and self._is_local):
            where = "on the recorder's host" if path else "once its file is written"
            raise CraniuxError(f"That run is closed. Mark it {where}, with: craniux mark {path or 'RUN.h5'}")
        add_remark(Path(path), kind, text, number)

    def close(self) -> None:
        """Notes that wait for a run which never came go to the end of the last. The log has them in any case."""
        for event in self._runs.unrecorded("note"):
            if self._is_local and self._runs.run in self._runs.closed:
                try:
                    self._add_to_file(self._runs.run, "note", event.text, event.data["number"])
                except CraniuxError as error:
                    log.warning("A note is only in this log. %s", error)
