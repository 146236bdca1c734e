"""The pipeline of the bilateral exoskeleton."""

from pathlib import Path

import numpy as np

import craniux
from craniux.measuring import Measurement, Target, loop_times, trained

_PRESET = "bilateral-exoskeleton"
_SHORT_CALIBRATION = {
    "protocol": "eyes,eye-thresholds,imagery,reference,erd-thresholds",
    "processing.significance": 1,
    "application.short_looks": 3,
    "application.long_looks": 0,
    "application.look_seconds": 2,
    "application.cues": 9,
    "application.cue_seconds": 3,
    "application.cue_interval": [0.5, 0.5],
}


def exoskeleton(folder: Path, full: bool) -> Measurement:
    """The calibrated EEG/EOG pipeline at 1 kHz, against a tenth of its block."""
    changes = {
        "protocol": "practice",
        "protocol.practice.seconds": 60 if full else 6,
        **trained(_PRESET, _SHORT_CALIBRATION, folder),
    }
    outcome = craniux.run_session(_PRESET, changes, out=folder, seed=1)
    with craniux.open_run(outcome.runs[0]) as run:
        times, block_ms = loop_times(run), float(1000 * run.timing["samples"][0] / run.rate)
    return Measurement(
        "The preset runs paced and recorded in free practice, calibrated on its simulated subject. Every block fits "
        "two Burg models of order 100.",
        {_PRESET: times},
        block_ms,
        targets=[Target(f"{_PRESET}: median block (ms)", float(np.median(times)), block_ms / 10)],
    )
