"""Processes outside the ring that live as long as a session: windows, displays and web servers.

An entry point of `craniux.companions` is a subclass of `Companion`.
"""

import logging
import os
import subprocess
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from msgspec import Struct

from craniux import wire
from craniux.engine.component import Component
from craniux.engine.slot import Slot
from craniux.errors import CraniuxError, explain
from craniux.messages.parts import PartConfig
from craniux.messages.request import Address
from craniux.messages.states import Health
from craniux.messages.status import CompanionStatus
from craniux.ring.stand_in import standing_by
from craniux.session.client import Client
from craniux.session.config import Part
from craniux.system import system
from craniux.transport import child
from craniux.transport.pulse import Pulse

# Five windows load Qt at once, which on a busy computer with a virus scanner can take minutes.
_SECONDS_TO_START, _SECONDS_TO_NOTICE = 300.0, 20.0
_SECONDS_TO_LEAVE = 2.0
_HEALTHY_SECONDS = 30.0
_LONGEST_WAIT_SECONDS = 30.0

log = logging.getLogger("craniux.session")


class Companion(Component):
    """Its parameters come from `[companions.NAME]`. It runs in a process of its own.

    If that dies or raises, it is started again, with its parameters as they stood when it called `ready`.
    """

    kind = "companion"

    def run(self, client: Client, ready: Callable[[], None], ended: threading.Event) -> None:
        """Call `ready` once the session may begin, and return once `ended` is set. Raise `CraniuxError` to refuse."""
        raise NotImplementedError


class _Setup(Struct):
    config: PartConfig
    address: Address
    key: str


class _Ready(Struct):
    """The `problem` for which it does not start, or else the `parameters` that it has settled on."""

    problem: str
    parameters: dict[str, Any] = {}


class CompanionProcess:
    """`log` is given each line that the companion prints."""

    def __init__(
        self,
        name: str,
        part: Part,
        address: Address,
        key: str,
        log: Callable[[tuple[str, str]], None],
        pulse: Pulse | None,
    ) -> None:
        self.name, self._log, self._pulse = name, log, pulse
        self._setup = _Setup(part.config(name, "companion"), address, key)
        self._restarts, self._failures, self._has_run = 0, 0, False
        self._retry_at: float | None = None
        self.alarm = ""
        self._spawn()

    def _spawn(self) -> None:
        self._process = process = child.spawn(__name__, self.name, capture_log=True, pulse=self._pulse)
        self._verdict: str | None = None
        self._started_at = time.monotonic()
        for target in (self._attend, self._gather_log):
            threading.Thread(target=target, args=(process,), daemon=True).start()

    def _attend(self, process: "subprocess.Popen[bytes]") -> None:
        assert process.stdin and process.stdout
        with suppress(OSError, ValueError):
            wire.write_frame(process.stdin, wire.pack(self._setup))
        with process.stdout as answers:
            frame = wire.read_frame(answers)
        ready = (
            wire.unpack_as(_Ready, frame) if frame else _Ready(f"'{self.name}' ended as it started. The log says why.")
        )
        self._setup.config["parameters"].update(ready.parameters)
        if process is self._process:
            self._has_run, self._verdict = self._has_run or not ready.problem, ready.problem

    def _gather_log(self, process: "subprocess.Popen[bytes]") -> None:
        assert process.stderr
        with process.stderr as stream:
            while line := stream.readline(8000):
                self._log((self.name, line.decode(errors="replace").rstrip()))

    def await_ready(self, meanwhile: Callable[[], None]) -> None:
        began, has_told = time.monotonic(), False
        while self._verdict is None and (waited := time.monotonic() - began) < _SECONDS_TO_START:
            if waited > _SECONDS_TO_NOTICE and not has_told:
                log.info("'%s' is still starting. The session waits for some minutes.", self.name)
                has_told = True
            meanwhile()
        if self._verdict != "":
            raise CraniuxError(self._verdict or f"'{self.name}' did not start within {_SECONDS_TO_START:g} s.")

    def tend(self) -> str:
        """Start it anew if it has died, and wait longer each time that it does not last. Returns any news."""
        now, code = time.monotonic(), self._process.poll()
        if code is None or not self._has_run or (code == 0 and not self._verdict):
            self.alarm = self.alarm if self._verdict != "" else ""
            return ""
        news = ""
        if self._retry_at is None:
            self._failures = self._failures + 1 if now < self._started_at + _HEALTHY_SECONDS else 1
            self._retry_at = now + min(_LONGEST_WAIT_SECONDS, 2.0 ** min(self._failures - 2, 10)) * (self._failures > 2)
            cause = self._verdict or f"{system.describe_exit(code)}."
            news = self.alarm = f"The companion '{self.name}' is down, and is restarted: {cause}"
        if now >= self._retry_at:
            self.close()
            self._retry_at, self._restarts = None, self._restarts + 1
            self._spawn()
        return news

    def status(self) -> CompanionStatus:
        health: Health = "down" if self._process.poll() is not None else "good" if self._verdict == "" else "starting"
        return CompanionStatus(pid=self._process.pid, health=health, restarts=self._restarts)

    def close(self) -> None:
        assert self._process.stdin
        with suppress(OSError):
            self._process.stdin.close()
        try:
            self._process.wait(_SECONDS_TO_LEAVE + 1)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()


def main() -> None:
    system.stay_prompt()
    incoming, outgoing = child.take_pipes()
    setup = wire.unpack_as(_Setup, wire.read_frame(incoming) or b"")
    ended = threading.Event()

    def end_with_parent() -> None:
        incoming.read()
        ended.set()
        time.sleep(_SECONDS_TO_LEAVE)
        os._exit(0)

    def answer(ready: _Ready) -> None:
        if not outgoing.closed:
            with suppress(OSError), outgoing:
                wire.write_frame(outgoing, wire.pack(ready))

    threading.Thread(target=end_with_parent, daemon=True).start()
    code = 0
    with standing_by(Pulse.inherited()):
        try:
            slot = Slot("companions", setup.config, 0)
            slot.component.run(Client(setup.address, setup.key), lambda: answer(_Ready("", slot.parameters())), ended)
        except Exception as error:
            if outgoing.closed and not ended.is_set():
                print("ERROR", explain(error), flush=True)
            answer(_Ready(explain(error)))
            code = 1
    os._exit(code)


if __name__ == "__main__":
    # Under its own name, so that `Companion` is the class that plug-ins import.
    from craniux.session import companions

    companions.main()
