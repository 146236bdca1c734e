"""The session's links to its four processes, wherever they run: starting them, wiring the ring, and calling them."""

import logging
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import zmq

from craniux.engine.roles import ROLES
from craniux.errors import CraniuxError
from craniux.messages import to_engine, to_recorder
from craniux.messages.request import Address, Answer, Request
from craniux.messages.status import EngineStatus, RecorderStatus, RingStatus
from craniux.messages.to_agent import AnySetup, ProcessReport
from craniux.messages.to_parent import Ports
from craniux.session.config import SessionConfig
from craniux.session.hosts import Host, LocalHost, RemoteHost, own_address_toward, versions
from craniux.transport.calls import Link, NoAnswerError, Reply, pack_call
from craniux.transport.network import LOOPBACK, Network, diagnose

PROCESSES = ("recorder", *ROLES)
NEXT_ROLE = dict(zip(ROLES, (*ROLES[1:], ROLES[0]), strict=True))

log = logging.getLogger("craniux.session")


class DiedError(CraniuxError):
    """A process ended while the session waited for it."""


class BusyError(CraniuxError):
    """A slow action, which is its `key`, keeps a process from answering."""

    def __init__(self, action: str) -> None:
        super().__init__(
            f"{action} is still running. Until it ends, no block goes round, devices are safe, and its engine takes "
            "no request. Slow work belongs in self.background.",
            action,
        )


@dataclass
class ProcessHandle:
    """`life` counts its starts. `has_answered` says whether this life has given a status."""

    role: str
    host: Host
    life: int = 0
    link: Link | None = None
    has_answered: bool = False
    heard_at: float = 0.0
    asked_at: float = 0.0
    # It stays until the process has given a status again, which says how the action has ended.
    slow_action: str = ""

    @property
    def report(self) -> ProcessReport:
        """What its host knows of this life."""
        known = self.host.processes.get(self.role)
        return known if known and known.life == self.life else ProcessReport()

    @property
    def ended(self) -> str:
        return self.report.ended

    @property
    def ports(self) -> Ports:
        return self.report.ports or Ports(0)

    def address(self, port: int | None) -> Address | None:
        return (self.host.address, port) if port else None

    @property
    def inbox(self) -> Address | None:
        return self.address(self.ports.inbox)


@dataclass
class PolledStatuses:
    """The statuses that came in time."""

    engines: dict[str, EngineStatus] = field(default_factory=dict)
    recorder: RecorderStatus | None = None

    @property
    def ring(self) -> RingStatus | None:
        return self.engines["acquisition"].ring if "acquisition" in self.engines else None


class ProcessLinks:
    """It keeps the last status of each process. `interrupt` is called during every wait, and may raise to end it."""

    def __init__(self, network: Network, interrupt: Callable[[], None]) -> None:
        self._network, self._interrupt = network, interrupt
        self.hosts: dict[str, Host] = {}
        self.processes: dict[str, ProcessHandle] = {}
        self.engine_statuses = {role: EngineStatus() for role in ROLES}
        self.recorder_status = RecorderStatus()
        self._polls = 0

    # Hosts

    def open_hosts(self, config: SessionConfig, key: str, session_id: str) -> None:
        ports, address = config.network.ports, config.network.address
        ours = versions()
        for name in dict.fromkeys(filter(None, config.hosts.values())):
            host = self.hosts[name] = RemoteHost(self._network, name, session_id, ports)
            address = address or own_address_toward(host.agent)
            if others := [f"{each} {version}" for each, version in host.versions.items() if ours.get(each) != version]:
                log.warning(
                    "%s has %s, unlike this host. A replay here may differ in the last bits.", name, ", ".join(others)
                )
        self.hosts[""] = LocalHost(key, address or LOOPBACK, ports)
        self.processes = {role: ProcessHandle(role, self.hosts[config.hosts[role]]) for role in PROCESSES}

    def clock_offsets(self) -> dict[str, Any]:
        """For the run file: each process's clock minus that of acquisition."""
        measured = {host: host.clock_offset() for host in self.hosts.values()}
        reference = self.processes["acquisition"].host
        return {
            role: {
                "host": each.host.name,
                "offset_ns": measured[each.host][0] - measured[reference][0],
                "uncertainty_ns": 0 if each.host is reference else measured[each.host][1] + measured[reference][1],
            }
            for role, each in self.processes.items()
        }

    def versions(self) -> dict[str, Any]:
        remote = {name: host.versions for name, host in self.hosts.items() if isinstance(host, RemoteHost)}
        return {**versions(), **({"hosts": remote} if remote else {})}

    def refresh(self) -> None:
        for host in self.hosts.values():
            host.refresh()
        for process in self.processes.values():
            process.slow_action = process.report.busy or process.slow_action

    # Starting and wiring

    def spawn(self, setup: AnySetup) -> None:
        process = self.processes[setup.role]
        process.host.start(process.life + 1, setup)
        process.life += 1
        if process.link:
            process.link.close()
        process.link, process.has_answered, process.asked_at = None, False, 0.0
        if setup.role in ROLES:
            self.engine_statuses[setup.role] = EngineStatus()
        else:
            self.recorder_status = RecorderStatus()

    def await_ports(self, role: str, meanwhile: Callable[[], object] = lambda: None) -> None:
        process = self.processes[role]
        while not (address := process.inbox):
            time.sleep(0.01)
            self._watch(process)
            meanwhile()
            if process.host.problem:
                raise CraniuxError(process.host.problem)
        process.link = Link(self._network, address, f"{role} on {process.host.name}")
        process.heard_at = time.monotonic()

    def wire_up(self, role: str) -> bool:
        """Tell an engine process where its blocks and records go. False if one of those is not known yet."""
        process, after, recorder = self.processes[role], self.processes[NEXT_ROLE[role]], self.processes["recorder"]
        onward, to_disk = (each.ports.shortcut if each.host is process.host else None for each in (after, recorder))
        request = to_engine.Connect(after.inbox, onward, recorder.address(recorder.ports.records), to_disk)
        self.call(role, request, 2.0 if process.has_answered else 120.0)
        return bool(request.next_role and request.recorder)

    def check_between_hosts(self) -> None:
        """Name a link between hosts that is shut, with its direction."""
        for role in ROLES:
            for target in (NEXT_ROLE[role], "recorder"):
                start, end = self.processes[role], self.processes[target]
                if start.host is end.host or not (address := end.inbox):
                    continue
                if cause := self.call(role, to_engine.Reach(address), 10.0):
                    raise CraniuxError(
                        f"{role} on {start.host.name} cannot reach {target} on {address[0]}, port {address[1]} "
                        f"({role} to {target}): {cause}. [network] ports holds all ports to a range."
                    )

    def check_reachable(self, role: str) -> None:
        process = self.processes[role]
        if (
            isinstance(process.host, RemoteHost)
            and process.link
            and "port is open" not in (cause := diagnose(process.link.address))
        ):
            host, port = process.link.address
            raise NoAnswerError(
                f"This host cannot reach {role} on {host}, port {port} (launcher to {role}): {cause}. "
                "[network] ports holds all ports to a range."
            )

    # Calling

    def call(self, role: str, request: Request[Answer], timeout: float = 5.0) -> Answer:
        process = self.processes[role]
        if not process.link or process.ended:
            raise DiedError(f"The {role} process is being restarted. Try again.")
        if busy := process.report.busy:
            raise BusyError(busy)
        # The call takes any answer to a poll that is under way out of the socket.
        process.asked_at = 0.0
        return process.link.call(request, timeout, lambda: self._watch(process))

    def attempt(self, role: str, request: Request[Answer], timeout: float = 2.0) -> Answer | None:
        """A call whose failure is dealt with elsewhere; None if it fails."""
        try:
            return self.call(role, request, timeout)
        except CraniuxError as error:
            log.debug("%s did not take '%s': %s", role, request.request_name(), error)
            return None

    def _watch(self, process: ProcessHandle) -> None:
        process.host.refresh()
        if ended := process.ended:
            refusal = not ended.startswith("it")
            raise DiedError(ended if refusal else f"The {process.role} process has ended: {ended}.")
        if busy := process.report.busy:
            raise BusyError(busy)
        self._interrupt()

    # Statuses

    def ask_status(self, role: str, results: bool = False, timeout: float = 5.0) -> EngineStatus:
        return self._keep(role, self.call(role, to_engine.Status(results), timeout))

    def poll(self, results: bool, wait: float = 0.05) -> PolledStatuses:
        """Ask all for their status. A silent process holds up nothing."""
        now, poller, poll = time.monotonic(), zmq.Poller(), PolledStatuses()
        waiting = {}
        for process in self.processes.values():
            if process.link and not process.ended:
                if now - process.asked_at > 1.0:
                    self._polls += 1
                    request = to_engine.Status(results) if process.role in ROLES else to_recorder.Status()
                    process.link.send(pack_call(request, b"poll%d" % self._polls))
                    process.asked_at = now
                waiting[process.link.socket] = process
                poller.register(process.link.socket, zmq.POLLIN)
        while waiting and (ready := poller.poll(max(0, round((now + wait - time.monotonic()) * 1000)))):
            for socket, _ in ready:
                process = waiting.pop(socket)
                poller.unregister(socket)
                while process.link and (reply := process.link.receive()) is not None:
                    if reply.id.startswith(b"poll") and not reply.error:
                        self._add_to(poll, process, reply)
        return poll

    def _add_to(self, poll: PolledStatuses, process: ProcessHandle, reply: Reply) -> None:
        process.asked_at = 0.0
        if process.role in ROLES:
            poll.engines[process.role] = self._keep(process.role, reply.answer_to(to_engine.Status()))
        else:
            poll.recorder = self.recorder_status = reply.answer_to(to_recorder.Status())
            process.has_answered, process.heard_at = True, time.monotonic()

    def _keep(self, role: str, status: EngineStatus) -> EngineStatus:
        if status.results is None:
            status.results = self.engine_statuses[role].results
        self.engine_statuses[role], self.processes[role].slow_action = status, ""
        self.processes[role].has_answered, self.processes[role].heard_at = True, time.monotonic()
        return status

    def close(self, seconds: float) -> None:
        for process in self.processes.values():
            if process.role != "recorder":
                process.host.release(process.role)
        closing = [threading.Thread(target=host.close, args=(seconds,), daemon=True) for host in self.hosts.values()]
        for step in (threading.Thread.start, threading.Thread.join):
            for thread in closing:
                step(thread)
