"""A load's own source, stage, decoder and task, bare: what the floor and the peers run. Nothing is checked or kept."""

import time
from typing import Any

from craniux import Array, Block
from craniux.engine.framework_side import framework_side
from craniux.offline.local_ring import LocalRing
from craniux.session.files import load_session


class Work:
    def __init__(self, session: str, changes: dict[str, Any]) -> None:
        self._ring = LocalRing(load_session(session, changes), seed=1)
        self._stage = self._ring.chains["acquisition"].of_kind("stage")[0].component
        self._due = 0.0

    def begin_turn(self) -> None:
        self._due = time.perf_counter()

    def seconds_to_next_block(self) -> float:
        return self._due + self._ring.producer.signal.block_seconds - time.perf_counter()

    def next_block(self) -> Block:
        """Sleeps until it is due. The time of a block starts when this returns."""
        producer = self._ring.producer
        self._due += producer.signal.block_seconds
        time.sleep(max(0.0, self._due - time.perf_counter()))
        block = producer.read()
        assert block is not None
        producer.commit(block)
        self._ring.chains["acquisition"].inputs.clear()
        return block

    def features(self, block: Block) -> Array:
        block.signal = block.signal.astype(float)
        rows: Array = self._stage.process(block)
        return rows

    def decode(self, index: int, samples: int, rate: float, rows: Array, feedback: dict[str, Any]) -> tuple[Any, ...]:
        chain, block = (
            self._ring.chains["processing"],
            Block(rows, index, samples=samples, rate=rate, feedback=feedback),
        )
        block.features = rows[-1].ravel() if len(rows) else chain.held
        chain.engine.process(block)
        return index, samples, rate, chain.engine.control

    def apply(self, index: int, samples: int, rate: float, control: Array) -> dict[str, Any]:
        task = self._ring.chains["application"].engine
        task.process(Block(index=index, samples=samples, rate=rate, values={"control": control}))
        return framework_side(task).take_produced()
