"""Processes outside the ring that live as long as a session: windows, displays and web servers.

An entry point of `craniux.companions` is a subclass of `Companion`.
"""

import os
import subprocess
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from msgspec import Struct

from craniux import wire
from craniux.engine.component import Component
from craniux.engine.slot import Slot
from craniux.errors import CraniuxError, explain
from craniux.messages.parts import PartConfig
from craniux.messages.request import Address
from craniux.session.client import Client
from craniux.session.config import Part
from craniux.transport import child

_SECONDS_TO_START = 60.0
_SECONDS_TO_LEAVE = 2.0


class Companion(Component):
    """Its parameters come from `[companions.NAME]`. It runs in a process of its own."""

    kind = "companion"

    def run(self, client: Client, ready: Callable[[], None], ended: threading.Event) -> None:
        """Call `ready` once the session may begin, and return once `ended` is set. Raise `CraniuxError` to refuse."""
        raise NotImplementedError


class _Setup(Struct):
    config: PartConfig
    address: Address
    key: str


class CompanionProcess:
    """`log` is given each line that the companion prints."""

    def __init__(
        self, name: str, part: Part, address: Address, key: str, log: Callable[[tuple[str, str]], None]
    ) -> None:
        self.name = name
        self._process = child.spawn(__name__, name, capture_log=True)
        self._verdict: str | None = None
        setup = wire.pack(_Setup(part.config(name, "companion"), address, key))
        threading.Thread(target=self._attend, args=(setup,), daemon=True).start()
        threading.Thread(target=self._gather_log, args=(log,), daemon=True).start()

    def _attend(self, setup: bytes) -> None:
        assert self._process.stdin and self._process.stdout
        with suppress(OSError, ValueError):
            wire.write_frame(self._process.stdin, setup)
        with self._process.stdout as answers:
            frame = wire.read_frame(answers)
        self._verdict = wire.unpack_as(str, frame) if frame else f"'{self.name}' ended as it started. The log says why."

    def _gather_log(self, log: Callable[[tuple[str, str]], None]) -> None:
        assert self._process.stderr
        with self._process.stderr as stream:
            while line := stream.readline(8000):
                log((self.name, line.decode(errors="replace").rstrip()))

    def await_ready(self, meanwhile: Callable[[], None]) -> None:
        deadline = time.monotonic() + _SECONDS_TO_START
        while self._verdict is None and time.monotonic() < deadline:
            meanwhile()
        if self._verdict != "":
            raise CraniuxError(self._verdict or f"'{self.name}' did not start within {_SECONDS_TO_START:g} s.")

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
    incoming, outgoing = child.take_pipes()
    setup = wire.unpack_as(_Setup, wire.read_frame(incoming) or b"")
    ended = threading.Event()

    def end_with_parent() -> None:
        incoming.read()
        ended.set()
        time.sleep(_SECONDS_TO_LEAVE)
        os._exit(0)

    def answer(verdict: str) -> None:
        if not outgoing.closed:
            with suppress(OSError), outgoing:
                wire.write_frame(outgoing, wire.pack(verdict))

    threading.Thread(target=end_with_parent, daemon=True).start()
    try:
        companion = Slot("companions", setup.config, 0).component
        companion.run(Client(setup.address, setup.key), lambda: answer(""), ended)
    except Exception as error:
        if outgoing.closed and not ended.is_set():
            print("ERROR", explain(error), flush=True)
        answer(explain(error))
    os._exit(0)


if __name__ == "__main__":
    # Under its own name, so that `Companion` is the class that plug-ins import.
    from craniux.session import companions

    companions.main()
