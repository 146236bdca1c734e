"""Blocks of 1 ms at 30 kHz, where the tail matters more than the median."""

import os
import shutil
from contextlib import ExitStack, closing
from pathlib import Path

from craniux import CraniuxError
from craniux.measuring import Measurement, Target
from craniux.schema import Realtime
from craniux.transport.realtime import try_out

from .contest import METHOD, Contenders, breakdown, compete, contenders, late_share
from .loads import Craniux, intracortical_load
from .rivals import Floor

_LADDER = (256, 512, 1024, 1536, 2048, 3072, 4096, 6144, 8192, 16384)
# A sample is in the journal and in the run file, with the counts beside it.
_BYTES_A_CHANNEL_SECOND = 2 * (60_000 + 8000)


def intracortical(folder: Path, full: bool) -> Measurement:
    """1024 channels at 30 kHz in 1 ms blocks, with the raw data recorded."""
    load, blocks = intracortical_load(), 60_000 if full else 2000
    with contenders(load, folder) as everyone:
        everyone.pop("timeflux", None)
        # One unbroken turn each, since the question is whether the recorder keeps up.
        turns = compete(everyone, load, blocks, blocks)
    ours = turns["craniux"]
    return Measurement(
        f"{intracortical_load.__doc__} {METHOD}",
        {name: turn.times for name, turn in turns.items()},
        load.deadline_ms,
        breakdown(turns, "1024 channels"),
        [
            Target("seconds recorded without a break", len(ours.times) / 1000, blocks / 1000, at_least=True),
            Target("lost samples", ours.lost_samples, 0),
            Target("blocks that fell behind and were stale", ours.stale_blocks, 0),
            Target("late blocks (%), against the floor's", late_share(ours, load), late_share(turns["floor"], load)),
        ],
    )


def realtime(folder: Path, full: bool) -> Measurement:
    """What each part of the real-time mode does for blocks of 1 ms."""
    load, blocks, last_core = intracortical_load(), 20_000 if full else 2000, (os.cpu_count() or 1) - 1
    modes = {
        "craniux": Realtime(),
        "priority": Realtime(priority=True),
        "priority and locked memory": Realtime(priority=True, lock_memory=True),
        "priority, locked memory and one core": Realtime(priority=True, lock_memory=True, cores=[last_core]),
        "spinning on one core": Realtime(spin=True, cores=[last_core]),
    }
    measurement = Measurement(f"{intracortical_load.__doc__} {METHOD}", deadline_ms=load.deadline_ms)
    with ExitStack() as cleanup:
        everyone: Contenders = {"floor": cleanup.enter_context(closing(Floor()))}
        for number, (name, mode) in enumerate(modes.items()):
            if refused := try_out(mode):
                measurement.figures[name] = f"Not run. {refused[0]}"
                continue
            changes = {f"realtime.{key}": value for key, value in mode.model_dump().items()}
            everyone[name] = cleanup.enter_context(closing(Craniux(load, folder / str(number), changes)))
        if "priority" in everyone:
            everyone["floor with priority"] = cleanup.enter_context(closing(Floor(priority=True)))
        turns = compete(everyone, load, blocks, 5000)
    measurement.times = {name: turn.times for name, turn in turns.items()}
    late = {name: late_share(turn, load) for name, turn in turns.items()}
    measurement.figures |= {f"{name}: late blocks (%)": share for name, share in late.items()}
    if "priority" in late:
        measurement.targets.append(
            Target("priority: late blocks (%), against the floor's", late["priority"], late["floor"])
        )
    return measurement


def capacity(folder: Path, full: bool) -> Measurement:
    """The most channels at 30 kHz that this machine decodes in 1 ms blocks and records."""
    seconds, held = 60 if full else 3, 0
    measurement = Measurement(
        f"As `intracortical`, with more and more channels, for {seconds} s each. A count holds if the session never "
        "suspends, no sample is lost, and no block falls so far behind as to be stale.",
        deadline_ms=1.0,
    )
    for channels in _LADDER[2 * full :]:
        load = intracortical_load(channels)
        if shutil.disk_usage(folder).free < 1.2 * _BYTES_A_CHANNEL_SECOND * channels * seconds:
            measurement.figures[f"{channels} channels"] = "not tried, for lack of room on the disk"
            break
        try:
            with closing(Craniux(load, folder / str(channels))) as ours:
                turn = ours.take_turn(1000 * seconds)
        except CraniuxError as error:
            measurement.figures[f"{channels} channels"] = f"{error!s:.200}"
            break
        measurement.times[f"{channels} channels"] = turn.times
        if turn.stale_blocks or turn.lost_samples or len(turn.times) < 1000 * seconds:
            measurement.figures[f"{channels} channels"] = f"{turn.stale_blocks} of {len(turn.times)} blocks were stale"
            break
        held = channels
    measurement.targets.append(Target(f"most channels that held for {seconds} s", held, 1024, at_least=True))
    return measurement
