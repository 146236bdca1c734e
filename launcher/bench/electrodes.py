"""What judging the electrodes adds to the loop."""

from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from craniux.measuring import Measurement, Target

from .contest import take_turns
from .loads import Craniux, intracortical_load, paper_load


def electrodes(folder: Path, full: bool) -> Measurement:
    """Processing time with the judge of electrodes and without it."""
    measurement = Measurement(
        "Two paced and recorded sessions take turns, one of them with acquisition.electrode_kind=none. "
        "The judge decides eight times a second, which a median would miss, so each is the mean of its faster 95%."
    )
    cases = {"64 channels": (paper_load(64), 900, 30), "1024 channels at 30 kHz": (intracortical_load(), 8000, 500)}
    for number, (name, (load, blocks, turn_blocks)) in enumerate(cases.items()):
        bare = replace(load, changes={**load.changes, "acquisition.electrode_kind": "none"})
        blocks *= 4 if full else 1
        with closing(Craniux(load, folder / f"{number}")) as on, closing(Craniux(bare, folder / f"{number}b")) as off:
            on.prepare(load)
            off.prepare(bare)
            turns = take_turns({"judged": on, "not judged": off}, blocks // 2, turn_blocks)
        measurement.times |= {f"{name}, {label}": turn.times for label, turn in turns.items()}
        judged, plain = (np.sort(turn.times)[: len(turn.times) * 19 // 20].mean() for turn in turns.values())
        measurement.targets.append(Target(f"{name}, the judge's share of the loop", float(1 - plain / judged), 0.1))
    return measurement
