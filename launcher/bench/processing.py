"""Processing time, from samples in hand to feedback back, beside the floor and ezmsg."""

import importlib.util
import math
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import numpy as np

from craniux import Array
from craniux.measuring import Measurement, Target

from .loads import Craniux, Load, Turn, intracortical_load, paper_load
from .rivals import Ezmsg, Floor, Rival

PAPER_CHANNELS, PAPER_BLOCKS = (16, 32, 64), 5000
_METHOD = (
    "Craniux runs as any session does: paced and recorded, with its shortcut between the roles of one Linux host. The "
    "floor is the kernel alone, and then an empty three-process ZeroMQ ring with the same payload and pacing and with "
    "Craniux's encryption. ezmsg runs the same engine classes in three processes over shared memory, with no "
    "recording, encryption or checks. They take turns."
)

Contenders = dict[str, Craniux | Rival]


@contextmanager
def contenders(load: Load, folder: Path) -> Iterator[Contenders]:
    with ExitStack() as cleanup:
        found: Contenders = {"floor": cleanup.enter_context(closing(Floor()))}
        if importlib.util.find_spec("ezmsg"):
            found["ezmsg"] = cleanup.enter_context(closing(Ezmsg()))
        yield {"craniux": cleanup.enter_context(closing(Craniux(load, folder))), **found}


def compete(everyone: Contenders, load: Load, blocks: int, turn_blocks: int) -> dict[str, Turn]:
    for contender in everyone.values():
        contender.prepare(load)
    return take_turns(everyone, blocks, turn_blocks)


def take_turns(everyone: Contenders, blocks: int, turn_blocks: int) -> dict[str, Turn]:
    """Each contender's turns, joined. Who goes first changes from round to round."""
    turns: dict[str, list[Turn]] = {name: [] for name in everyone}
    names, rounds = list(everyone), math.ceil(blocks / turn_blocks)
    for number in range(rounds):
        for name in [*names[number % len(names) :], *names[: number % len(names)]]:
            turns[name].append(everyone[name].take_turn(math.ceil(blocks / rounds)))
    return {
        name: Turn(
            # Craniux is stopped from outside, and so does a few blocks more.
            np.concatenate([turn.times[: math.ceil(blocks / rounds)] for turn in taken]),
            {part: np.concatenate([turn.parts[part] for turn in taken]) for part in taken[0].parts},
            sum(turn.lost_samples for turn in taken),
            sum(turn.stale_blocks for turn in taken),
        )
        for name, taken in turns.items()
    }


def median(times: Array) -> float:
    return float(np.median(times))


def breakdown(turns: dict[str, Turn], label: str) -> dict[str, float | str]:
    return {
        f"{label}, {name}: {part} (median ms)": median(times)
        for name, turn in turns.items()
        for part, times in turn.parts.items()
    }


def _compared(results: dict[int, dict[str, Turn]]) -> Measurement:
    times = {
        f"{channels} channels, {name}": turn.times
        for channels, turns in results.items()
        for name, turn in turns.items()
    }
    measurement = Measurement(f"{paper_load.__doc__} {_METHOD}", times, paper_load(64).deadline_ms)
    if "ezmsg" not in results[64]:
        measurement.figures["ezmsg"] = 'not installed: pip install ".[bench]"'
    return measurement


def processing(folder: Path, full: bool) -> Measurement:
    """The paper's first test, at 16, 32 and 64 channels."""
    blocks = dict.fromkeys(PAPER_CHANNELS, PAPER_BLOCKS) if full else {16: 30, 32: 30, 64: 150}
    load, turn_blocks = paper_load(64), 250 if full else 50
    with contenders(load, folder) as everyone, closing(Craniux(load, folder / "plain", shortcut=False)) as plain:
        results = {count: compete(everyone, paper_load(count), blocks[count], turn_blocks) for count in (16, 32)}
        results[64] = compete({**everyone, "craniux over ZeroMQ alone": plain}, load, blocks[64], turn_blocks)
    measurement = _compared(results)
    ours, floor, peer = (results[64].get(name) for name in ("craniux", "floor", "ezmsg"))
    assert ours and floor and measurement.deadline_ms
    measurement.figures.update(breakdown(results[64], "64 channels"))
    missed, floor_missed = (int((turn.times > measurement.deadline_ms).sum()) for turn in (ours, floor))
    measurement.targets = [
        Target("64 channels, median / the floor's", median(ours.times) / median(floor.times), 1.5),
        Target("64 channels, missed deadlines beyond the floor's", missed - floor_missed, 0),
    ]
    if peer:
        tails = [float(np.percentile(turn.times, 99)) for turn in (ours, peer)]
        measurement.targets += [
            Target("64 channels, median / ezmsg's", median(ours.times) / median(peer.times), 0.75),
            Target("64 channels, 99th percentile / ezmsg's", tails[0] / tails[1], 1),
        ]
    return measurement


def growth(folder: Path, full: bool) -> Measurement:
    """Processing time from 64 to 4096 channels."""
    with contenders(paper_load(64), folder) as everyone:
        results = {
            count: compete(everyone, paper_load(count), 450 if full else 20, 150) for count in (64, 256, 1024, 4096)
        }
    measurement = _compared(results)
    ours = {channels: turns["craniux"] for channels, turns in results.items()}
    assert measurement.deadline_ms
    measurement.figures.update(breakdown(results[4096], "4096 channels"))
    measurement.targets = [
        Target("1024 channels, median / that at 64", median(ours[1024].times) / median(ours[64].times), 16),
        Target(
            "4096 channels, 99th percentile (ms)", float(np.percentile(ours[4096].times, 99)), measurement.deadline_ms
        ),
        Target("4096 channels, blocks that fell behind and were stale", ours[4096].stale_blocks, 0),
    ]
    return measurement


def intracortical(folder: Path, full: bool) -> Measurement:
    """1024 channels at 30 kHz in 1 ms blocks, with the raw data recorded."""
    load, blocks = intracortical_load(), 60_000 if full else 2000
    with contenders(load, folder) as everyone:
        # One unbroken turn each, since the question is whether the recorder keeps up.
        turns = compete(everyone, load, blocks, blocks)
    ours = turns["craniux"]
    return Measurement(
        f"{intracortical_load.__doc__} {_METHOD}",
        {name: turn.times for name, turn in turns.items()},
        load.deadline_ms,
        breakdown(turns, "1024 channels"),
        [
            Target(
                "seconds recorded without a break",
                len(ours.times) * load.block_seconds,
                blocks * load.block_seconds,
                at_least=True,
            ),
            Target("lost samples", ours.lost_samples, 0),
            Target("blocks that fell behind and were stale", ours.stale_blocks, 0),
            Target("median / the floor's", median(ours.times) / median(turns["floor"].times), 2),
        ],
    )
