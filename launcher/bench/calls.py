"""Counts what a block costs in Python. On cold caches each call takes a microsecond or more, on any machine."""

import sys
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from types import FrameType
from typing import Any

import numpy as np

from craniux import Block, wire
from craniux.measuring import Measurement, Target
from craniux.messages.blocks import RING_MESSAGES, BlockAnswer, BlockMessage
from craniux.offline.local_ring import LocalRing
from craniux.session.files import load_session

from .loads import paper_load

_MOST_CALLS = {"acquisition": 100, "processing": 60, "application": 70}


class _Counter:
    """An allocation is seen if it is still there at the next call or return, so the count is a lower bound."""

    def __init__(self) -> None:
        self.calls = self.allocations = self._objects = 0

    def __call__(self, frame: FrameType, event: str, argument: object) -> None:
        self.calls += event in ("call", "c_call")
        self.allocations += max(0, sys.getallocatedblocks() - self._objects)
        self._objects = sys.getallocatedblocks()

    def run(self, work: Callable[..., Any], *arguments: Any) -> tuple[Any, tuple[int, int, float]]:
        """The result; and the calls, the allocations and the most kB in use."""
        tracemalloc.start()
        self.calls, self.allocations, self._objects = 0, 0, sys.getallocatedblocks()
        sys.setprofile(self)
        try:
            result = work(*arguments)
        finally:
            sys.setprofile(None)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        return result, (self.calls, self.allocations, peak / 1000)


def calls(folder: Path, full: bool) -> Measurement:
    """The calls and allocations of one block in each role, at 64 channels."""
    load, counter, pack = paper_load(64), _Counter(), wire.PartsEncoder().encode
    ring = LocalRing(load_session(load.session, load.changes), seed=1)

    def acquire(block: Block) -> bytes:
        pack(ring.producer.commit(block))
        return b"".join(pack(ring.steppers["acquisition"].step(block)))

    def relay(role: str, packed: bytes) -> bytes:
        message = RING_MESSAGES.decode(packed)
        assert isinstance(message, BlockMessage)
        return wire.pack(ring.steppers[role].step(Block.from_wire(message)))

    counts: dict[str, list[tuple[int, int, float]]] = {role: [] for role in _MOST_CALLS}
    for _ in range(90):
        message: Any = ring.producer.read()
        for role, taken in counts.items():
            message, count = (
                counter.run(acquire, message) if role == "acquisition" else counter.run(relay, role, message)
            )
            taken.append(count)
        ring.producer.accept(wire.unpack_as(BlockAnswer, message))
    ring.close()
    measurement = Measurement(
        "The paper's load in one process: from a role's message in to its message out, without the sockets. "
        "Medians of 90 blocks. Calls are of Python functions and of built-in ones."
    )
    for role, taken in counts.items():
        made, allocated, kilobytes = np.median(taken, axis=0).tolist()
        measurement.figures |= {f"{role}: allocations": allocated, f"{role}: memory in use (kB)": kilobytes}
        measurement.targets.append(Target(f"{role}: calls", made, _MOST_CALLS[role]))
    return measurement
