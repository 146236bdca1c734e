"""Starts a process anew when it has died, and puts it back where it stood."""

import logging
import time
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from craniux.engine.roles import ROLES
from craniux.errors import CraniuxError
from craniux.messages import to_engine, to_recorder
from craniux.messages.to_agent import AnySetup
from craniux.messages.to_recorder import Position, Positions
from craniux.session.installer import EngineInstaller
from craniux.session.lifecycle import Lifecycle, StoppedError
from craniux.session.links import NEXT_ROLE, PROCESSES, DiedError, ProcessLinks
from craniux.session.runs import RunSequence
from craniux.transport.calls import NoAnswerError

T = TypeVar("T")

CRASH_LOOP_DEATHS, CRASH_LOOP_SECONDS = 4, 30.0
_SECONDS_TO_MEND = 15.0

log = logging.getLogger("craniux.session")


class Restarter:
    """`setup_of` gives a role's present set-up.

    Processes that die together come back together, and the ring starts last. A further death may cut that short at
    any point, so each step notes what is left to do, and the next call goes on from there.
    """

    def __init__(
        self,
        lifecycle: Lifecycle,
        links: ProcessLinks,
        installer: EngineInstaller,
        runs: RunSequence,
        setup_of: Callable[[str], AnySetup],
    ) -> None:
        self._lifecycle, self._links, self._installer, self._runs = lifecycle, links, installer, runs
        self._setup_of = setup_of
        self._deaths: dict[str, deque[float]] = {role: deque(maxlen=CRASH_LOOP_DEATHS) for role in PROCESSES}
        # Those that have been started anew and do not work yet, each with the events that it is to record.
        self._unrestored: dict[str, list[list[Any]]] = {}
        self._unwired: set[str] = set()
        self._crash_loop = ""
        self._all_died = False
        self._retry_at = 0.0
        self._last_chances = CRASH_LOOP_DEATHS - 1

    @property
    def is_needed(self) -> bool:
        return bool(self._unrestored) or any(process.ended for process in self._links.processes.values())

    def restart_the_dead(self) -> None:
        self._links.refresh()
        if not self.is_needed or time.monotonic() < self._retry_at:
            return
        try:
            self._spawn_the_dead(PROCESSES)
            self._bring_back()
        except StoppedError:
            raise
        except DiedError as error:
            log.debug("The restart goes on after another death. %s", error)
        except CraniuxError as error:
            log.warning("The restart failed, and is tried again. %s", error)
            self._retry_at = time.monotonic() + (0 if isinstance(error, NoAnswerError) else 1)
        if crash_loop := self._crash_loop:
            self._crash_loop = ""
            self._runs.suspend_for_trouble(crash_loop)
            self._retry_at = time.monotonic() + 2

    def in_spite_of_deaths(self, work: Callable[[], T]) -> T:
        """Do something that may be done twice, and do it again if a process dies meanwhile."""
        for _ in range(CRASH_LOOP_DEATHS - 2):
            self._await_all()
            try:
                return work()
            except DiedError as error:
                log.debug("It is tried again. %s", error)
        self._await_all()
        return work()

    def _await_all(self) -> None:
        deadline = time.monotonic() + _SECONDS_TO_MEND
        self.restart_the_dead()
        while self.is_needed and time.monotonic() < deadline:
            time.sleep(0.02)
            self._lifecycle.raise_if_stop_wanted()
            self.restart_the_dead()
        self.finish_wiring(ROLES)

    def restart_recorder_at_stop(self) -> bool:
        """False once it has died too often."""
        if not self._last_chances:
            return False
        try:
            self._last_chances -= self._spawn_the_dead(["recorder"])
            self._links.await_ports("recorder")
            self.finish_wiring(role for role in ROLES if not self._links.processes[role].ended)
        except CraniuxError as error:
            log.warning("The recorder does not restart. %s", error)
            return isinstance(error, DiedError)
        return True

    def finish_wiring(self, answering: Iterable[str]) -> None:
        """Wire up those of these roles that have not been told of a restart."""
        for role in self._unwired.intersection(answering):
            try:
                if self._links.processes[role].link and self._links.wire_up(role):
                    self._unwired.discard(role)
            except StoppedError:
                raise
            except CraniuxError as error:
                log.debug("%s is wired up later: %s", role, error)

    def _spawn_the_dead(self, roles: Iterable[str]) -> int:
        dead = [process for role in roles if (process := self._links.processes[role]).ended]
        for process in dead:
            role, cause, events = process.role, process.ended.rstrip("."), process.report.events
            self._links.spawn(self._setup_of(role))
            self._count_death(role, cause)
            restart = ["restart", role, f"The {role} process was restarted: {cause}."]
            self._unrestored[role] = [*self._unrestored.get(role, ()), *events, restart]
            self._unwired.update(each for each in ROLES if role in (each, NEXT_ROLE[each], "recorder"))
        self._all_died |= len(self._unrestored) == len(PROCESSES)
        return len(dead)

    def _count_death(self, role: str, cause: str) -> None:
        deaths = self._deaths[role]
        deaths.append(time.monotonic())
        log.warning("The %s process is restarted: %s.", role, cause)
        if len(deaths) == CRASH_LOOP_DEATHS and deaths[-1] - deaths[0] < CRASH_LOOP_SECONDS:
            deaths.clear()
            self._crash_loop = (
                f"The {role} process has ended {CRASH_LOOP_DEATHS} times within {CRASH_LOOP_SECONDS:g} s; "
                f"the last time, {cause}. Fix or swap its engine, then resume."
            )

    def _bring_back(self) -> None:
        links = self._links
        while waiting := [role for role in self._unrestored if not links.processes[role].link]:
            links.await_ports(waiting[0], meanwhile=lambda: self._spawn_the_dead(set(PROCESSES) - {waiting[0]}))
        self.finish_wiring(ROLES)
        broken = {}
        for role in [role for role in ROLES if role in self._unrestored]:
            try:
                self._installer.prepare_restarted(role)
            except (StoppedError, DiedError, NoAnswerError):
                raise
            except CraniuxError as error:
                broken[role] = f"The {role} process was restarted, but its engine does not start. {error}"
                del self._unrestored[role]
        if broken:
            self._runs.suspend_for_trouble(" ".join(broken.values()))
        if roles := [role for role in ROLES if role in self._unrestored]:
            self._restore(roles)
        for kind, _, text in self._unrestored.pop("recorder", ()):
            self._runs.record_event(kind, text)

    def _restore(self, roles: list[str]) -> None:
        links, runs = self._links, self._runs
        # Every role takes a snapshot, so that replay can go on after whatever a dead one did not record.
        standings = [each for role in ROLES if role not in roles and (each := links.attempt(role, to_engine.Resync()))]
        seen = max([runs.began, *(each.position for each in standings)])
        recorded = self._ask_recorder(seen, is_needed="acquisition" in roles)
        runs.run = max(runs.run, recorded.run, *(each.run for each in standings))
        if self._crash_loop and self._lifecycle.state == "running":
            runs.suspend(self._crash_loop)
        running, closed = self._lifecycle.state == "running", recorded.closed and recorded.run == runs.run
        unwitnessed = self._all_died and running and not closed
        if running and closed:
            # All of its processes have ended in good order, as when their agent is stopped.
            runs.run, closed = runs.run + 1, False
        seen = max(seen, *recorded.roles.values())
        for role in reversed(roles):
            position = Position(recorded.roles[role].block, seen.sample)
            links.call(role, to_engine.Resync(position, max(0, runs.run - 1 + closed), self._unrestored[role]))
            self._unrestored[role] = []
            self._installer.commit_restarted(role)
            if role == "acquisition":
                restart = to_engine.Restart(max(runs.began, recorded.roles[role]), seen, unwitnessed)
                runs.start_ring(runs.run, restart, running)
                self._all_died = False
            if not running:
                # If the run ended without this role, the recorder still waits for its end.
                links.call(role, to_engine.EndRun(runs.run))
            del self._unrestored[role]
        if "acquisition" not in roles:
            links.attempt("acquisition", to_engine.SendAgain(), 0.1)

    def _ask_recorder(self, seen: Position, is_needed: bool) -> Positions:
        """Without a word from a recorder that is slow or cut off, the block that is under way is skipped."""
        if is_needed:
            return self._links.call("recorder", to_recorder.FindPositions())
        answer = self._links.attempt("recorder", to_recorder.FindPositions(), 0.3)
        return answer or Positions(0, False, dict.fromkeys(ROLES, seen))
