"""A peer: Craniux's own source, kernel, decoder and task as three Timeflux graphs, which its broker joins.

The arrays go as a port's metadata, which spares it the data frames. It records, encrypts and checks nothing.
"""

import sys
import time
from typing import Any

import numpy as np
import psutil
from timeflux.core.node import Node
from timeflux.core.scheduler import Scheduler
from timeflux.core.worker import Worker

from craniux import wire
from craniux.transport import child

from .work import Work

# A graph cannot wait for a message, only look this often in a second.
_RATE = 5000
_REPEAT_SECONDS = 0.5


class Acquire(Node):
    """It runs in the main process, which has the pipes to the bench."""

    def __init__(self) -> None:
        self._requests, self._answers = _PIPES
        self._request: dict[str, Any] = {}
        self._times: list[int] = []
        self._feedback: dict[str, Any] = {}
        self._began, self._repeat_at = 0, 0.0

    def update(self) -> None:
        if "session" in self._request:
            if self.i.meta.get("load") != self._request:
                # A subscriber misses what was published before it had joined.
                if time.monotonic() > self._repeat_at:
                    self.o.meta, self._repeat_at = {"load": self._request}, time.monotonic() + _REPEAT_SECONDS
                return
        elif self._began:
            if "block" not in self.i.meta:
                return
            self._times.append(time.perf_counter_ns() - self._began)
            self._began, self._feedback = 0, self.i.meta["block"]
        if len(self._times) == self._request.get("blocks", 0):
            self._take_request()
            return
        block = self._work.next_block()
        self._began = time.perf_counter_ns()
        self.o.meta = {"block": (block.index, block.samples, block.rate, self._work.features(block), self._feedback)}

    def _take_request(self) -> None:
        if self._request:
            wire.write_frame(self._answers, wire.pack({"loop": np.array(self._times) / 1e6}))
        if not (frame := wire.read_frame(self._requests)):
            raise SystemExit
        self._request, self._times = wire.unpack(frame), []
        if "session" in self._request:
            self._work = Work(**self._request)
        self._work.begin_turn()


class Relay(Node):
    def __init__(self, step: str) -> None:
        self._step, self._load = step, None

    def update(self) -> None:
        if load := self.i.meta.get("load"):
            if load != self._load:
                self._work, self._load = Work(**load), load
            self.o.meta = {"load": load}
        if "block" in self.i.meta:
            self.o.meta = {**self.o.meta, "block": getattr(self._work, self._step)(*self.i.meta["block"])}


def _node(name: str, module: str, kind: str, **parameters: Any) -> dict[str, Any]:
    return {"id": name, "module": module, "class": kind, "params": parameters}


def _graph(taken: str, given: str, kind: str, **parameters: Any) -> dict[str, Any]:
    nodes = [
        _node("in", "timeflux.nodes.zmq", "Sub", topics=[taken], address=_FROM_BROKER),
        _node("work", __name__, kind, **parameters),
        _node("out", "timeflux.nodes.zmq", "Pub", topic=given, address=_TO_BROKER),
    ]
    edges = [{"source": f"in:{taken}", "target": "work"}, {"source": "work", "target": "out"}]
    return {"id": given, "nodes": nodes, "edges": edges, "rate": _RATE}


if __name__ == "__main__":
    _PIPES = child.take_pipes()
    # Its messages are pickles, so its sockets are in a folder of this user's alone.
    _TO_BROKER, _FROM_BROKER = (f"ipc://{sys.argv[1]}/{name}" for name in ("in", "out"))
    broker = _node("broker", "timeflux.nodes.zmq", "Broker", address_in=_TO_BROKER, address_out=_FROM_BROKER)
    for graph in (
        {"id": "broker", "nodes": [broker], "edges": [], "rate": 0},
        _graph("features", "control", "Relay", step="decode"),
        _graph("control", "feedback", "Relay", step="apply"),
    ):
        Worker(graph).run()
    try:
        Scheduler(*Worker(_graph("feedback", "features", "Acquire")).load(), _RATE).run()
    finally:
        for process in psutil.Process().children():
            process.kill()
