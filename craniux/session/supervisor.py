"""Runs a session from outside the ring: start, suspend, resume, restart what dies, and stop."""

import logging
import os
import secrets
import threading
import time
from collections import deque
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from craniux.engine.roles import ROLES
from craniux.errors import CraniuxError
from craniux.ring.network import Network, new_key
from craniux.session.config import SessionConfig
from craniux.session.crew import NEXT_ROLE, PROCESSES, Crew, DiedError
from craniux.session.keys import lab_key
from craniux.session.lineup import Lineup

CRASH_LOOP_DEATHS, CRASH_LOOP_SECONDS = 4, 30.0
_SECONDS_TO_DRAIN = 10.0

log = logging.getLogger("craniux.session")


class StoppedError(CraniuxError):
    """A stop cut short what the supervisor was waiting for."""


@dataclass
class Options:
    out: Path
    seconds: float | None = None
    fast: bool = False
    one_process: bool = False


class Supervisor:
    """One thread calls it. `state` is `starting`, `running`, `suspended`, `stopping` or `stopped`."""

    def __init__(self, config: SessionConfig, options: Options) -> None:
        self.options = options
        self.session_id = os.urandom(6).hex()
        self.seed = secrets.randbelow(2**31) if config.about.seed is None else config.about.seed
        self.key = lab_key() if any(config.hosts.values()) or config.network.address else new_key()
        self.network = Network(self.key)
        self.stop_wanted = threading.Event()
        self.crew = Crew(self.network, self._interrupt)
        self.lineup = Lineup(self.crew, config)
        self.state, self.cause = "starting", ""
        # Why the session ended early, and whether that was a fault and not a mistake in its set-up.
        self.failure, self.faulted = "", False
        self.run = self.ended_run = 0
        self.closed_runs: dict[int, dict[str, Any]] = {}
        self.restarts = dict.fromkeys(PROCESSES, 0)
        self._deaths: dict[str, deque[float]] = {role: deque(maxlen=CRASH_LOOP_DEATHS) for role in PROCESSES}
        self._unwired: set[str] = set()
        self._retry_at = 0.0
        self._header: dict[str, Any] = {}

    def _interrupt(self) -> None:
        if self.stop_wanted.is_set() and self.state != "stopping":
            raise StoppedError("The session was stopped.")

    # Starting

    def open_hosts(self) -> None:
        self.crew.open_hosts(self.lineup.config, self.key, self.session_id)

    def start(self) -> None:
        """Start the processes and pass preflight. The session is then suspended."""
        config, crew = self.lineup.config, self.crew
        self._header = {
            "session_id": self.session_id,
            "session_name": config.name,
            "seed": self.seed,
            "paced": int(not self.options.fast),
            **{name: getattr(config.about, name) for name in ("subject", "investigators", "session")},
            "configuration": {"protocol": config.steps(), "limits": config.limits.model_dump(), "hosts": config.hosts},
        }
        for role in (*ROLES, "recorder"):
            crew.spawn(role, self._setup(role))
        self._header.update(crew.host_facts())
        for role in PROCESSES:
            crew.await_ports(role)
            crew.check_reachable(role)
        for role in ROLES:
            crew.wire_up(role)
        crew.check_links()
        self.lineup.install(config)
        if journals := crew.call("recorder", "check_space"):
            log.warning(
                "An earlier session did not close %s. To get its run, type: craniux recover %s",
                ", ".join(Path(path).name for path in journals),
                Path(journals[0]).parent,
            )
        self.state = "suspended"

    def _setup(self, role: str) -> dict[str, Any]:
        config, options = self.lineup.config, self.options
        remote = bool(config.hosts[role])
        setup = {
            "fast": options.fast,
            "threads": options.one_process and not remote,
            "header": self._header,
            "limits": config.limits.model_dump(),
        }
        if role == "recorder":
            return {
                **setup,
                "out": str(options.out if remote else options.out.absolute()),
                "closed_runs": self.closed_runs,
            }
        return {
            **setup,
            "shortcut": config.network.shortcut,
            "preload": config.roles[role].slots(),
            "protocol": config.steps(),
            "virtual_display": config.about.display != "required",
            "seconds": options.seconds,
        }

    # Suspending and resuming

    def resume(self) -> None:
        crew = self.crew
        for role in ROLES:
            if not crew.keep_status(role, crew.call(role, "status"))["ready"]:
                raise CraniuxError(f"The {role} process has no working engine. Swap one in, and resume.")
        crew.call("recorder", "check_space")
        self._header.update(facts := crew.host_facts())
        crew.call("recorder", "annotate", attributes=facts)
        for role in ROLES:
            crew.call(role, "clear_error")
        self._start_ring(self.ended_run + 1)
        self.state, self.cause = "running", ""

    def _start_ring(self, run: int, position: list[int] | None = None, running: bool = True) -> None:
        optional = self.lineup.config.optional_roles
        self.crew.call("acquisition", "start", run=run, optional_roles=optional, position=position, running=running)
        self.run = run

    def suspend(self, cause: str = "") -> None:
        """Stop the devices, then the ring, and have each role end the run. A role that is cut off ends it later."""
        crew = self.crew
        crew.attempt("application", "halt", 0.3, run=self.run)
        paused = crew.attempt("acquisition", "pause", 3.0)
        if paused and paused["run"] > self.run:
            self.run = paused["run"]
            crew.attempt("application", "halt", 0.3, run=self.run)
        deadline = time.monotonic() + (0.2 if cause else 2.0)
        while paused and paused["in_flight"] and time.monotonic() < deadline:
            time.sleep(0.005)
            paused = crew.attempt("acquisition", "pause")
        if cause:
            self.note("suspend", cause)
        for role in ROLES:
            crew.attempt(role, "end_run", run=self.run)
        self.ended_run = self.run
        if self.state != "stopping":
            self.state, self.cause = "suspended", cause

    def note(self, kind: str, text: str) -> None:
        """Record an event through the first role that takes it."""
        for role in ROLES:
            if self.crew.attempt(role, "event", 1.0, kind=kind, source="session", text=text):
                return

    def _trouble(self, cause: str, fault: bool = True) -> None:
        """Suspend, so that someone can put it right. Nobody attends an unpaced session, so that one ends."""
        if self.state == "running":
            self.suspend(cause)
        self.cause = cause
        if self.options.fast:
            self.failure, self.faulted = cause, fault
            self.stop_wanted.set()
        else:
            log.error("The session is suspended. %s", cause)

    def await_closed(self, run: int, seconds: float) -> str:
        """The path of a run that has ended, once its file is whole; empty if that takes longer."""
        deadline = time.monotonic() + seconds
        while run not in self.closed_runs and time.monotonic() < deadline:
            time.sleep(0.02)
            self.crew.refresh()
            self._poll(False)
            self._interrupt()
        return str(self.closed_runs.get(run, {}).get("path", ""))

    # Watching

    def _poll(self, results: bool) -> dict[str, dict[str, Any]]:
        fresh = self.crew.poll(results)
        self.closed_runs.update(fresh.get("recorder", {}).get("closed_runs", {}))
        if self.state == "running" and "acquisition" in fresh:
            self.run = max(self.run, fresh["acquisition"]["run"])
        return fresh

    def tend(self, results: bool) -> None:
        """Look at every process once, and act on what is found."""
        self._revive_the_dead()
        fresh = self._poll(results)
        for role in self._unwired & fresh.keys():
            self._wire_up(role)
        head = fresh.get("acquisition", {})
        if self.state != "running":
            self._finish_suspending(fresh)
        elif errors := [status["error"] for status in fresh.values() if status.get("error")]:
            self._trouble(errors[0])
        elif head.get("state") == "wants suspend":
            self._trouble(head["cause"], fault=False)
        elif head.get("state") in ("ended", "failed"):
            self.failure = head["cause"]
            self.stop_wanted.set()
        elif full := fresh.get("recorder", {}).get("full"):
            self._trouble(f"{full} Nothing was dropped.")

    def _finish_suspending(self, fresh: dict[str, dict[str, Any]]) -> None:
        """End the run of a role that was cut off at the suspend, or for one that has no engine to end it."""
        engines = {role: fresh[role] for role in ROLES if role in fresh}
        if engines.get("acquisition", {}).get("state") == "running":
            self.run = max(self.run, engines["acquisition"]["run"])
            self.suspend(self.cause)
        elif late := [role for role, status in engines.items() if status["open_run"]]:
            for role in late:
                self.crew.attempt(role, "end_run", run=self.ended_run)
        elif len(engines) == len(ROLES) and not all(status["ready"] for status in engines.values()):
            settled = not any(status["unconfirmed_bytes"] for status in engines.values())
            if settled and fresh.get("recorder", {}).get("open_runs"):
                self.crew.attempt("recorder", "close_runs", last=self.ended_run)

    def _wire_up(self, role: str) -> None:
        self._unwired.add(role)
        try:
            self.crew.wire_up(role)
            self._unwired.discard(role)
        except StoppedError:
            raise
        except CraniuxError as error:
            log.debug("%s is wired up later: %s", role, error)

    def _revive_the_dead(self) -> None:
        crew = self.crew
        crew.refresh()
        dead = {role: member.ended for role, member in crew.members.items() if member.ended or not member.link}
        if not dead or time.monotonic() < self._retry_at:
            return
        now, looping = time.monotonic(), ""
        for role, cause in dead.items():
            if cause and not crew.members[role].host.problem:
                deaths = self._deaths[role]
                deaths.append(now)
                log.warning("The %s process is restarted: %s.", role, cause.rstrip("."))
                if len(deaths) == CRASH_LOOP_DEATHS and now - deaths[0] < CRASH_LOOP_SECONDS:
                    looping = (
                        f"The {role} process has ended {CRASH_LOOP_DEATHS} times within {CRASH_LOOP_SECONDS:g} s; "
                        f"the last time, {cause.rstrip('.')}. Fix or swap its engine, then resume."
                    )
                    deaths.clear()
        try:
            self._restart(dead, looping)
        except StoppedError:
            raise
        except CraniuxError as error:
            log.warning("The restart failed, and is tried again. %s", error)
            self._retry_at = time.monotonic() + (0 if isinstance(error, DiedError) else 1)
        if looping and self.state != "stopping":
            self._trouble(looping)
            self._retry_at = time.monotonic() + 2

    def _restart(self, dead: dict[str, str], looping: str) -> None:
        crew = self.crew
        aftermath = {role: crew.members[role].process.get("events", []) for role in dead}
        for role, cause in dead.items():
            if cause:
                crew.spawn(role, self._setup(role))
                self.restarts[role] += 1
        for role, cause in dead.items():
            crew.await_ports(role)
            text = f"The {role} process was restarted: {(cause or 'it ended').rstrip('.')}."
            senders = ROLES if role == "recorder" else [role, *(each for each in ROLES if NEXT_ROLE[each] == role)]
            for sender in senders:
                self._unwired.add(sender)
            if role == "recorder":
                for sender in set(ROLES) - dead.keys():
                    self._wire_up(sender)
                self.note("restart", text)
            else:
                try:
                    self._restore(role, [*aftermath[role], ["restart", role, text]], looping)
                except StoppedError:
                    raise
                except DiedError:
                    if not crew.members[role].ended:
                        crew.members[role].link = None
                    raise
                except CraniuxError as error:
                    self._trouble(f"The {role} process was restarted, but its engine does not start. {error}")

    def _restore(self, role: str, events: list[list[str]], looping: str) -> None:
        crew = self.crew
        self._wire_up(role)
        self.lineup.revive(role)
        position = crew.call("recorder", "position")
        self.run = max(self.run, position["run"])
        start = position[role]
        for other in ROLES:
            if other != role and crew.members[other].link:
                if other in self._unwired:
                    self._wire_up(other)
                # Every role takes a snapshot, so that replay can go on after whatever the dead one did not record.
                seen = crew.attempt(other, "resync")
                if seen and role == "acquisition":
                    start = max(start, seen)
        if looping and self.state == "running":
            self.suspend(looping)
        crew.call(role, "resync", next_index=start[0], ended_run=max(0, self.run - 1), events=events)
        self.lineup.commit_revived(role)
        if role == "acquisition":
            self._start_ring(self.run, start, self.state == "running")
        if self.state != "running":
            # If the run ended without this role, the recorder still waits for its end.
            crew.call(role, "end_run", run=self.run)

    # Stopping

    def stop(self) -> None:
        """Close the run, wait until its file is whole, and end every process."""
        was_running, self.state = self.state == "running", "stopping"
        try:
            if was_running:
                self.suspend()
            if self.run:
                for role in ROLES:
                    if status := self.crew.attempt(role, "status", 1.0, results=True):
                        self.crew.keep_status(role, status)
                self._await_recorder()
        finally:
            self.crew.close()

    def _await_recorder(self) -> None:
        crew, recorder = self.crew, self.crew.members["recorder"]
        progress_at, held_before, revivals = time.monotonic(), None, 0
        while self.run not in self.closed_runs or recorder.status.get("open_runs"):
            time.sleep(0.01)
            crew.refresh()
            if recorder.ended and (revivals := revivals + 1) < CRASH_LOOP_DEATHS:
                try:
                    self._restart({"recorder": recorder.ended}, "")
                except CraniuxError as error:
                    log.warning("The recorder does not restart. %s", error)
            self._poll(False)
            held = sum(
                crew.members[role].status.get("unconfirmed_bytes", 0) for role in ROLES if not crew.members[role].ended
            )
            building = any(recorder.status.get("open_runs", {}).values())
            if held != held_before or (building and not recorder.ended and not recorder.host.problem):
                progress_at, held_before = time.monotonic(), held
            elif time.monotonic() - progress_at > (_SECONDS_TO_DRAIN if held else 1.0):
                # Some role cannot send its end. Engines that still hold records write them to their own disks.
                if not recorder.status.get("open_runs") or not crew.attempt(
                    "recorder", "close_runs", 5.0, last=self.run
                ):
                    return
                progress_at = time.monotonic()
