"""Controls a live session from Python, on its host or another."""

import threading
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Self

from craniux.errors import CraniuxError
from craniux.ring.network import Address, Link, Network, NoAnswerError, diagnose
from craniux.session import directory

_QUICK_SECONDS = 3.0
_SLOW_SECONDS = 600.0


class Client:
    """Each change returns a dict whose `block` is the first that it holds for. A refusal raises `CraniuxError`.

    Any thread may call it. Use it in a `with` block, or close it.
    """

    def __init__(self, address: Address, key: str) -> None:
        self.address, self._key = address, key
        self._network = Network(key)
        self._idle_links: list[Link] = []
        self._lock = threading.Lock()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Disconnect. The session goes on."""
        self._network.close()

    def _call(self, kind: str, timeout: float = _SLOW_SECONDS, /, **arguments: Any) -> Any:
        with self._lock:
            link = self._idle_links.pop() if self._idle_links else Link(self._network, self.address, "the session")
        checked_at = time.monotonic()

        def give_up_if_gone() -> None:
            nonlocal checked_at
            if timeout > _QUICK_SECONDS and time.monotonic() - checked_at > 2:
                if self.status()["state"] == "stopped":
                    raise CraniuxError("The session has stopped.")
                checked_at = time.monotonic()

        try:
            return link.call(kind, timeout, give_up_if_gone, **arguments)
        except TypeError as error:
            raise CraniuxError(f"That cannot be sent to a session: {error}.") from None
        finally:
            self._idle_links.append(link)

    def status(self) -> dict[str, Any]:
        """The state, block, processes, loop times, disk, protocol step, running actions, results and alarms."""
        return dict(self._call("status", _QUICK_SECONDS))

    def log(self, after: int = 0) -> list[dict[str, Any]]:
        """The newest 1000 lines of the log whose `number` is above `after`."""
        return list(self._call("log", _QUICK_SECONDS, after=after))

    def set(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        """Set parameters, as in `{"processing.gain": 2}`: all at one block, or none. `values` is what they became."""
        return dict(self._call("set", changes=_plain(changes), folder=str(Path.cwd())))

    def do(self, action: str, /, wait: bool = False, **arguments: Any) -> dict[str, Any]:
        """Call an action such as `processing.train`. With `wait`, return when it has ended, and raise if it failed."""
        answer = dict(self._call("do", action=action, arguments=arguments))
        if wait:
            status = self.wait_for(lambda status: action not in status["actions"], float("inf"))
            if action in status["failures"]:
                raise CraniuxError(status["failures"][action], action)
        return answer

    def send(self, role: str, name: str, value: Any) -> dict[str, Any]:
        """Give a role an outside input, such as the mouse. It comes in `block.inputs`, and is recorded."""
        return dict(self._call("send", role=role, name=name, value=value))

    def describe(self, role: str) -> list[dict[str, Any]]:
        """The declarations, current `values` and signals of a role's engine (first), stages and devices."""
        return list(self._call("describe", role=role))

    def settings(self, role: str) -> dict[str, Any]:
        """The `parameters` and `models` of each part of a role, by id; the engine's is empty."""
        return dict(self._call("settings", role=role))

    def configuration(self) -> dict[str, Any]:
        """The session as its file would describe it now."""
        return dict(self._call("configuration"))

    def suspend(self) -> dict[str, Any]:
        """Stop the devices and close the run, whose path is `run`."""
        return dict(self._call("suspend"))

    def resume(self) -> dict[str, Any]:
        """Open the next run."""
        return dict(self._call("resume"))

    def new_run(self) -> dict[str, Any]:
        """Go on in a new run file, with no pause."""
        return dict(self._call("new_run"))

    def swap(self, role: str, engine: str | Path, set: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """Replace a role's engine. `set` changes other keys with it, even the engines and stages of other roles."""
        return dict(
            self._call("swap", changes=_plain({f"{role}.engine": engine, **(set or {})}), folder=str(Path.cwd()))
        )

    def save(self, role: str, path: str | Path) -> None:
        """Write a role's parameters and trained models to a file on this host."""
        from craniux.session.saved import write_settings

        write_settings(Path(path), role, self.settings(role))

    def load(self, role: str, path: str | Path) -> dict[str, Any]:
        """Take up what `save` wrote. The file is read on the launcher's host."""
        return dict(self._call("load", role=role, path=str(Path(path).absolute())))

    def stop(self) -> None:
        """End the session, and return once its runs are closed."""
        self._call("stop", _QUICK_SECONDS)
        try:
            while self._call("status", 1.0)["state"] != "stopped":
                time.sleep(0.05)
        except NoAnswerError:
            pass

    def wait_for(self, condition: Callable[[dict[str, Any]], Any], timeout: float = 60.0) -> dict[str, Any]:
        """The first status for which `condition` holds."""
        deadline = time.monotonic() + timeout
        while not condition(status := self.status()):
            if status["state"] == "stopped":
                raise CraniuxError(f"The session stopped first. {status['cause']}".strip())
            if time.monotonic() > deadline:
                raise CraniuxError(
                    f"It did not happen within {timeout:g} s. "
                    f"The session is {status['state']}. {status['cause']}".strip()
                )
            time.sleep(0.03)
        return status


def _plain(changes: Mapping[str, Any]) -> dict[str, Any]:
    return {key: str(value) if isinstance(value, Path) else value for key, value in changes.items()}


def connect(folder: str | Path | None = None, *, address: str = "") -> Client:
    """The session that records into `folder`; the only one here; or that at `HOST:PORT`, with the lab's key."""
    if address:
        from craniux.session.hosts import parse_address
        from craniux.session.keys import lab_key

        client = Client(parse_address(address, 0), lab_key())
    else:
        found = directory.find_session(folder)
        client = Client((found["address"][0], found["address"][1]), found["key"])
    try:
        client.status()
    except NoAnswerError:
        client.close()
        host, port = client.address
        raise CraniuxError(
            f"This host cannot reach the session on {host}, port {port}: {diagnose(client.address)}."
        ) from None
    return client
