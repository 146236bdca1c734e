"""Opens and closes a session's runs: on request, and when a process reports trouble."""

import logging
import time
from collections import deque
from collections.abc import Callable

from craniux.engine.roles import ROLES
from craniux.errors import CraniuxError
from craniux.messages import to_engine, to_recorder
from craniux.messages.setup import RunHeader
from craniux.messages.status import ClosedRun, RingStatus
from craniux.recording.accounts import CUT_OFF
from craniux.session.installer import EngineInstaller
from craniux.session.lifecycle import Lifecycle
from craniux.session.links import DiedError, PolledStatuses, ProcessLinks
from craniux.transport.calls import NoAnswerError

_SECONDS_TO_DRAIN = 10.0
_SECONDS_TO_CONNECT = 12.0

log = logging.getLogger("craniux.session")


class RunSequence:
    """`run` is the newest run, counted from 1. `closed` has those that the recorder is done with.

    `began` is where and when the ring was last resumed.
    """

    def __init__(
        self, lifecycle: Lifecycle, links: ProcessLinks, installer: EngineInstaller, header: RunHeader
    ) -> None:
        self._lifecycle, self._links, self._installer, self.header = lifecycle, links, installer, header
        self.run = self._ended_run = 0
        self._repeat_step = False
        self._next_events: deque[to_engine.RecordEvent] = deque(maxlen=1000)
        self.attended = False
        self.closed: dict[int, ClosedRun] = {}
        self.began = to_recorder.Position()

    @property
    def errors(self) -> list[str]:
        cut_off = [
            f"{run.path} lacks its beginning, as when the output folder goes away while the recorder is down. "
            "If that folder still exists, run craniux recover on it."
            for run in self.closed.values()
            if CUT_OFF in run.flaws
        ]
        return [run.error for run in self.closed.values() if run.error] + cut_off

    def note_hosts(self) -> None:
        self.header.clock_offsets, self.header.versions = self._links.clock_offsets(), self._links.versions()

    def resume(self) -> None:
        """Open the next run, unless one is open."""
        links = self._links
        if self._lifecycle.state == "running":
            return
        deadline = time.monotonic() + _SECONDS_TO_CONNECT
        while links.ask_status("application").connecting and time.monotonic() < deadline:
            time.sleep(0.02)
            self._lifecycle.raise_if_stop_wanted()
        for role in ROLES:
            if not links.ask_status(role).ready:
                raise CraniuxError(f"The {role} process has no working engine. Swap one in, and resume.")
        links.call("recorder", to_recorder.CheckSpace())
        self.note_hosts()
        links.call("recorder", to_recorder.Annotate(self.header.clock_offsets, self.header.versions))
        self._repeat_step = self._repeat_step or any(status.lost_work for status in links.engine_statuses.values())
        for role in ROLES:
            links.call(role, to_engine.ClearError())
        for event in self._next_events:
            self._hand_to_a_role(event)
        try:
            self.began = self.start_ring(self._ended_run + 1, repeat_step=self._repeat_step)
        except (DiedError, NoAnswerError):
            # It may have started, and sent blocks round. Whatever run those have opened is closed as any other.
            self.run = self._ended_run + 1
            self.suspend()
            raise
        self._repeat_step = False
        self._next_events.clear()
        self._lifecycle.move_to("running")
        self._lifecycle.cause = ""

    def start_ring(
        self, run: int, restart: to_engine.Restart | None = None, running: bool = True, repeat_step: bool = False
    ) -> to_recorder.Position:
        optional_roles = self._installer.config.optional_roles
        request = to_engine.StartRing(
            run, optional_roles, restart, running, repeat_step, self.attended, self._installer.starting_values
        )
        position = self._links.call("acquisition", request)
        self.run = run
        return position

    def suspend(self, cause: str = "") -> None:
        """Stop the devices, then the ring, and have each role end the run. A role that is cut off ends it later."""
        links = self._links
        links.attempt("application", to_engine.Halt(self.run), 0.3)
        paused = links.attempt("acquisition", to_engine.Pause(), 3.0)
        if paused and paused.run > self.run:
            self.run = paused.run
            links.attempt("application", to_engine.Halt(self.run), 0.3)
        deadline = time.monotonic() + (0.2 if cause else 2.0)
        while paused and paused.block_in_ring and time.monotonic() < deadline:
            time.sleep(0.005)
            paused = links.attempt("acquisition", to_engine.Pause())
        if cause:
            self._hand_to_a_role(to_engine.RecordEvent("suspend", "session", cause))
        for role in ROLES:
            links.attempt(role, to_engine.EndRun(self.run))
        self._ended_run = self.run
        if self._lifecycle.state != "stopping":
            self._lifecycle.move_to("suspended")
            self._lifecycle.cause = cause

    def record_event(self, kind: str, text: str) -> None:
        self.record(to_engine.RecordEvent(kind, "session", text))

    def record(self, event: to_engine.RecordEvent) -> None:
        """Between two runs it is kept for the next."""
        if self._lifecycle.state == "suspended" or not self._hand_to_a_role(event):
            self._next_events.append(event)

    def unrecorded(self, kind: str) -> list[to_engine.RecordEvent]:
        return [event for event in self._next_events if event.kind == kind]

    def _hand_to_a_role(self, event: to_engine.RecordEvent) -> bool:
        return any(self._links.attempt(role, event, 1.0) for role in ROLES)

    def suspend_for_trouble(self, cause: str, fault: bool = True) -> None:
        """So that someone can put it right. Nobody attends an unpaced session, so that one ends."""
        if self._lifecycle.state == "running":
            self.suspend(cause)
        self._lifecycle.cause = cause
        if self.header.paced:
            log.error("The session is suspended. %s", cause)
        else:
            self._lifecycle.end(cause, fault)

    def poll(self, results: bool = False) -> PolledStatuses:
        poll = self._links.poll(results)
        if poll.recorder:
            for number, run in poll.recorder.closed_runs.items():
                if run.flaws and number not in self.closed:
                    log.warning("%s is not complete. %s", run.path, " ".join(run.flaws))
                self.closed[number] = run
        if self._lifecycle.state == "running" and poll.ring:
            self.run = max(self.run, poll.ring.run)
        return poll

    def react_to(self, poll: PolledStatuses) -> None:
        ring = poll.ring or RingStatus()
        if self._lifecycle.state != "running":
            self._finish_suspending(poll)
        elif errors := [status.error for status in poll.engines.values() if status.error]:
            self.suspend_for_trouble(errors[0])
        elif ring.state == "wants suspend":
            self.suspend_for_trouble(ring.cause, fault=False)
        elif ring.state in ("ended", "failed"):
            self._lifecycle.end(ring.cause)
        elif poll.recorder and poll.recorder.full:
            self.suspend_for_trouble(f"{poll.recorder.full} Nothing was dropped.")
        elif poll.recorder and poll.recorder.unbegun:
            # The run's journal was lost, and its successor needs snapshots and declarations.
            for role in ROLES:
                self._links.attempt(role, to_engine.Resync())

    def _finish_suspending(self, poll: PolledStatuses) -> None:
        """End the run of a role that was cut off at the suspend, or for one that has no engine to end it."""
        engines = poll.engines
        if poll.ring and poll.ring.state == "running":
            self.run = max(self.run, poll.ring.run)
            self.suspend(self._lifecycle.cause)
        elif late := [role for role, status in engines.items() if status.open_run]:
            for role in late:
                self._links.attempt(role, to_engine.EndRun(self._ended_run))
        elif len(engines) == len(ROLES) and not all(status.ready for status in engines.values()):
            settled = not any(status.unconfirmed_bytes for status in engines.values())
            if settled and poll.recorder and poll.recorder.open_runs:
                self._links.attempt("recorder", to_recorder.CloseRuns(self._ended_run))

    def await_file(self, seconds: float, run: int = 0) -> str:
        """The path of a run that has ended, by default the last, once its file is whole; empty if that takes longer."""
        run, deadline = run or self.run, time.monotonic() + seconds
        while run and run not in self.closed and time.monotonic() < deadline:
            time.sleep(0.02)
            self._links.refresh()
            self.poll()
            self._lifecycle.raise_if_stop_wanted()
        return self.closed.get(run, ClosedRun()).path

    def await_all_files(self, restart_recorder: Callable[[], bool]) -> None:
        """At the stop: wait for as long as the recorder makes progress, and the stop's time limit allows."""
        links, recorder = self._links, self._links.processes["recorder"]
        progress_at, held_before, told_life = time.monotonic(), None, 0
        while self.run not in self.closed or links.recorder_status.open_runs:
            time.sleep(0.01)
            links.refresh()
            if time.monotonic() > self._lifecycle.give_up_at:
                return
            if recorder.ended or not recorder.link:
                if not restart_recorder():
                    return
                progress_at = time.monotonic()
            if self.poll().recorder and told_life != recorder.life:
                told_life = recorder.life
                links.attempt("recorder", to_recorder.Finish())
            open_runs, answers = links.recorder_status.open_runs, time.monotonic() < recorder.heard_at + 2
            held = sum(
                status.unconfirmed_bytes
                for role, status in links.engine_statuses.items()
                if not links.processes[role].ended
            )
            patience = 1.0 if answers and recorder.has_answered and not held else _SECONDS_TO_DRAIN
            if held != held_before or (any(open_runs.values()) and answers):
                progress_at, held_before = time.monotonic(), held
            elif time.monotonic() - progress_at > patience:
                # Some role cannot send its end. Engines that still hold records write them to their own disks.
                closing = bool(open_runs) and links.attempt("recorder", to_recorder.CloseRuns(self.run))
                if not closing and not recorder.ended:
                    return
                progress_at = time.monotonic()
