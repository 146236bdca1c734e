"""Stands in for an amplifier: it streams a recording or a simulator as the packets that a `udp` source expects."""

import socket
import time
from collections.abc import Iterator
from contextlib import closing
from typing import Any

import numpy as np

from craniux.engine.block import Array
from craniux.engine.slot import Slot
from craniux.errors import CraniuxError
from craniux.offline.local_ring import LocalRing
from craniux.session.config import SessionConfig
from craniux.session.files import load_session
from craniux.signals import Signal

# One Ethernet frame holds this much, and a larger datagram is lost with any of its pieces.
_USUAL_MOST_BYTES = 1472


class Sender:
    """`config` is the receiver's session. A file's own channels and rate win over those that it expects."""

    def __init__(self, config: SessionConfig, file: str, source_changes: dict[str, str], seconds: float | None) -> None:
        role = config.roles["acquisition"]
        if role.engine != "udp":
            raise CraniuxError(f"The source of '{config.name}' is '{role.engine}'. Give a session whose source is udp.")
        self.expected: Any = Slot("acquisition", role.slots()[0], 0).component
        expected = self.expected
        given = {"engine": "playback", "file": file, "channels": expected.channel_names}
        if not file:
            given = {"engine": "sim-ecog", "channels": expected.channels, "rate": expected.rate}
        changes = {f"acquisition.{key}": value for key, value in {**given, "stages": [], **source_changes}.items()}
        self._ring = LocalRing(load_session("playback", changes), seconds=seconds, roles=("acquisition",))
        self.signal: Signal = self._ring.producer.signal
        self._format: Any = type(expected)(**{**role.parts[""].parameters, "channels": self.signal.size})
        self._format.configure()
        if len(expected.scale) not in (1, self.signal.size):
            raise CraniuxError(f"acquisition.scale has {len(expected.scale)} numbers for {self.signal.size} channels.")
        fitting = [size for size in range(1, 1473) if expected.block_size % size == 0]
        fitting = [size for size in fitting if self._format.packet_bytes(size) <= _USUAL_MOST_BYTES]
        self._packet_samples: int = expected.packet_samples or max(fitting, default=1)
        self.packets = self.samples = 0

    def _pieces(self) -> Iterator[Array]:
        size, rows = self._packet_samples, np.empty((0, self.signal.size))
        for turn in self._ring:
            rows = np.concatenate([rows, turn.raw * np.array(self.signal.scale)])
            while len(rows) >= size:
                yield rows[:size]
                rows = rows[size:]
        if len(rows) and not self.expected.packet_samples:
            yield rows

    def send(self, address: str, speed: float) -> None:
        """Each packet leaves when its last sample is due."""
        port, began = self.expected.port, time.monotonic()
        with closing(self._ring), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as link:
            try:
                target = (socket.gethostbyname(address), port)
                for rows in self._pieces():
                    counter = self.packets if self.expected.counter_counts == "packets" else self.samples
                    due = began + (self.samples + len(rows)) / self.signal.rate / speed
                    packet = self._format.make_packet(rows, counter)
                    time.sleep(max(0.0, due - time.monotonic()))
                    link.sendto(packet, target)
                    self.packets, self.samples = self.packets + 1, self.samples + len(rows)
            except OSError as error:
                raise CraniuxError(f"Cannot send to {address}, port {port} ({error}). Check the address.") from error
