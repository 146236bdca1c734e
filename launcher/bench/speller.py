"""The P300 speller's cases."""

import os
import time
from itertools import pairwise
from pathlib import Path
from unittest.mock import patch

import numpy as np
from threadpoolctl import threadpool_limits

from craniux import CraniuxError, open_run, run_session
from craniux.engine.block import Block
from craniux.engine.roles import Processing
from craniux.measuring import Measurement, Target, trained
from craniux.offline.local_ring import LocalRing
from craniux.session.files import load_session

_QUICK_TRAINING = {
    "protocol": "rest,calibration",
    "processing.rest_seconds": 5,
    "processing.minimum_auc": 0,
    "application.calibration_cues": 2,
}
_FLASH_FRAMES, _GAP_FRAMES, _FRAME_RATE = 5, 6, 60


def _times_of_blocks_with_an_epoch(ring: LocalRing) -> list[float]:
    decoder: Processing = ring.chains["processing"].engine
    process, times = decoder.process, []

    def timed(block: Block) -> None:
        began = time.perf_counter()
        process(block)
        times.append(1e3 * (time.perf_counter() - began))

    with patch.object(decoder, "process", timed):
        return [times[-1] for turn in ring if "processing.epochs" in turn.outputs]


def epoch(folder: Path, full: bool) -> Measurement:
    """The speller's decoder on one epoch of 14 channels: cutting it, the potato and the classifier."""
    times, tenth_ms = {}, 0.0
    with threadpool_limits(1):
        for method in ("riemann", "svm"):
            keys = trained("p300-speller", {**_QUICK_TRAINING, "processing.method": method}, folder)
            session = load_session("p300-speller", {**keys, "protocol": "none", "acquisition.attending": False})
            ring = LocalRing(session, seconds=300 if full else 40)
            times[method] = np.array(_times_of_blocks_with_an_epoch(ring))
            tenth_ms = 100 * ring.producer.signal.block_seconds
    return Measurement(
        "The decoder's whole work in each block that finishes an epoch, in one process, on the preset's simulator.",
        times,
        deadline_ms=10 * tenth_ms,
        targets=[
            Target(f"{method}: 95th percentile, ms, against a tenth of a block", np.percentile(each, 95), tenth_ms)
            for method, each in times.items()
        ],
    )


def onsets(folder: Path, full: bool) -> Measurement:
    """Jitter of the speller's flashes on the Qt display, as their onsets are recorded."""
    changes = {
        "protocol": "calibration",
        "companions.display.sound": False,
        "application.intervals": "fixed",
        "application.repetitions": 100,
        "application.pause_seconds": 1,
        "application.flash_seconds": _FLASH_FRAMES / _FRAME_RATE,
        "application.gap_seconds": _GAP_FRAMES / _FRAME_RATE,
        # A fine grid of samples, so that it adds little jitter of its own.
        "acquisition.rate": 2048,
        "acquisition.block_size": 128,
    }
    # A bench must not flash at whoever runs it, unless they name a platform.
    platform = os.environ.get("QT_QPA_PLATFORM", "offscreen")
    with patch.dict(os.environ, QT_QPA_PLATFORM=platform):
        outcome = run_session("p300-speller", changes, out=folder, seconds=60 if full else 10, seed=1)
    with open_run(outcome.runs[0]) as run:
        flashes, rate = run.events("stimulus", "missed"), run.rate
    intervals = [
        (second.sample - first.sample) / rate
        for first, second in pairwise(flashes)
        if first.kind == second.kind == "stimulus" and first.data["selection"] == second.data["selection"]
    ]
    if not intervals:
        raise CraniuxError("The display showed no two flashes in a row. Run this on a quiet machine.")
    errors = 1e3 * (np.array(intervals) - (_FLASH_FRAMES + _GAP_FRAMES) / _FRAME_RATE)
    return Measurement(
        f"The interval between recorded onsets against the planned one, on Qt's '{platform}' platform. It ends "
        "where the display reports a frame; only a photodiode measures the light.",
        {"interval error": np.abs(errors)},
        deadline_ms=1e3 / _FRAME_RATE / 2,
        figures={
            "onset jitter, SD in ms": float(errors.std() / np.sqrt(2)),
            "flashes": len(flashes),
            "late flashes": outcome.results["late_flashes"],
            "missed flashes": outcome.results["missed_flashes"],
        },
    )
