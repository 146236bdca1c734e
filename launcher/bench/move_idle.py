"""The three move/idle pipelines."""

from pathlib import Path

import numpy as np

import craniux
from craniux.measuring import Measurement, Target, loop_times, trained

_PRESETS = ("move-idle", "move-idle-cpca", "move-idle-best")
_SHORT_TRAINING = {"protocol": "training,fitting", "protocol.training.trials": 10, "processing.gate": 0}
_STEP_SECONDS, _SKIP_SECONDS = 0.25, 1.0


def move_idle(folder: Path, full: bool) -> Measurement:
    """Each move/idle pipeline with a trained decoder, against a tenth of its block."""
    measurement = Measurement(
        "Each preset runs paced and recorded, with a decoder trained on its simulated subject. Only every second block "
        "completes a window and is decoded, so the target is held against those alone."
    )
    for preset in _PRESETS:
        (own := folder / preset).mkdir()
        changes = {"protocol": "none", **trained(preset, _SHORT_TRAINING, own)}
        outcome = craniux.run_session(preset, changes, out=own, seconds=60 if full else 3.5, seed=1)
        with craniux.open_run(outcome.runs[0]) as run:
            timing, block_ms = run.timing, 1000 * run.timing["samples"][0] / run.rate
            decoded = (timing["sample"] + timing["samples"]) % round(_STEP_SECONDS * run.rate) == 0
            decoded &= (timing["done_ns"] >= 0) & (timing["sample"] >= _SKIP_SECONDS * run.rate)
            times = (timing["done_ns"] - timing["arrived_ns"])[decoded] / 1e6
            measurement.times[f"{preset}, all blocks"] = loop_times(run, _SKIP_SECONDS)
        measurement.times[f"{preset}, decoded blocks"], measurement.deadline_ms = times, float(block_ms)
        measurement.targets.append(
            Target(f"{preset}: median decoded block (ms)", float(np.median(times)), block_ms / 10)
        )
    return measurement
