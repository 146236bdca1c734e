"""Several hosts on one Linux machine: network namespaces on a bridge, each with an agent. It needs root and `ip`."""

import ctypes
import os
import secrets
import shutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import Self

from craniux.errors import CraniuxError
from craniux.session.encryption import key_path, write_key
from craniux.system import system
from craniux.transport.network import new_key

_NETWORK_NAMESPACE = 0x40000000


def _ip(*arguments: str) -> None:
    done = subprocess.run(["ip", *arguments], capture_output=True, text=True)
    if done.returncode:
        raise CraniuxError(f"`ip {' '.join(arguments)}` failed: {done.stderr.strip()}")


def why_no_lab() -> str:
    """Empty if namespaces can be made here."""
    if not system.is_linux or not shutil.which("ip") or system.user_number():
        return "network namespaces need Linux, the `ip` program and root"
    try:
        _ip("netns", "add", name := f"craniux-{secrets.token_hex(3)}")
        _ip("netns", "delete", name)
    except CraniuxError as error:
        return str(error)
    return ""


class Lab:
    """Within a `with` block this thread, and all that it starts, is on host 0. Hosts 1 and up run agents.

    It makes a key in the user's folder, so point `CRANIUX_HOME` at a scratch one.
    """

    def __init__(self, hosts: int, folder: Path, agent_options: Sequence[str] = ()) -> None:
        prefix = f"craniux-{secrets.token_hex(3)}"
        self._names = [f"{prefix}-{number}" for number in range(hosts)]
        self._switch = f"{prefix}-switch"
        self._folder, self._agent_options = folder, agent_options
        self.addresses = [f"10.77.0.{number + 1}" for number in range(hosts)]
        self.agents: list[subprocess.Popen[str]] = []

    def __enter__(self) -> Self:
        with ExitStack() as cleanup:
            for name in (self._switch, *self._names):
                _ip("netns", "add", name)
                cleanup.callback(_ip, "netns", "delete", name)
            self._wire()
            if not key_path().exists():
                write_key(key_path(), new_key())
            for name, address in list(zip(self._names, self.addresses, strict=True))[1:]:
                command = [sys.executable, "-P", "-m", "craniux", "host", "--listen", address, *self._agent_options]
                agent = subprocess.Popen(
                    ["ip", "netns", "exec", name, *command], cwd=self._folder, stderr=subprocess.PIPE, text=True
                )
                self.agents.append(cleanup.enter_context(agent))
                cleanup.callback(agent.terminate)
            for agent in self.agents:
                if not agent.stderr or "Listening" not in (said := agent.stderr.readline()):
                    raise CraniuxError(f"An agent did not start: {said}")
            cleanup.enter_context(self.inside(0))
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._cleanup.close()

    def _wire(self) -> None:
        _ip("-n", self._switch, "link", "add", "bridge0", "up", "type", "bridge")
        for number, (name, address) in enumerate(zip(self._names, self.addresses, strict=True)):
            _ip("-n", self._switch, "link", "add", f"port{number}", "type", "veth", "peer", "eth0", "netns", name)
            self.plug(number, True)
            _ip("-n", name, "address", "add", f"{address}/24", "dev", "eth0")
            for interface in ("eth0", "lo"):
                _ip("-n", name, "link", "set", interface, "up")

    def inside(self, host: int) -> AbstractContextManager[None]:
        return _inside(self._names[host])

    def plug(self, host: int, plugged: bool) -> None:
        """Join a host to the switch, or cut it off so that its packets vanish without a sign."""
        _ip(
            "-n",
            self._switch,
            "link",
            "set",
            f"port{host}",
            "up",
            *(["master", "bridge0"] if plugged else ["nomaster"]),
        )


@contextmanager
def _inside(namespace: str) -> Iterator[None]:
    def enter(descriptor: int) -> None:
        if ctypes.CDLL(None, use_errno=True).setns(descriptor, _NETWORK_NAMESPACE):
            raise CraniuxError(f"Cannot enter a network namespace: {os.strerror(ctypes.get_errno())}.")

    with open("/proc/thread-self/ns/net") as home, open(f"/run/netns/{namespace}") as away:
        enter(away.fileno())
        try:
            yield
        finally:
            enter(home.fileno())
