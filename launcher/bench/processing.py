"""Processing time at the paper's load, from samples in hand to feedback back, beside the floor and the peers."""

from contextlib import closing
from pathlib import Path

import numpy as np

from craniux.measuring import Measurement, Target
from craniux.transport.network import LOOPBACK

from .contest import METHOD, OTHER_VERSION, PEERS, breakdown, compete, contenders, late_share, median, ratio
from .loads import Craniux, Turn, paper_load
from .rivals import Floor

PAPER_CHANNELS, PAPER_BLOCKS = (16, 32, 64), 5000
_MOST_CHANNELS = 10_000
_AR_STAGE = "acquisition.ar-spectrum"


def _compared(results: dict[int, dict[str, Turn]]) -> Measurement:
    times = {
        f"{channels} channels, {name}": turn.times
        for channels, turns in results.items()
        for name, turn in turns.items()
    }
    measurement = Measurement(f"{paper_load.__doc__} {METHOD}", times, paper_load(64).deadline_ms)
    for name in PEERS.keys() - results[64].keys():
        measurement.figures[name] = "not installed; docs/performance.md says how"
    return measurement


def _against(turns: dict[str, Turn], channels: int, limits: dict[str, float], ours: str = "craniux") -> list[Target]:
    """For each of these rivals that took part, the most that our median may be of theirs."""
    return [
        Target(f"{channels} channels, {ours} / {name}", ratio(turns, ours, name), limit)
        for name, limit in limits.items()
        if name in turns
    ]


def processing(folder: Path, full: bool, against: str = "") -> Measurement:
    """The paper's first test, at 16, 32 and 64 channels. It takes --against."""
    blocks = dict.fromkeys(PAPER_CHANNELS, PAPER_BLOCKS) if full else {16: 30, 32: 30, 64: 120}
    load, turn_blocks, rivals_share = paper_load(64), 250 if full else 40, 0.2 if full else 1.0
    with (
        contenders(load, folder, against) as everyone,
        closing(Craniux(load, folder / "tcp", {"network.shortcut": False})) as over_tcp,
        closing(Floor((LOOPBACK,) * 3)) as tcp_floor,
    ):
        few = {name: each for name, each in everyone.items() if name in ("craniux", "floor", "ezmsg")}
        results = {each: compete(few, paper_load(each), blocks[each], turn_blocks, rivals_share) for each in (16, 32)}
        everyone |= {"craniux over TCP": over_tcp, "floor over TCP": tcp_floor}
        results[64] = turns = compete(everyone, load, blocks[64], turn_blocks, rivals_share)
    measurement = _compared(results)
    measurement.figures |= {
        "64 channels, craniux / floor": ratio(turns, "craniux", "floor"),
        "64 channels, craniux / floor, over TCP": ratio(turns, "craniux over TCP", "floor over TCP"),
        **breakdown(turns, "64 channels"),
    }
    late, floor_late = (late_share(turns[name], load) for name in ("craniux", "floor"))
    measurement.targets = [
        *_against(turns, 64, {"ezmsg": 0.5, OTHER_VERSION: 0.6}),
        *_against(turns, 64, {"ezmsg": 0.65}, "craniux over TCP"),
        Target("64 channels, late blocks (%), against the floor's", late, floor_late),
    ]
    if "ezmsg" in turns:
        tails = [float(np.percentile(turns[name].times, 99)) for name in ("craniux", "ezmsg")]
        measurement.targets.append(Target("64 channels, 99th percentile / ezmsg's", tails[0] / tails[1], 1))
    return measurement


def growth(folder: Path, full: bool, against: str = "") -> Measurement:
    """Processing time from 64 to 10,000 channels. It takes --against."""
    blocks, sizes = 300 if full else 20, (64, 256, 1024, 4096)
    with contenders(paper_load(64), folder, against) as everyone:
        results = {count: compete(everyone, paper_load(count), blocks, 75) for count in sizes}
        # In one turn, since the question is whether the recorder keeps up.
        alone = {name: everyone[name] for name in ("craniux", "floor")}
        results[_MOST_CHANNELS] = compete(alone, paper_load(_MOST_CHANNELS), 4 * blocks, 4 * blocks, 0.25)
    measurement, most = _compared(results), results[_MOST_CHANNELS]["craniux"]
    assert measurement.deadline_ms
    for count in (4096, _MOST_CHANNELS):
        measurement.figures |= breakdown(results[count], f"{count} channels")
    for count in sizes[1:]:
        limits = {"ezmsg": 0.85} | ({OTHER_VERSION: 0.4} if count == sizes[-1] else {})
        measurement.targets += _against(results[count], count, limits)
    for count in sizes if against else ():
        theirs, ours = (median(results[count][name].parts[_AR_STAGE]) for name in (OTHER_VERSION, "craniux"))
        measurement.targets.append(
            Target(f"{count} channels, AR stage, {OTHER_VERSION} / ours", theirs / ours, 3, True)
        )
    measurement.targets += [
        Target(
            f"{_MOST_CHANNELS} channels, 99th percentile (ms)",
            np.percentile(most.times, 99).item(),
            measurement.deadline_ms,
        ),
        Target(f"{_MOST_CHANNELS} channels, blocks that fell behind and were stale", most.stale_blocks, 0),
    ]
    return measurement
