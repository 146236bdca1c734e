"""Emulated hardware on serial ports. Run as a module, it is all three devices and a subject who obeys prompts."""

import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Self

import numpy as np

from craniux import CraniuxError, connect
from craniux.session.viewing import ViewSubscriber
from craniux.transport import child

from .cortex import Cortex
from .packets import PACKET_SAMPLES, PACKET_SECONDS, READ, Packet, encode
from .wire import SocketWire, TerminalWire, Wire

_POLL_SECONDS = 0.05
_FULL_TRAVEL_SECONDS = 0.6
WATCHDOG_SECONDS = 2.0


class Emulator:
    """A device on a thread. It is plugged in within a `with` block."""

    def __init__(self, port: Path, wire: Callable[[Path], TerminalWire | SocketWire] = Wire) -> None:
        self.port, self._make_wire = port, wire
        self._unplugged = threading.Event()

    def __enter__(self) -> Self:
        self.plug()
        return self

    def __exit__(self, *exception: object) -> None:
        self.unplug()

    def plug(self) -> None:
        self.port.parent.mkdir(parents=True, exist_ok=True)
        self._wire = self._make_wire(self.port)
        self._unplugged.clear()
        self._thread = threading.Thread(target=self._serve, name=self.port.name, daemon=True)
        self._thread.start()

    def unplug(self) -> None:
        if not self._unplugged.is_set():
            self._unplugged.set()
            self._thread.join()
            self._wire.close()

    def _serve(self) -> None:
        raise NotImplementedError


class TelemeterEmulator(Emulator):
    """Set `moving` to have the subject imagine movement. `speed` above 1 sends packets faster than real time."""

    moving = False
    depth = 0.6
    speed = 1.0

    def _serve(self) -> None:
        cortex, rng = Cortex(), np.random.default_rng(0)
        sequence, held, asked = 0, b"", False
        due, intents = time.monotonic() + PACKET_SECONDS / self.speed, [self.moving]
        while not self._unplugged.is_set():
            asked = READ in self._wire.read(min(_POLL_SECONDS, max(0, due - time.monotonic()))) or asked
            intents.append(self.moving)
            if time.monotonic() >= due:
                moving = np.array(intents)[np.arange(PACKET_SAMPLES) * len(intents) // PACKET_SAMPLES]
                # Whether or not the last packet was read, this one takes its place.
                held = encode(Packet(sequence, *cortex.record(moving, self.depth, rng)))
                sequence, due, intents = sequence + 1, due + PACKET_SECONDS / self.speed, []
            if asked and held:
                self._wire.write(held)
                held, asked = b"", False


class EffectorEmulator(Emulator):
    """`position` runs from 0 (open) to 1 (closed), and `goal` is None while it is stopped. `lines` is what it heard."""

    def __init__(self, port: Path, identity: str, wire: Callable[[Path], TerminalWire | SocketWire] = Wire) -> None:
        super().__init__(port, wire)
        self.identity = identity
        self.position = 0.0
        self.goal: float | None = None
        self.lines: deque[str] = deque(maxlen=1000)
        self._speed = self._starts_at = 0.0

    def _serve(self) -> None:
        held, moved_at, heard_at = b"", time.monotonic(), time.monotonic()
        while not self._unplugged.is_set():
            *lines, held = (held[-80:] + self._wire.read(_POLL_SECONDS)).split(b"\n")
            now = time.monotonic()
            if now - heard_at > WATCHDOG_SECONDS:
                self.goal = None
            if self.goal is not None and now > self._starts_at:
                reach = (now - max(moved_at, self._starts_at)) * self._speed / _FULL_TRAVEL_SECONDS
                self.position = min(max(self.goal, self.position - reach), self.position + reach)
            moved_at = now
            for line in lines:
                answer = self._obey(line.decode("ascii", "replace").strip(), now)
                heard_at = now if answer.startswith("OK") else heard_at
                self._wire.write(f"{answer}\n".encode())
        self.goal = None

    def _obey(self, line: str, now: float) -> str:
        if line != "PING":
            self.lines.append(line)
        match line.split():
            case ["ID"]:
                return f"OK {self.identity} 1"
            case ["PING"]:
                return "OK"
            case ["STOP"]:
                self.goal = None
                return "OK"
            case ["CLOSE" | "OPEN" as word, *numbers]:
                ranges = [(10, 100), (0, 3000), (1, 40)][: 3 if self.identity == "gripper" else 2]
                if len(numbers) != len(ranges) or not all(
                    each.isdigit() and low <= int(each) <= high
                    for each, (low, high) in zip(numbers, ranges, strict=True)
                ):
                    return "ERR range"
                self._speed, self._starts_at = int(numbers[0]) / 100, now + int(numbers[1]) / 1000
                self.goal = float(word == "CLOSE")
                return "OK"
        return "ERR command"


def obey_prompts(telemeter: TelemeterEmulator, runs: Path, ended: threading.Event) -> None:
    """Have the subject follow the prompts of whichever session records into `runs`."""
    while not ended.wait(0.2):
        with suppress(CraniuxError), connect(runs) as client, ExitStack() as cleanup:
            subscriber = ViewSubscriber(client, "application")
            cleanup.callback(subscriber.close)
            while not ended.is_set() and (status := client.status())["state"] != "stopped":
                subscriber.follow(status)
                for view in subscriber.take(0.3):
                    telemeter.moving = view["values"].get("prompt", "MOVE" * telemeter.moving) == "MOVE"
                time.sleep(0.02)
        telemeter.moving = False


def main(ports: Path, runs: Path) -> None:
    incoming, _ = child.take_pipes()
    ended = threading.Event()
    with (
        TelemeterEmulator(ports / "telemeter") as telemeter,
        EffectorEmulator(ports / "glove", "glove"),
        EffectorEmulator(ports / "gripper", "gripper"),
    ):
        threading.Thread(target=obey_prompts, args=(telemeter, runs, ended), daemon=True).start()
        incoming.read()
        ended.set()


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
