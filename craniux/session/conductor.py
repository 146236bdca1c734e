"""The thread that takes one session from start to end, and serves its clients meanwhile."""

import logging
import threading
import time
from collections import deque
from contextlib import ExitStack, suppress
from typing import Any

from craniux.errors import CraniuxError, explain
from craniux.ring.network import Link, Network, dispatch
from craniux.session import directory
from craniux.session.companions import CompanionProcess
from craniux.session.config import Part, SessionConfig
from craniux.session.control import ControlServer
from craniux.session.logbook import Logbook
from craniux.session.requests import Requests
from craniux.session.status import describe_session
from craniux.session.supervisor import Options, StoppedError, Supervisor

_TEND_SECONDS = 0.1
# Each poll wakes every process, so it is rarer than a look at who lives.
_POLL_SECONDS = 0.2
_RESULTS_SECONDS = 1.0
_WINDOWS = "windows"

log = logging.getLogger("craniux.session")


class Conductor(threading.Thread):
    """`started` is set once the session runs, or `error` says why it does not."""

    def __init__(self, config: SessionConfig, options: Options, windows: bool, suspended: bool) -> None:
        super().__init__(name="session", daemon=True)
        self.supervisor = Supervisor(config, options)
        self._windows, self._suspended = windows, suspended
        self._requests = Requests(self.supervisor)
        self._companion_log: deque[list[str]] = deque(maxlen=5000)
        self._results_at = 0.0
        self.started = threading.Event()
        self.error: BaseException | None = None
        self.status = describe_session(self.supervisor)
        self.control: ControlServer | None = None
        self.logbook: Logbook | None = None

    def run(self) -> None:
        supervisor = self.supervisor
        try:
            with ExitStack() as cleanup:
                cleanup.callback(supervisor.network.close)
                try:
                    with suppress(StoppedError):
                        self._start(cleanup)
                        self.started.set()
                        self._serve()
                finally:
                    supervisor.stop()
                    supervisor.state = "stopped"
                    self._publish()
        except BaseException as error:
            self.error = error
        finally:
            self.started.set()

    def _start(self, cleanup: ExitStack) -> None:
        supervisor = self.supervisor
        config, out = supervisor.lineup.config, supervisor.options.out
        supervisor.open_hosts()
        control = ControlServer(
            supervisor.key, supervisor.crew.hosts[""].address, config.network.ports, self._answer_now
        )
        cleanup.callback(control.close)
        self.control = control
        directory.announce(out, supervisor.session_id, control.address, supervisor.key)
        cleanup.callback(directory.withdraw, out, supervisor.session_id)
        self.logbook = Logbook(out / "craniux.log")
        cleanup.callback(self.logbook.close)
        supervisor.start()
        self._publish()
        if any(config.hosts.values()) or config.network.address:
            log.info("Other hosts reach this session at %s:%d.", *control.address)
        wanted = {name: part for name, part in config.companions.items() if name != _WINDOWS}
        if self._windows:
            wanted[_WINDOWS] = config.companions.get(_WINDOWS, Part(_WINDOWS))
        companions = []
        for name, part in wanted.items():
            companions.append(CompanionProcess(name, part, control.address, supervisor.key, self._companion_log.append))
            cleanup.callback(companions[-1].close)
        for companion in companions:
            self._await_companion(companion)
        if not self._suspended:
            supervisor.resume()
        self._tend()

    def _await_companion(self, companion: CompanionProcess) -> None:
        def meanwhile() -> None:
            self._serve_one(0.02)
            if self.supervisor.stop_wanted.is_set():
                raise StoppedError("The session was stopped.")

        try:
            companion.await_ready(meanwhile)
        except CraniuxError as error:
            if companion.name != _WINDOWS or isinstance(error, StoppedError):
                raise
            log.warning("The session runs without windows. %s", error)

    def _serve(self) -> None:
        supervisor, poll_at = self.supervisor, 0.0
        while not supervisor.stop_wanted.is_set():
            self._serve_one(_TEND_SECONDS)
            supervisor.crew.refresh()
            if time.monotonic() >= poll_at or any(member.ended for member in supervisor.crew.members.values()):
                poll_at = time.monotonic() + _POLL_SECONDS - 0.01
                self._tend()

    def _tend(self) -> None:
        results = time.monotonic() >= self._results_at
        if results:
            self._results_at = time.monotonic() + _RESULTS_SECONDS
        try:
            self.supervisor.tend(results)
        except StoppedError:
            raise
        except Exception as error:
            # The ring and the recording do not need the supervisor, so a slip here must not end them.
            log.error("Supervision failed, and goes on. %s", explain(error))
        self._publish()

    def _serve_one(self, timeout: float) -> None:
        def handle(kind: str, arguments: dict[str, Any]) -> Any:
            try:
                return dispatch(self._requests, kind, arguments)
            finally:
                self._publish()

        assert self.control is not None
        self.control.serve_one(handle, timeout)

    def _publish(self) -> None:
        self.supervisor.crew.refresh()
        for lines in [*(host.log for host in self.supervisor.crew.hosts.values()), self._companion_log]:
            while lines and self.logbook:
                self.logbook.relay(*lines.popleft())
        self.status = describe_session(self.supervisor)

    def _answer_now(self, kind: str, arguments: dict[str, Any]) -> Any:
        if kind == "log":
            return self.logbook.lines_after(arguments["after"]) if self.logbook else []
        if kind == "stop":
            self.request_stop()
        return self.status

    def request_stop(self) -> None:
        """Any thread may call it. The devices are stopped at once, even while the supervisor waits for something."""
        status, supervisor = self.status, self.supervisor
        if supervisor.stop_wanted.is_set():
            return
        supervisor.stop_wanted.set()
        if self.control:
            self.control.wake()
        if status["state"] == "running" and (address := status["processes"]["application"]["address"]):
            network = Network(supervisor.key)
            with suppress(CraniuxError):
                Link(network, (address[0], address[1]), "application").call("halt", 0.3, run=status["run"])
            network.close()
