"""What windows are sent. It costs nothing while none is open, and a slow window loses views, not the ring time."""

import math
import textwrap
import time
from collections import defaultdict, deque
from collections.abc import Callable
from typing import Any

import numpy as np
import zmq

from craniux import scene, wire
from craniux.engine.block import Array, Block
from craniux.engine.step import Stepper
from craniux.messages.views import SCENE, VIEW, Electrodes, Rows, View
from craniux.transport.network import Network

_SHORTEST_INTERVAL = 1 / 70
_EVERYTHING_INTERVAL, _ELECTRODES_INTERVAL = 1.0, 0.25
# A signal is thinned for the windows beyond this many values a second.
_MAX_VALUES = 1_500_000
_MOST_MARKERS = 200
_NOTICE_COLUMNS, _NOTICE_LINE = 36, 0.15


def notice_shapes(notice: str) -> list[scene.Shape]:
    """Text in the middle of the display, in lines that fit a square one."""
    lines = [line for paragraph in notice.splitlines() for line in textwrap.wrap(paragraph, _NOTICE_COLUMNS) or [""]]
    step = min(_NOTICE_LINE, 1.9 / max(1, len(lines)))
    return [scene.text((0, step * ((len(lines) - 1) / 2 - row)), line, 0.65 * step) for row, line in enumerate(lines)]


class _GatheredRows:
    """A signal's rows since the last view."""

    def __init__(self) -> None:
        self._pieces: list[Array] = []
        self._first = self._step = self.end = 0

    def add(self, rows: Array, first: int, rate: float) -> None:
        self._step = math.ceil(rate * rows.shape[1] / _MAX_VALUES)
        skip, self.end = -first % self._step, first + len(rows)
        if not self._pieces:
            self._first = first + skip
        self._pieces.append(rows[skip :: self._step].copy())

    def take(self) -> Rows | None:
        pieces, self._pieces = self._pieces, []
        return Rows(rows=np.concatenate(pieces), first=self._first, step=self._step) if pieces else None


class ViewMaker:
    """Gathers what a role's blocks bring, until a view is taken. Acquisition gives it `read_electrodes`."""

    def __init__(self) -> None:
        self.read_electrodes: Callable[[], Electrodes] | None = None
        self._everything_due = self._electrodes_due = 0.0
        self.newest: dict[str, Any] = {}
        self._fresh: set[str] = set()
        self.drop_rows()

    def drop_rows(self) -> None:
        self._raw, self._stages = _GatheredRows(), defaultdict[str, _GatheredRows](_GatheredRows)
        self._markers: deque[tuple[int, str]] = deque(maxlen=_MOST_MARKERS)

    def repeat_everything(self) -> None:
        self._everything_due = self._electrodes_due = 0.0

    def add_marker(self, sample: int, label: object) -> None:
        self._markers.append((int(sample), f"{label!s:.40}"))

    def add_raw(self, block: Block, raw: Array) -> None:
        self._raw.add(raw, block.sample, block.rate)
        for marker in block.markers:
            if marker.kind != "missed":
                self.add_marker(marker.sample, marker.label)

    def add_outputs(self, stepper: Stepper) -> None:
        self.newest.update(stepper.produced)
        self._fresh.update(stepper.produced)
        for name, rows in stepper.stage_rows.items():
            if len(rows):
                self.newest[name] = rows[-1]
                self._fresh.add(name)
                if rows.ndim == 2 and (signal := stepper.chain.slots[name].output_signal):
                    self._stages[name].add(rows, self._stages[name].end, signal.rate)

    def take(self, block: Block, now: float, preview: bool = False) -> View:
        if now >= self._everything_due and not preview:
            # An output that is seldom set must reach a window that opened late or dropped a view.
            self._everything_due, self._fresh = now + _EVERYTHING_INTERVAL, set(self.newest)
        view = _heading(block)
        view["values"], self._fresh = {name: self.newest[name] for name in self._fresh & self.newest.keys()}, set()
        view["bad_channels"], view["verdicts"], view["preview"] = block.bad_channels, block.verdicts, preview
        view["stages"] = {name: rows for name, each in self._stages.items() if (rows := each.take())}
        if raw := self._raw.take():
            view["raw"], view["raw_sample"], view["raw_step"] = raw["rows"], raw["first"], raw["step"]
            view["markers"] = list(self._markers)
            self._markers.clear()
        if self.read_electrodes and now >= self._electrodes_due:
            self._electrodes_due, view["electrodes"] = now + _ELECTRODES_INTERVAL, self.read_electrodes()
        return view


def _heading(block: Block) -> View:
    return View(block=block.index, time=block.time + block.seconds, invalid=block.invalid)


class ViewPublisher:
    """Publishes a role's views, and an application's scene."""

    def __init__(self, network: Network) -> None:
        self._socket, self.port = network.listen(zmq.XPUB, sndhwm=8, xpub_verbose=1)
        self.topics: set[bytes] = set()
        self.maker = ViewMaker()
        self._due = 0.0

    def service(self) -> None:
        while self._socket.poll(0):
            message = self._socket.recv()
            if message[:1] == b"\1":
                self.topics.add(message[1:2])
                self.maker.repeat_everything()
            else:
                self.topics.discard(message[1:2])
                self.maker.drop_rows()

    def reset(self) -> None:
        self.maker.newest = {}
        self.maker.drop_rows()

    def publish(self, block: Block, stepper: Stepper, raw: Array | None = None) -> None:
        if VIEW in self.topics:
            self.maker.add_outputs(stepper)
            if raw is not None:
                self.maker.add_raw(block, raw)
        else:
            self.maker.newest.update(stepper.produced)
        if not (self.topics and self._is_due()):
            return
        if SCENE in self.topics and stepper.chain.role == "application":
            shapes = notice_shapes(block.envelope.notice) if block.envelope.paused else stepper.chain.engine.scene()
            self._socket.send(SCENE + wire.pack(_heading(block) | {"shapes": shapes}))
        if VIEW in self.topics:
            self._socket.send(VIEW + wire.pack(self.maker.take(block, self._due)))

    def publish_preview(self, block: Block) -> None:
        if VIEW in self.topics:
            self.maker.add_raw(block, block.signal)
            if self._is_due():
                self._socket.send(VIEW + wire.pack(self.maker.take(block, self._due, preview=True)))

    def _is_due(self) -> bool:
        if (now := time.monotonic()) < self._due:
            return False
        self._due = now + _SHORTEST_INTERVAL
        return True
