"""The floor and the peers, as the bench sees them: processes that wait for their turn."""

import subprocess
import tempfile
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any

import psutil

from craniux import CraniuxError, wire
from craniux.transport import child, shortcut
from craniux.transport.network import LOOPBACK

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

    def _start(self, module: str, *arguments: str) -> None:
        self._processes.append(child.spawn(f"{__package__}.{module}", *arguments, environment=child.KEEP_MEMORY))

    def _ask(self, request: dict[str, Any]) -> Any:
        return ask(self._processes[0], request)

    def prepare(self, load: Load) -> None:
        changes = {key: value for key, value in load.changes.items() if not key.endswith(".host")}
        self._ask({"session": load.session, "changes": changes})
        self.take_turn(round(0.5 / load.block_seconds))

    def take_turn(self, blocks: int) -> Turn:
        parts = {
            name: times[SETTLING_BLOCKS:] for name, times in self._ask({"blocks": blocks + SETTLING_BLOCKS}).items()
        }
        return Turn(parts.pop("loop"), parts)

    def close(self) -> None:
        for process in self._processes:
            dismiss(process)


class Floor(Rival):
    """Over TCP, `addresses` are those of the three processes, and `place` puts the start of each on its host."""

    def __init__(
        self,
        addresses: tuple[str, ...] = ("" if shortcut.AVAILABLE else LOOPBACK,) * 3,
        place: Callable[[int], AbstractContextManager[None]] = lambda number: nullcontext(),
        priority: bool = False,
    ) -> None:
        super().__init__()
        for number in range(3):
            with place(number):
                self._start("floor")
        ends = [ask(process, {"address": each}) for process, each in zip(self._processes, addresses, strict=True)]
        for number, process in enumerate(self._processes):
            ask(process, {"next": ends[(number + 1) % 3], "first": number == 0, "priority": priority})
        for process in self._processes:
            ask(process, {"accept": True})


class Ezmsg(Rival):
    def __init__(self) -> None:
        super().__init__()
        self._start("ezmsg_peer")


class Timeflux(Rival):
    """Its graphs never stop looking for messages, so they start late, and are frozen between their turns."""

    def __init__(self) -> None:
        super().__init__()
        self._folder = tempfile.TemporaryDirectory(prefix="craniux-")

    def _ask(self, request: dict[str, Any]) -> Any:
        if not self._processes:
            self._start("timeflux_peer", self._folder.name)
        head = psutil.Process(self._processes[0].pid)
        for process in head.children():
            process.resume()
        answer = super()._ask(request)
        for process in head.children():
            process.suspend()
        return answer

    def close(self) -> None:
        super().close()
        self._folder.cleanup()
