"""One process of the floor: an empty ZeroMQ ring with Craniux's payload, pacing and encryption, plus the kernel."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import zmq

from craniux import wire
from craniux.transport import child
from craniux.transport.network import Network, Socket

# About what a control signal or feedback packs to.
_SMALL_MESSAGE = bytes(160)


class _Source:
    """It runs the load's own source, so that the kernel gets the same samples after the same work."""

    def __init__(self, session: str, changes: dict[str, Any]) -> None:
        from craniux.offline.local_ring import LocalRing
        from craniux.session.files import load_session

        self._ring = LocalRing(load_session(session, changes), seed=1)
        self._stage = self._ring.chains["acquisition"].of_kind("stage")[0].component
        self.block_seconds = self._ring.producer.signal.block_seconds

    def next_kernel(self) -> Callable[[], Any]:
        """Make a block, and return the bare numerics for it."""
        block, stage = self._ring.producer.read(), self._stage
        assert block is not None
        self._ring.producer.commit(block)
        self._ring.chains["acquisition"].inputs.clear()
        block.signal = block.signal.astype(float)
        if not hasattr(stage, "window"):
            return lambda: stage.process(block)
        list(stage.window.advance(block.signal))
        return lambda: stage.row()

    def take_turn(self, blocks: int, inbox: Socket, outbox: Socket) -> dict[str, Any]:
        times = np.zeros((2, blocks))
        due = time.perf_counter()
        for number in range(blocks):
            due += self.block_seconds
            time.sleep(max(0.0, due - time.perf_counter()))
            kernel = self.next_kernel()
            began = time.perf_counter_ns()
            features = kernel()
            computed = time.perf_counter_ns()
            outbox.send(features.tobytes() + _SMALL_MESSAGE)
            inbox.recv()
            times[:, number] = computed - began, time.perf_counter_ns() - computed
        return {"loop": times.sum(axis=0) / 1e6, "kernel": times[0] / 1e6, "ring": times[1] / 1e6}


def main() -> None:
    requests, answers = child.take_pipes()

    def next_request(answer: Any) -> Any:
        wire.write_frame(answers, wire.pack(answer))
        return wire.unpack(frame) if (frame := wire.read_frame(requests)) else None

    setup = wire.unpack(wire.read_frame(requests) or b"")
    network = Network(setup["key"], setup["address"])
    inbox, port = network.listen(zmq.PULL)
    wiring = next_request(port)
    outbox = network.connect(zmq.PUSH, tuple(wiring["next"]))
    if not wiring["first"]:
        wire.write_frame(answers, wire.pack(None))
        child.exit_when_closed(requests)
        while True:
            inbox.recv()
            outbox.send(_SMALL_MESSAGE)
    answer = None
    while request := next_request(answer):
        if "session" in request:
            source, answer = _Source(**request), None
        else:
            answer = source.take_turn(request["blocks"], inbox, outbox)


if __name__ == "__main__":
    main()
