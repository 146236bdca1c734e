"""What every engine and stage must do so that restarts and replay work. Tests and `craniux check` run it."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from craniux import wire
from craniux.engine.block import Array, Block
from craniux.engine.chain import Chain
from craniux.engine.signal import Signal
from craniux.engine.slot import Slot
from craniux.engine.step import Stepper
from craniux.errors import CraniuxError
from craniux.offline.local_ring import LocalRing, Turn
from craniux.session.config import SessionConfig


@dataclass
class Timing:
    """The median time of one role's chain for a block, and the length of a block, in seconds."""

    medians: dict[str, float]
    block_seconds: float


class _TimedStepper(Stepper):
    def __init__(self, chain: Chain) -> None:
        super().__init__(chain)
        self.seconds: list[float] = []

    def step(self, block: Block) -> list[Any]:
        began = time.perf_counter()
        fields = super().step(block)
        self.seconds.append(time.perf_counter() - began)
        return fields


def _fingerprints(turns: Iterator[Turn], blocks: int) -> Iterator[dict[str, int]]:
    for turn in islice(turns, blocks):
        values = {"acquisition.raw": turn.raw, "the events": turn.events, **turn.outputs}
        try:
            yield {name: hash(wire.pack(value)) for name, value in values.items()}
        except TypeError as error:
            raise CraniuxError(f"An output cannot be recorded: {error}.") from None


def _compare(expected: list[dict[str, int]], found: list[dict[str, int]], first: int, complaint: str) -> None:
    for index, (ours, theirs) in enumerate(zip([*expected, {}], [*found, {}], strict=False), first):
        if differing := [name for name in {**ours, **theirs} if ours.get(name) != theirs.get(name)]:
            raise CraniuxError(f"{differing[0]} differs at block {index} {complaint}")


def _restore_from_snapshots(ring: LocalRing, seed: int) -> None:
    """Put new chains in place that have only what a run file would hold of the old."""
    for role, old in ring.chains.items():
        saved = wire.unpack(wire.pack({"settings": old.settings(), "state": old.state()}))
        chain = Chain(role, list(saved["settings"].values()), seed + 1)
        chain.preflight(old.input_signal)
        for name, settings in saved["settings"].items():
            chain.slots[name].adopt_models(settings)
        chain.restore(saved["state"])
        chain.events = old.events
        ring.chains[role], ring.steppers[role] = chain, Stepper(chain)
    ring.head.chain.engine.close()
    ring.head.chain = ring.chains["acquisition"]


def check_session(config: SessionConfig, blocks: int = 200, seed: int = 1) -> Timing:
    """The same seed gives the same outputs, also when state is saved and restored on the way."""
    ring = LocalRing(config, seed)
    steppers = {role: _TimedStepper(chain) for role, chain in ring.chains.items()}
    ring.steppers.update(steppers)
    expected = list(_fingerprints(iter(ring), blocks))
    ring.close()
    if not expected:
        raise CraniuxError("The source gave no block.")
    ring = LocalRing(config, seed)
    turns, done = iter(ring), 0
    complaint = "although the seed is the same. Draw random numbers from self.rng, and take the time from the block."
    try:
        for count in (len(expected) // 3, len(expected) // 3, len(expected) - 2 * (len(expected) // 3)):
            _compare(expected[done : done + count], list(_fingerprints(turns, count)), done, complaint)
            done += count
            _restore_from_snapshots(ring, seed)
            complaint = "after state was saved and restored. Keep what changes in attributes that do not start with _."
    finally:
        ring.close()
    medians = {role: float(np.median(stepper.seconds)) for role, stepper in steppers.items()}
    return Timing(medians, ring.head.signal.block_seconds)


def stream_through(config: dict[str, Any], signal: Signal, rows: Array, sizes: Iterator[int]) -> Array:
    """A stage's output for rows that are cut into blocks of these sizes. `config` is that of a `Slot`."""
    slot = Slot("processing", config, 0)
    Chain("processing", [], 0).preflight_slot(slot, signal)
    outputs: list[Array] = []
    start = 0
    while start < len(rows):
        piece = rows[start : start + next(sizes)]
        block = Block(piece.copy(), len(outputs), start, rate=signal.rate)
        outputs.append(np.array(slot.component.process(block)))
        if not np.array_equal(block.signal, piece):
            raise CraniuxError(f"{slot.reference} changed block.signal. Return a new array.")
        start += len(piece)
    return np.concatenate(outputs)


def check_block_sizes(config: dict[str, Any], signal: Signal, rows: Array, seed: int = 1) -> None:
    """A stage's rows do not depend on how its input is cut, into empty blocks too."""
    rng = np.random.default_rng(seed)
    usual = stream_through(config, signal, rows, iter(lambda: signal.block_size, None))
    uneven = stream_through(
        config, signal, rows, iter(lambda: int(rng.choice([0, 1, 2, 7, 3 * signal.block_size + 1])), None)
    )
    tolerance = 1e-9 * float(np.abs(usual).max(initial=0))
    if usual.shape != uneven.shape or not np.allclose(usual, uneven, rtol=1e-9, atol=tolerance):
        raise CraniuxError(
            f"The output of {config['reference']} depends on the size of the blocks. Keep in its state what "
            "it needs of earlier blocks, and allow for a block with no rows."
        )


def check_stages(config: SessionConfig, blocks: int = 60, seed: int = 1) -> None:
    """`check_block_sizes` for each stage of a session, on what the source and the stages before it give."""
    ring = LocalRing(config, seed)
    rows = np.concatenate([turn.raw for turn in islice(ring, blocks)]) * np.array(ring.head.signal.scale)
    ring.close()
    for chain in ring.chains.values():
        for slot in chain.of_kind("stage"):
            signal = slot.component.input_signal
            check_block_sizes(slot.config(), signal, rows, seed)
            rows = stream_through(slot.config(), signal, rows, iter([len(rows)]))
