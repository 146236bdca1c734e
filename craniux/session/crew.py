"""A session's four processes, wherever they run: starting them, wiring the ring, and calling them."""

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import zmq

from craniux import wire
from craniux.engine.roles import ROLES
from craniux.errors import CraniuxError
from craniux.ring.network import LOOPBACK, Link, Network, NoAnswerError, diagnose
from craniux.session.config import SessionConfig
from craniux.session.hosts import Host, LocalHost, RemoteHost, own_address_toward, versions

PROCESSES = ("recorder", *ROLES)
NEXT_ROLE = dict(zip(ROLES, (*ROLES[1:], ROLES[0]), strict=True))

log = logging.getLogger("craniux.session")


class DiedError(CraniuxError):
    """A process ended while the supervisor waited for it."""


@dataclass
class Member:
    """`life` counts its starts. `status` is the last that it gave."""

    role: str
    host: Host
    life: int = 0
    link: Link | None = None
    status: dict[str, Any] = field(default_factory=dict)
    heard_at: float = 0.0
    asked_at: float = 0.0

    @property
    def process(self) -> dict[str, Any]:
        known = self.host.processes.get(self.role, {})
        return known if known.get("life") == self.life else {"pid": None, "ports": {}, "ended": ""}

    @property
    def ended(self) -> str:
        return str(self.process["ended"])

    def address(self, port: str) -> list[Any] | None:
        ports = self.process["ports"]
        return [self.host.address, ports[port]] if port in ports else None


class Crew:
    """`interrupt` is called during every wait, and may raise to end it."""

    def __init__(self, network: Network, interrupt: Callable[[], None]) -> None:
        self._network, self._interrupt = network, interrupt
        self.hosts: dict[str, Host] = {}
        self.members: dict[str, Member] = {}
        self._polls = 0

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
        self.members = {role: Member(role, self.hosts[config.hosts[role]]) for role in PROCESSES}

    def host_facts(self) -> dict[str, Any]:
        """Attributes for the run file. An offset is a process's clock minus that of acquisition."""
        measured = {
            host: host.clock_offset() if isinstance(host, RemoteHost) else (0, 0) for host in self.hosts.values()
        }
        reference = self.members["acquisition"].host
        offsets = {
            role: {
                "host": member.host.name,
                "offset_ns": measured[member.host][0] - measured[reference][0],
                "uncertainty_ns": 0 if member.host is reference else measured[member.host][1] + measured[reference][1],
            }
            for role, member in self.members.items()
        }
        remote = {name: host.versions for name, host in self.hosts.items() if isinstance(host, RemoteHost)}
        return {"clock_offsets": offsets, "versions": {**versions(), **({"hosts": remote} if remote else {})}}

    def refresh(self) -> None:
        for host in self.hosts.values():
            host.refresh()

    def spawn(self, role: str, setup: dict[str, Any]) -> None:
        member = self.members[role]
        member.host.start(role, member.life + 1, setup)
        member.life += 1
        if member.link:
            member.link.close()
        member.link, member.status, member.asked_at = None, {}, 0.0

    def await_ports(self, role: str) -> None:
        member = self.members[role]
        while not (address := member.address("inbox")):
            time.sleep(0.01)
            self._watch(member)
            if member.host.problem:
                raise CraniuxError(member.host.problem)
        member.link = Link(self._network, (address[0], address[1]), f"{role} on {member.host.name}")
        member.heard_at = time.monotonic()

    def _watch(self, member: Member) -> None:
        member.host.refresh()
        if member.ended:
            refusal = not member.ended.startswith("it")
            raise DiedError(member.ended if refusal else f"The {member.role} process has ended: {member.ended}.")
        self._interrupt()

    def call(self, role: str, kind: str, timeout: float = 5.0, /, **arguments: Any) -> Any:
        member = self.members[role]
        if not member.link or member.ended:
            raise DiedError(f"The {role} process is being restarted. Try again.")
        # The call takes any answer to a poll that is under way out of the socket.
        member.asked_at = 0.0
        return member.link.call(kind, timeout, lambda: self._watch(member), **arguments)

    def attempt(self, role: str, kind: str, timeout: float = 2.0, /, **arguments: Any) -> Any:
        """A call whose failure is dealt with elsewhere; None if it fails."""
        try:
            return self.call(role, kind, timeout, **arguments)
        except CraniuxError as error:
            log.debug("%s did not take '%s': %s", role, kind, error)
            return None

    def wire_up(self, role: str) -> None:
        """Tell an engine where its blocks and records go."""
        after = self.members[NEXT_ROLE[role]]
        targets = {
            "next": after.address("inbox"),
            "shortcut": after.process["ports"].get("shortcut") if after.host is self.members[role].host else None,
            "recorder": self.members["recorder"].address("records"),
        }
        self.call(role, "connect", 120.0 if not self.members[role].status else 2.0, **targets)

    def check_links(self) -> None:
        """Name a link between hosts that is shut, with its direction."""
        for role in ROLES:
            for target in (NEXT_ROLE[role], "recorder"):
                start, end = self.members[role], self.members[target]
                if start.host is not end.host and (
                    cause := self.call(role, "reach", 10.0, address=end.address("inbox"))
                ):
                    host, port = end.address("inbox") or ("", 0)
                    raise CraniuxError(
                        f"{role} on {start.host.name} cannot reach {target} on {host}, port {port} "
                        f"({role} to {target}): {cause}. [network] ports holds all ports to a range."
                    )

    def check_reachable(self, role: str) -> None:
        member = self.members[role]
        if (
            isinstance(member.host, RemoteHost)
            and member.link
            and "port is open" not in (cause := diagnose(member.link.address))
        ):
            host, port = member.link.address
            raise NoAnswerError(
                f"This host cannot reach {role} on {host}, port {port} (launcher to {role}): {cause}. "
                "[network] ports holds all ports to a range."
            )

    def poll(self, results: bool, wait: float = 0.05) -> dict[str, dict[str, Any]]:
        """Ask all for their status, and return those that have come. A silent process holds up nothing."""
        now, poller = time.monotonic(), zmq.Poller()
        waiting = {}
        for member in self.members.values():
            if member.link and not member.ended:
                if now - member.asked_at > 1.0:
                    self._polls += 1
                    request = {"kind": "status", "id": b"poll%d" % self._polls, "arguments": {"results": results}}
                    member.link.send(wire.pack(request))
                    member.asked_at = now
                waiting[member.link.socket] = member
                poller.register(member.link.socket, zmq.POLLIN)
        fresh = {}
        while waiting and (ready := poller.poll(max(0, round((now + wait - time.monotonic()) * 1000)))):
            for socket, _ in ready:
                member = waiting.pop(socket)
                poller.unregister(socket)
                while member.link and (reply := member.link.receive()) is not None:
                    if reply.get("id", b"").startswith(b"poll") and "result" in reply:
                        fresh[member.role] = self.keep_status(member.role, reply["result"])
                        member.asked_at = 0.0
        return fresh

    def keep_status(self, role: str, status: dict[str, Any]) -> dict[str, Any]:
        member = self.members[role]
        member.status, member.heard_at = {"results": member.status.get("results", {}), **status}, time.monotonic()
        return member.status

    def close(self) -> None:
        for member in self.members.values():
            if member.role != "recorder":
                member.host.release(member.role)
        for host in self.hosts.values():
            host.close()
