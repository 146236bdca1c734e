"""Starts a process anew when it has died, and puts it back where it stood."""

import logging
import time
from collections import deque
from collections.abc import Callable, Iterable

from craniux.engine.roles import ROLES
from craniux.errors import CraniuxError
from craniux.messages import to_engine, to_recorder
from craniux.messages.to_agent import AnySetup
from craniux.session.installer import EngineInstaller
from craniux.session.lifecycle import Lifecycle, StoppedError
from craniux.session.links import NEXT_ROLE, PROCESSES, DiedError, ProcessLinks
from craniux.session.runs import RunSequence

CRASH_LOOP_DEATHS, CRASH_LOOP_SECONDS = 4, 30.0

log = logging.getLogger("craniux.session")


class Restarter:
    """`setup_of` gives a role's present set-up."""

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
        self._unwired: set[str] = set()
        self._retry_at = 0.0
        self._last_chances = CRASH_LOOP_DEATHS - 1

    def restart_the_dead(self) -> None:
        processes = self._links.processes
        self._links.refresh()
        dead = {role: process.ended for role, process in processes.items() if process.ended or not process.link}
        if not dead or time.monotonic() < self._retry_at:
            return
        crash_loop = ""
        for role, cause in dead.items():
            if cause and not processes[role].host.problem:
                crash_loop = self._count_death(role, cause.rstrip(".")) or crash_loop
        try:
            self._restart(dead, crash_loop)
        except StoppedError:
            raise
        except CraniuxError as error:
            log.warning("The restart failed, and is tried again. %s", error)
            self._retry_at = time.monotonic() + (0 if isinstance(error, DiedError) else 1)
        if crash_loop and self._lifecycle.state != "stopping":
            self._runs.suspend_for_trouble(crash_loop)
            self._retry_at = time.monotonic() + 2

    def restart_recorder_at_stop(self) -> None:
        if self._last_chances:
            self._last_chances -= 1
            try:
                self._restart({"recorder": self._links.processes["recorder"].ended}, "")
            except CraniuxError as error:
                log.warning("The recorder does not restart. %s", error)

    def finish_wiring(self, answering: Iterable[str]) -> None:
        """Wire up those of these roles that could not be told of a restart when it happened."""
        for role in self._unwired.intersection(answering):
            self._wire_up(role)

    def _count_death(self, role: str, cause: str) -> str:
        """What to tell the user if this death makes a crash loop; else empty."""
        deaths = self._deaths[role]
        deaths.append(time.monotonic())
        log.warning("The %s process is restarted: %s.", role, cause)
        if len(deaths) < CRASH_LOOP_DEATHS or deaths[-1] - deaths[0] >= CRASH_LOOP_SECONDS:
            return ""
        deaths.clear()
        return (
            f"The {role} process has ended {CRASH_LOOP_DEATHS} times within {CRASH_LOOP_SECONDS:g} s; "
            f"the last time, {cause}. Fix or swap its engine, then resume."
        )

    def _wire_up(self, role: str) -> None:
        self._unwired.add(role)
        try:
            self._links.wire_up(role)
            self._unwired.discard(role)
        except StoppedError:
            raise
        except CraniuxError as error:
            log.debug("%s is wired up later: %s", role, error)

    def _restart(self, dead: dict[str, str], crash_loop: str) -> None:
        links = self._links
        aftermath = {role: links.processes[role].report.events for role in dead}
        for role, cause in dead.items():
            if cause:
                links.spawn(self._setup_of(role))
        for role, cause in dead.items():
            links.await_ports(role)
            text = f"The {role} process was restarted: {(cause or 'it ended').rstrip('.')}."
            if role == "recorder":
                self._unwired.update(ROLES)
                for sender in set(ROLES) - dead.keys():
                    self._wire_up(sender)
                self._runs.record_event("restart", text)
                continue
            self._unwired.update(each for each in ROLES if role in (each, NEXT_ROLE[each]))
            try:
                self._restore(role, [*aftermath[role], ["restart", role, text]], crash_loop)
            except StoppedError:
                raise
            except DiedError:
                if not links.processes[role].ended:
                    links.processes[role].link = None
                raise
            except CraniuxError as error:
                self._runs.suspend_for_trouble(
                    f"The {role} process was restarted, but its engine does not start. {error}"
                )

    def _restore(self, role: str, events: list[list[str]], crash_loop: str) -> None:
        links, runs, lifecycle = self._links, self._runs, self._lifecycle
        self._wire_up(role)
        self._installer.prepare_restarted(role)
        recorded = links.call("recorder", to_recorder.FindPositions())
        runs.run = max(runs.run, recorded.run)
        start = recorded.roles[role]
        for other in ROLES:
            if other != role and links.processes[other].link:
                self.finish_wiring([other])
                # Every role takes a snapshot, so that replay can go on after whatever the dead one did not record.
                seen = links.attempt(other, to_engine.Resync())
                if seen and role == "acquisition":
                    start = max(start, seen)
        if crash_loop and lifecycle.state == "running":
            runs.suspend(crash_loop)
        links.call(role, to_engine.Resync(start.block, max(0, runs.run - 1), events))
        self._installer.commit_restarted(role)
        if role == "acquisition":
            runs.start_ring(runs.run, start, lifecycle.state == "running")
        if lifecycle.state != "running":
            # If the run ended without this role, the recorder still waits for its end.
            links.call(role, to_engine.EndRun(runs.run))
