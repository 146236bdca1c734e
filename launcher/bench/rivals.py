"""The floor and the peer, as the bench sees them: processes that wait for their turn."""

import subprocess
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any

import psutil

from craniux import CraniuxError, wire
from craniux.transport import child
from craniux.transport.network import LOOPBACK, new_key

from .loads import SETTLING_BLOCKS, Load, Turn


def ask(process: "subprocess.Popen[bytes]", request: dict[str, Any]) -> Any:
    assert process.stdin and process.stdout
    with suppress(OSError):
        wire.write_frame(process.stdin, wire.pack(request))
    if (answer := wire.read_frame(process.stdout)) is None:
        raise CraniuxError(f"A process of the bench has ended early: {process.args!s:.200}")
    return wire.unpack(answer)


def dismiss(process: "subprocess.Popen[bytes]") -> None:
    with process, suppress(psutil.Error):
        for each in psutil.Process(process.pid).children(recursive=True):
            each.kill()
        process.kill()


class Rival:
    """Its first process times the turns."""

    def __init__(self) -> None:
        self._processes: list[subprocess.Popen[bytes]] = []

    def prepare(self, load: Load) -> None:
        changes = {key: value for key, value in load.changes.items() if not key.endswith(".host")}
        ask(self._processes[0], {"session": load.session, "changes": changes})
        self.take_turn(round(0.5 / load.block_seconds))

    def take_turn(self, blocks: int) -> Turn:
        parts = {
            name: times[SETTLING_BLOCKS:]
            for name, times in ask(self._processes[0], {"blocks": blocks + SETTLING_BLOCKS}).items()
        }
        return Turn(parts.pop("loop"), parts)

    def close(self) -> None:
        for process in self._processes:
            dismiss(process)


class Floor(Rival):
    """`addresses` are those of the three processes, and `place` puts the start of each on its host."""

    def __init__(
        self,
        addresses: tuple[str, ...] = (LOOPBACK,) * 3,
        place: Callable[[int], AbstractContextManager[None]] = lambda number: nullcontext(),
    ) -> None:
        super().__init__()
        for number in range(3):
            with place(number):
                self._processes.append(child.spawn(f"{__package__}.floor"))
        key = new_key()
        ports = [
            ask(process, {"key": key, "address": address})
            for process, address in zip(self._processes, addresses, strict=True)
        ]
        for number, process in enumerate(self._processes):
            after = (number + 1) % 3
            ask(process, {"next": [addresses[after], ports[after]], "first": number == 0})


class Ezmsg(Rival):
    def __init__(self) -> None:
        super().__init__()
        self._processes.append(child.spawn(f"{__package__}.peer"))
