"""The thread that takes one session from start to end, and serves its clients meanwhile."""

import logging
import threading
import time
from collections import deque
from contextlib import ExitStack, suppress
from pathlib import Path

from craniux.engine.roles import ROLES
from craniux.errors import CraniuxError, explain
from craniux.messages import to_engine, to_recorder, to_session
from craniux.messages.status import LogLine, SessionStatus
from craniux.messages.to_agent import AnySetup
from craniux.messages.to_session import LiveChange
from craniux.session import directory
from craniux.session.companions import CompanionProcess
from craniux.session.config import Part, SessionConfig
from craniux.session.decoders import DecoderKeeper
from craniux.session.encryption import lab_key
from craniux.session.installer import EngineInstaller
from craniux.session.lifecycle import Lifecycle, StoppedError
from craniux.session.links import PROCESSES, ProcessLinks
from craniux.session.logbook import Logbook
from craniux.session.remarks import Remarks
from craniux.session.requests import ClientRequests
from craniux.session.restarts import Restarter
from craniux.session.runs import RunSequence
from craniux.session.server import RequestServer
from craniux.session.setups import LaunchOptions, new_header, process_setup
from craniux.session.status import describe_session
from craniux.system import system
from craniux.transport.calls import Handlers, Link
from craniux.transport.network import Network, new_key

_TEND_SECONDS = 0.04
# Each poll wakes every process, so it is rarer than a look at who lives.
_POLL_SECONDS = 0.2
_RESULTS_SECONDS = 1.0
_SECONDS_TO_LEAVE = 2.0
_WINDOWS = "windows"

log = logging.getLogger("craniux.session")


class SessionThread(threading.Thread):
    """`started` is set once the session runs, or `error` says why it does not.

    Only this thread talks to the four processes. Other threads may call `request_stop` and the `on_` methods.
    """

    def __init__(self, config: SessionConfig, options: LaunchOptions) -> None:
        super().__init__(name="session", daemon=True)
        self.options = options
        self._on_network = any(config.hosts.values()) or bool(config.network.address)
        self.key = lab_key() if self._on_network else new_key()
        self.lifecycle = Lifecycle()
        self._network = Network(self.key)
        self._links = ProcessLinks(self._network, self.lifecycle.raise_if_stop_wanted)
        self._installer = EngineInstaller(self._links, config)
        self.runs = RunSequence(self.lifecycle, self._links, self._installer, new_header(config, options))
        self._restarter = Restarter(self.lifecycle, self._links, self._installer, self.runs, self._setup_of)
        self._remarks = Remarks(self.lifecycle, self.runs, is_local=not config.recorder.host)
        self._keeper = DecoderKeeper(self.runs.header, config.roles["processing"])
        self._served = ClientRequests(
            self.lifecycle, self._links, self._installer, self.runs, self._restarter, self._remarks
        )
        self._requests = Handlers(self._served)
        self._companions: list[CompanionProcess] = []
        self._companion_log: deque[tuple[str, str]] = deque(maxlen=5000)
        self._results_at = 0.0
        self._logbook: Logbook | None = None
        self.started = threading.Event()
        self.error: BaseException | None = None
        self.server: RequestServer | None = None
        self._publish()

    def run(self) -> None:
        try:
            with ExitStack() as cleanup:
                cleanup.callback(self._network.close)
                try:
                    with suppress(StoppedError):
                        self._start(cleanup)
                        self.started.set()
                        self._serve()
                finally:
                    self._wind_down()
                    self.lifecycle.move_to("stopped")
                    self._publish()
        except BaseException as error:
            self.error = error
        finally:
            self.started.set()

    # Starting

    def _start(self, cleanup: ExitStack) -> None:
        config, out, session_id = self._installer.config, self.options.out, self.runs.header.session_id
        self._links.open_hosts(config, self.key, session_id)
        self.server = RequestServer(self.key, self._links.hosts[""].address, config.network.ports, Handlers(self))
        cleanup.callback(self.server.close)
        address = self.server.address
        directory.announce(out, session_id, address, self.key)
        cleanup.callback(directory.withdraw, out, session_id)
        self._logbook = Logbook(out / "craniux.log")
        cleanup.callback(self._logbook.close)
        self._start_processes()
        self._publish()
        if self._on_network:
            log.info("Other hosts reach this session at %s:%d.", *address)
        wanted = {name: part for name, part in config.companions.items() if name != _WINDOWS}
        if self.options.windows:
            wanted[_WINDOWS] = config.companions.get(_WINDOWS, Part(_WINDOWS))
        pulse = self._links.hosts[""].pulse
        for name, part in wanted.items():
            self._companions.append(CompanionProcess(name, part, address, self.key, self._companion_log.append, pulse))
            cleanup.callback(self._companions[-1].close)
        for companion in self._companions:
            self._await_companion(companion)
        self.runs.attended = self._is_attended()
        if not self.options.suspended:
            self._restarter.in_spite_of_deaths(self.runs.resume)
        self._tend()

    def _is_attended(self) -> bool:
        """Unless it was said: whether there is an amplifier, and a launcher window in which to end a wait."""
        if self.options.fast or self.options.attended is not None:
            return bool(self.options.attended) and not self.options.fast
        has_windows = any(each.name == _WINDOWS and each.status()["health"] == "good" for each in self._companions)
        chosen = self._installer.config.companions.get(_WINDOWS, Part(_WINDOWS)).parameters.get("open", "launcher")
        ring = self._links.ask_status("acquisition").ring if has_windows and "launcher" in chosen else None
        return bool(ring and ring.source.get("live"))

    def _setup_of(self, role: str) -> AnySetup:
        restarted = self._links.processes[role].life > 0
        return process_setup(role, self._installer.config, self.options, self.runs.header, self.runs.closed, restarted)

    def _start_processes(self) -> None:
        """Start them, and pass preflight. The session is then suspended."""
        links = self._links
        for role in (*ROLES, "recorder"):
            links.spawn(self._setup_of(role))
        self.runs.note_hosts()
        for role in PROCESSES:
            links.await_ports(role)
            links.check_reachable(role)
        for role in ROLES:
            links.wire_up(role)
        links.check_between_hosts()
        self._installer.install(self._installer.config)
        if journals := links.call("recorder", to_recorder.CheckSpace()):
            log.warning(
                "An earlier session did not close %s. To get its run, type: craniux recover %s",
                ", ".join(Path(path).name for path in journals),
                system.quoted(Path(journals[0]).parent),
            )
        self.lifecycle.move_to("suspended")

    def _await_companion(self, companion: CompanionProcess) -> None:
        def meanwhile() -> None:
            self._serve_one(0.02)
            self.lifecycle.raise_if_stop_wanted()

        try:
            companion.await_ready(meanwhile)
        except CraniuxError as error:
            if companion.name != _WINDOWS or isinstance(error, StoppedError):
                raise
            log.warning("The session runs without windows. %s", error)

    # Serving and watching

    def _serve(self) -> None:
        poll_at = 0.0
        while not self.lifecycle.stop_wanted.is_set():
            self._serve_one(_TEND_SECONDS)
            self._links.refresh()
            if time.monotonic() >= poll_at or self._restarter.is_needed:
                poll_at = time.monotonic() + _POLL_SECONDS - 0.01
                self._tend()

    def _serve_one(self, timeout: float) -> None:
        assert self.server is not None
        # The status is published before the answer leaves, so that a client that asks next sees its change.
        self.server.serve_one(self._requests, timeout, before_answering=self._publish)

    def _tend(self) -> None:
        """Look at every process once, and act on what is found."""
        results = time.monotonic() >= self._results_at
        if results:
            self._results_at = time.monotonic() + _RESULTS_SECONDS
        try:
            self._restarter.restart_the_dead()
            poll = self.runs.poll(results)
            self._restarter.finish_wiring(poll.engines)
            self.runs.react_to(poll)
            self._keep_decoder()
            for news in filter(None, (companion.tend() for companion in self._companions)):
                log.warning("%s", news)
                self.runs.record_event("restart", news)
        except StoppedError:
            raise
        except Exception as error:
            # The ring and the recording do not need this thread, so a slip here must not end them.
            log.error("A check on the processes failed, and will be repeated. %s", explain(error))
        self._publish()

    def _keep_decoder(self, last: bool = False) -> None:
        ring, packed = self._links.engine_statuses["acquisition"].ring, self._installer.packed_settings("processing")
        folder = self.options.out if self._installer.config.recorder.host else Path(self.recording_folder)
        self._keeper.look(packed, ring.protocol if ring else {}, folder.absolute(), last)

    def _publish(self) -> None:
        self._links.refresh()
        for lines in [*(host.log for host in self._links.hosts.values()), self._companion_log]:
            while lines and self._logbook:
                self._logbook.relay(*lines.popleft())
        self.status = describe_session(
            self.lifecycle, self._links, self._installer, self.runs, self._companions, self._keeper
        )

    @property
    def recording_folder(self) -> str:
        return self._links.recorder_status.folder or str(self.options.out)

    def on_status(self, request: to_session.Status) -> SessionStatus:
        return self.status

    def on_log(self, request: to_session.Log) -> list[LogLine]:
        return self._logbook.lines_after(request.after) if self._logbook else []

    def on_changes(self, request: to_session.Changes) -> list[LiveChange]:
        return self._served.changes

    def on_halt(self, request: to_session.Halt) -> None:
        self._halt_devices(self.status)

    def on_stop(self, request: to_session.Stop) -> SessionStatus:
        self.request_stop()
        return self.status

    # Stopping

    def request_stop(self) -> None:
        """The devices are stopped at once, even while this thread waits for something."""
        status = self.status
        if self.lifecycle.stop_wanted.is_set():
            return
        self.lifecycle.stop_wanted.set()
        if self.server:
            self.server.wake()
        self._halt_devices(status)

    def _halt_devices(self, status: SessionStatus) -> None:
        if status["state"] == "running" and (address := status["processes"]["application"]["address"]):
            network = Network(self.key)
            with suppress(CraniuxError):
                Link(network, (address[0], address[1]), "application").call(to_engine.Halt(status["run"]), 0.3)
            network.close()

    def _wind_down(self) -> None:
        """Close the run, wait until its file is whole, and end every process."""
        was_running = self.lifecycle.state == "running"
        self.lifecycle.stop_wanted.set()
        self.lifecycle.give_up_within(self._installer.config.limits.stop_seconds)
        self.lifecycle.move_to("stopping")
        self._publish()
        try:
            if was_running:
                self.runs.suspend()
            if self.runs.run:
                for role in ROLES:
                    with suppress(CraniuxError):
                        self._links.ask_status(role, results=True, timeout=1.0)
                self.runs.await_all_files(self._restarter.restart_recorder_at_stop)
                self._keep_decoder(last=True)
                self._remarks.close()
        finally:
            self._keeper.close()
            # A recorder that has not closed its files by now will not, and its journals hold them.
            self._links.close(_SECONDS_TO_LEAVE)
