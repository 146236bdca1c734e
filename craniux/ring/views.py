"""What windows are sent. It costs nothing while none is open, and a slow window loses views, not the ring time."""

import math
import time
from typing import Any

import numpy as np
import zmq

from craniux import wire
from craniux.engine.block import Array, Block
from craniux.engine.step import Stepper
from craniux.messages.views import SCENE, VIEW, View
from craniux.transport.network import Network

_SHORTEST_INTERVAL = 1 / 70
_EVERYTHING_INTERVAL = 1.0
# Raw samples beyond this many values a second are thinned for the windows.
_MAX_RAW_VALUES = 1_500_000


class ViewPublisher:
    """Publishes a role's newest outputs, and an application's scene."""

    def __init__(self, network: Network) -> None:
        self._socket, self.port = network.listen(zmq.XPUB, sndhwm=8, xpub_verbose=1)
        self.topics: set[bytes] = set()
        self._newest: dict[str, Any] = {}
        self._fresh: set[str] = set()
        self._raw: list[Array] = []
        self._raw_start = 0
        self._due = self._everything_due = 0.0

    def service(self) -> None:
        while self._socket.poll(0):
            message = self._socket.recv()
            if message[:1] == b"\1":
                self.topics.add(message[1:2])
                self._everything_due = 0.0
            else:
                self.topics.discard(message[1:2])

    def reset(self) -> None:
        self._newest, self._fresh, self._raw = {}, set(), []

    def publish(self, block: Block, stepper: Stepper, raw: Array | None = None) -> None:
        self._newest.update(stepper.produced)
        if not self.topics:
            self._raw = []
            return
        fresh = {name: rows[-1] for name, rows in stepper.stage_rows.items() if len(rows)}
        self._newest.update(fresh)
        self._fresh.update(fresh, stepper.produced)
        step = 1
        if raw is not None and VIEW in self.topics:
            step = math.ceil(block.rate * raw.shape[1] / _MAX_RAW_VALUES)
            skip = -block.sample % step
            if not self._raw:
                self._raw_start = block.sample + skip
            self._raw.append(raw[skip::step])
        now = time.monotonic()
        if now < self._due:
            return
        self._due = now + _SHORTEST_INTERVAL
        common = View(block=block.index, time=block.time + block.seconds, invalid=block.invalid)
        if SCENE in self.topics and stepper.chain.role == "application":
            self._socket.send(SCENE + wire.pack(common | {"shapes": stepper.chain.engine.scene()}))
        if VIEW in self.topics:
            if now >= self._everything_due:
                # An output that is seldom set must reach a window that opened late or dropped a view.
                self._everything_due, self._fresh = now + _EVERYTHING_INTERVAL, set(self._newest)
            view: View = {
                **common,
                "bad_channels": block.bad_channels,
                "verdicts": block.verdicts,
                "values": {name: self._newest[name] for name in self._fresh},
            }
            if self._raw:
                view |= {"raw": np.concatenate(self._raw), "raw_sample": self._raw_start, "raw_step": step}
            self._socket.send(VIEW + wire.pack(view))
        self._fresh, self._raw = set(), []
