"""A quickly calibrated simulated subject, for the tests of the speller and its web pages."""

import json
import tempfile
from functools import cache
from pathlib import Path

from craniux.engines.speller.keyboards import USUAL_ROWS
from craniux.measuring import trained
from craniux.offline.local_ring import LocalRing
from craniux.session.files import load_session

KEEN = {
    "acquisition.p300": 50,
    "acquisition.blinks_per_minute": 0,
    "acquisition.artefacts_per_minute": 0,
    "application.pause_seconds": 0.5,
    "processing.rest_seconds": 6,
}
# Blocks of a quarter of a second, in which a simulation runs several times faster.
LONG_BLOCKS = {"acquisition.block_size": 64}
PAPERS_KEYS = {"application.keyboard": USUAL_ROWS[:6]}


@cache
def _calibration():
    changes = {**KEEN, "protocol": "rest,calibration", "application.calibration_cues": 3, "application.repetitions": 7}
    with tempfile.TemporaryDirectory() as folder:
        return Path(trained("p300-speller", changes | PAPERS_KEYS, Path(folder))["processing.load"]).read_bytes()


def calibrated(changes=None):
    """Keys for a session that starts with writing."""
    Path("decoder.json").write_bytes(_calibration())
    return {**KEEN, "processing.load": "decoder.json", "protocol": "writing", **(changes or {})}


def ring_of(changes, preset="p300-speller", seed=1, seconds=600):
    return LocalRing(load_session(preset, changes), seed, seconds)


def texts_of(turns, kind):
    return [text for turn in turns for each, _, text in turn.events if each == kind]


def trials_of(turns):
    return [json.loads(text) for text in texts_of(turns, "trial")]


def flashes_of(turns):
    return [marker for turn in turns for marker in turn.block.markers if marker.kind == "stimulus"]
