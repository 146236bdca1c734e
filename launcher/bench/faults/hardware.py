"""An amplifier whose first channel counts its samples, and hands that note what they are told. All on loopback."""

# It uses calls that Windows lacks, and never there.
# mypy: disable-error-code="attr-defined"

import os
import select
import socket
import struct
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from craniux.transport.network import LOOPBACK

RATE, PACKET_SAMPLES, BLOCK_SAMPLES, CHANNELS = 1000, 10, 40, 4
RESET = "reset"


def free_port(kind: int = socket.SOCK_DGRAM) -> int:
    with socket.socket(socket.AF_INET, kind) as probe:
        probe.bind((LOOPBACK, 0))
        return int(probe.getsockname()[1])


class _Hardware:
    def __init__(self) -> None:
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._thread.start()

    def _work(self) -> None:
        raise NotImplementedError

    def close(self) -> None:
        self._closed.set()
        self._thread.join()


class Amplifier(_Hardware):
    """It samples by its own clock, whoever listens. What it samples while it is `silent` is lost."""

    def __init__(self, has_counter: bool) -> None:
        self.port, self.silent, self.began = free_port(), False, time.monotonic()
        self._has_counter = has_counter
        super().__init__()

    def settings(self) -> dict[str, Any]:
        counter = "uint32" if self._has_counter else "none"
        described = {"channels": CHANNELS, "rate": RATE, "block_size": BLOCK_SAMPLES, "electrode_kind": "none"}
        return {"engine": "udp", "port": self.port, "counter_type": counter, **described}

    def _work(self) -> None:
        rng, packets = np.random.default_rng(0), 0
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
            while not self._closed.wait(self.began + (packets + 1) * PACKET_SAMPLES / RATE - time.monotonic()):
                rows = rng.standard_normal((PACKET_SAMPLES, CHANNELS), np.float32)
                rows[:, 0] = packets * PACKET_SAMPLES + np.arange(PACKET_SAMPLES)
                if not self.silent:
                    sender.sendto(
                        struct.pack("<I", packets) * self._has_counter + rows.tobytes(), (LOOPBACK, self.port)
                    )
                packets += 1


class Hand(_Hardware):
    """`heard` has each command with its time. A `RESET` there leaves the hand as safe as a stop does."""

    def __init__(self) -> None:
        self.heard: list[tuple[float, str]] = []
        super().__init__()

    @property
    def texts(self) -> list[str]:
        return [text for _, text in list(self.heard)]

    def settings(self) -> dict[str, Any]:
        raise NotImplementedError


class UdpHand(Hand):
    """While it is not `listening` its port is closed, which resets it. The next `stops_to_lose` do not arrive."""

    def __init__(self, listening: bool = True) -> None:
        self.port, self.listening, self.stops_to_lose = free_port(), listening, 0
        super().__init__()

    def settings(self) -> dict[str, Any]:
        return {"device": "udp", "port": self.port}

    def _work(self) -> None:
        while not self._closed.wait(0.005):
            if self.listening:
                self._listen()
                self.heard += [] if self._closed.is_set() else [(time.monotonic(), RESET)]

    def _listen(self) -> None:
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as port:
            port.bind((LOOPBACK, self.port))
            while select.select([port], [], [], 0.01)[0] or (self.listening and not self._closed.is_set()):
                with suppress(BlockingIOError):
                    text = port.recv(100, socket.MSG_DONTWAIT).decode()
                    if text == "stop" and self.stops_to_lose:
                        self.stops_to_lose -= 1
                    else:
                        self.heard.append((time.monotonic(), text))


class BootingHand(Hand):
    """A serial board that resets when its port goes from closed to open, and is then deaf for `boot_seconds`."""

    def __init__(self, path: Path, boot_seconds: float = 0.5) -> None:
        import tty

        self.path, self._boot_seconds = path, boot_seconds
        self._line, far_end = os.openpty()
        tty.setraw(far_end)
        path.symlink_to(os.ttyname(far_end))
        os.close(far_end)
        super().__init__()

    def settings(self) -> dict[str, Any]:
        return {"device": "serial", "port": str(self.path), "boot_seconds": self._boot_seconds + 0.2}

    def answer(self, line: str) -> bytes:
        return b""

    def _work(self) -> None:
        poller, was_open, booted_at, unread = select.poll(), False, 0.0, b""
        poller.register(self._line, select.POLLIN)
        while not self._closed.is_set():
            events = sum(each for _, each in poller.poll(2))
            now, is_open = time.monotonic(), bool(events & select.POLLIN) or not events & select.POLLHUP
            if is_open and not was_open:
                booted_at, unread = now + self._boot_seconds, b""
                self.heard.append((now, RESET))
            if events & select.POLLIN:
                content = os.read(self._line, 4096)
                *lines, unread = (unread + content * (now >= booted_at)).split(b"\n")
                for line in filter(None, lines):
                    self.heard.append((now, line.decode()))
                    os.write(self._line, self.answer(line.decode()))
            elif not is_open:
                time.sleep(0.002)
            was_open = is_open
        os.close(self._line)
