"""A session's handle on each host: its own, or another through that host's agent."""

import platform
import socket
import subprocess
import threading
import time
from collections import deque
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path

from msgspec.structs import replace

from craniux import __version__
from craniux.errors import CraniuxError
from craniux.messages import to_agent
from craniux.messages.request import Address, Clock
from craniux.messages.setup import Placement
from craniux.messages.to_agent import AnySetup, HostReport, ProcessReport
from craniux.ring.clock import measure_offset
from craniux.session.children import ENGINES_LEAVE_SECONDS, ChildProcesses
from craniux.session.kept import Kept
from craniux.transport.calls import Link, NoAnswerError
from craniux.transport.network import Network, diagnose
from craniux.transport.pulse import Pulse

AGENT_PORT = 7410
_REPORT_SECONDS = 0.1


@cache
def _revision() -> dict[str, str]:
    """The commit, if Craniux runs from a git checkout. It is looked up once, since that is the code that was loaded."""
    root = Path(__file__).parents[2]
    with suppress(OSError, subprocess.SubprocessError):
        if (root / ".git").exists():
            done = subprocess.run(
                ["git", "-C", root, "rev-parse", "HEAD"], capture_output=True, text=True, check=True, timeout=10
            )
            return {"revision": done.stdout.strip()}
    return {}


def versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("numpy", "scipy", "numba", "pyzmq", "h5py")}
    return {
        "craniux": __version__,
        "python": platform.python_version(),
        "system": platform.system(),
        **libraries,
        **_revision(),
    }


def parse_address(text: str, default_port: int = AGENT_PORT) -> Address:
    host, colon, port = text.strip().partition(":")
    if (
        not host
        or (colon and not (port.isascii() and port.isdigit() and 0 < int(port[:6]) < 65536))
        or not (colon or default_port)
    ):
        raise CraniuxError(f"'{text:.80}' is not an address. Write HOST or HOST:PORT, with a name or an IPv4 address.")
    return host, int(port) if colon else default_port


def own_address_toward(address: Address) -> str:
    """The address of the interface that leads there. Connecting a UDP socket sends nothing."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.connect(address)
        return str(probe.getsockname()[0])


class Host:
    """What a session knows of a host: its `processes`, what they have had `kept`, and their `log`."""

    def __init__(self, name: str, address: str) -> None:
        self.name, self.address = name, address
        self.processes: dict[str, ProcessReport] = {}
        self.kept = Kept()
        self.log: deque[tuple[str, str]] = deque(maxlen=5000)
        self.problem = ""
        self.pulse: Pulse | None = None
        self._after = 0

    def _take(self, report: HostReport) -> None:
        for item in report.saved:
            self.kept.add(item)
        self.log.extend(report.log)
        self._after, self.processes = report.after, {**self.processes, **report.processes}

    def clock_offset(self) -> tuple[int, int]:
        """Its clock minus this process's, and the uncertainty, in nanoseconds."""
        return 0, 0

    def refresh(self) -> None:
        """Bring the attributes up to date, without waiting."""

    def start(self, life: int, setup: AnySetup) -> None:
        raise NotImplementedError

    def release(self, role: str) -> None:
        raise NotImplementedError

    def close(self, seconds: float) -> None:
        """End its processes. Once the engines have gone, the recorder has `seconds` to follow."""
        raise NotImplementedError


class LocalHost(Host):
    def __init__(self, key: str, address: str, ports: list[int]) -> None:
        super().__init__("localhost", address)
        self._children = ChildProcesses(Placement(key, address, ports))
        self.pulse = self._children.pulse

    def refresh(self) -> None:
        self._take(self._children.report(self._after, float("inf")))

    def start(self, life: int, setup: AnySetup) -> None:
        self._children.start(life, setup)

    def release(self, role: str) -> None:
        self._children.release(role)

    def close(self, seconds: float) -> None:
        self._children.close(seconds)
        self.refresh()


class RemoteHost(Host):
    """A thread asks for reports, which also tells the agent that the launcher lives."""

    def __init__(self, network: Network, name: str, session_id: str, ports: list[int]) -> None:
        self.agent = parse_address(name)
        super().__init__(name, self.agent[0])
        self._session = session_id
        self._ports = ports
        self._link = Link(network, self.agent, f"the agent of {name}")
        try:
            self.versions: dict[str, str] = self._link.call(to_agent.Versions(), 3.0)
        except NoAnswerError:
            raise CraniuxError(
                f"This host cannot reach the agent on {self.agent[0]}, port {self.agent[1]} (launcher to agent): "
                f"{diagnose(self.agent)}. On that host `craniux host --listen ADDRESS` must be running, and "
                "`craniux keys show` must print the same as here."
            ) from None
        if self.versions["craniux"] != __version__:
            raise CraniuxError(
                f"{name} has Craniux {self.versions['craniux']}, and this host {__version__}. "
                "Install one version on both."
            )
        # Each role's newest life, and the agent that has started it.
        self._lives: dict[str, tuple[int, bytes]] = {}
        self._closing = threading.Event()
        reports = Link(network, self.agent, self._link.name)
        self._thread = threading.Thread(target=self._follow, args=(reports,), name=name, daemon=True)
        self._thread.start()

    def clock_offset(self) -> tuple[int, int]:
        return measure_offset(lambda: self._link.call(Clock(), 2.0))

    def _follow(self, link: Link) -> None:
        heard_at, agent = time.monotonic(), None
        while not self._closing.wait(_REPORT_SECONDS):
            lives = dict(self._lives)
            try:
                report = link.call(to_agent.Report(self._session, self._after), 1.0)
            except CraniuxError:
                if time.monotonic() - heard_at > 1.5:
                    self.problem = (
                        f"{self.name} does not answer on port {self.agent[1]} (launcher to agent). Check its link."
                    )
                continue
            heard_at, self.problem = time.monotonic(), ""
            if agent not in (None, report.agent):
                self._after = 0
            elif report.host:
                self._take(report.host)
            agent = report.agent
            for role in (role for role, (_, starter) in lives.items() if starter != agent):
                self._give_up(role, lives[role][0])

    def _give_up(self, role: str, life: int) -> None:
        """Its agent may have died before it had reported this life."""
        known = self.processes.get(role, ProcessReport())
        if known.life <= life:
            last = known if known.life == life else ProcessReport(life=life)
            self.processes = {**self.processes, role: replace(last, ended="its agent was restarted")}

    def start(self, life: int, setup: AnySetup) -> None:
        self._lives[setup.role] = (life, self._link.call(to_agent.Start(self._session, life, setup, self._ports), 8.0))

    def release(self, role: str) -> None:
        if not self.problem:
            with suppress(CraniuxError):
                self._link.call(to_agent.Release(self._session, role), 2.0)

    def close(self, seconds: float = 0.0) -> None:
        if not self.problem:
            with suppress(CraniuxError):
                self._link.call(to_agent.Close(self._session), 2.0)
                deadline = time.monotonic() + ENGINES_LEAVE_SECONDS + seconds
                while time.monotonic() < deadline and not all(each.ended for each in self.processes.values()):
                    time.sleep(_REPORT_SECONDS / 2)
        self._closing.set()
        self._thread.join()
