"""The exoskeleton's decoder on real EOG and EEG. With -s, the tests print what they measure."""

import numpy as np
import pytest

import craniux
from craniux import Block, Signal
from craniux.engine.chain import Chain
from craniux.engine.step import Stepper
from craniux.messages.inputs import CallAction
from craniux.offline.local_ring import finish_jobs

CUES = {"left": "look-left", "right": "look-right", "blink": "blink"}
CALIBRATION_TRIALS = 8
BLOCK = 10


class EyeDecoder:
    """The eog stage and the decoder. The trials are separate recordings, so each gets a chain of its own."""

    def __init__(self, rate, vertical):
        self._signal = Signal(("h", "v", "C3", "C4"), rate, BLOCK / rate, source_rate=rate)
        eog = {"horizontal": ["h"], "vertical": ["v"] if vertical else []}
        spectrum = {"order": 2, "low": 6.5, "high": 14.5, "bin_width": 4, "window_seconds": 0.05}
        self._configs = [
            {"id": "", "kind": "processing", "reference": "eeg-eog", "parameters": {"collect": True}},
            {"id": "eog", "kind": "stage", "reference": "eog", "parameters": eog},
            {"id": "ar", "kind": "stage", "reference": "ar-spectrum", "parameters": spectrum},
        ]
        self._chain, self._trial = None, 0

    def looks(self, samples, cue=""):
        """The side of each look that the decoder finds in a trial."""
        before, self._chain, self._trial = self._chain, Chain("processing", self._configs, 0), self._trial + 1
        self._chain.preflight(self._signal)
        decoder, stepper, found = self._chain.engine, Stepper(self._chain), []
        if before:
            decoder.examples, decoder.eyes = before.engine.examples, before.engine.eyes
            decoder.configure()
        rows = np.hstack([samples, np.zeros_like(samples)]).astype(float)
        for start in range(0, len(rows), BLOCK):
            feedback = {"cue": cue, "trial": self._trial}
            stepper.step(Block(rows[start : start + BLOCK], sample=start, rate=self._signal.rate, feedback=feedback))
            found += {-1: ["left"], 0: [], 1: ["right"]}[decoder.control[1]]
        return found

    def calibrate(self):
        self._chain.apply(CallAction("calibrate_eyes"))
        finish_jobs(self._chain)
        return self._chain.engine.eyes


@pytest.mark.parametrize("vertical", [False, True])
def test_real_looks_and_blinks(data, vertical):
    with np.load(data / "eog" / "trials.npz") as file:
        trials = dict(file)
    decoder = EyeDecoder(float(trials["rate"]), vertical)
    for kind, cue in CUES.items():
        for samples in trials[kind][:CALIBRATION_TRIALS]:
            decoder.looks(samples, cue)
    assert decoder.calibrate()["extremes"][0] > 0, "left is positive in this recording"
    found = {kind: [decoder.looks(each) for each in trials[kind][CALIBRATION_TRIALS:]] for kind in (*CUES, "centre")}
    right_side = np.mean([looks[:1] == [side] for side in ("left", "right") for looks in found[side]])
    second_looks = sum(len(looks) > 1 for side in ("left", "right") for looks in found[side])
    blinks, centre = (np.mean([bool(looks) for looks in found[kind]]) for kind in ("blink", "centre"))
    print(f"\n{vertical=}: right side {right_side:.1%}, {second_looks=}, blinks {blinks:.1%}, centre {centre:.1%}")
    assert right_side >= 0.95
    assert second_looks == 0
    assert centre <= 0.1
    assert blinks <= 0.1 if vertical else blinks > 0.8


def test_real_erd_separates_movement_from_rest(data):
    *train, test = (data / "eegmmidb" / f"S004R{run:02}.edf" for run in (3, 7, 11))
    changes = {"acquisition.channels": "F3,T7,C3,P3,Cz,F4,T8,C4,P4"}
    metrics = craniux.evaluate("bilateral-exoskeleton", train, test, changes)
    assert max(metrics["erd_moving"]) < -25 and min(metrics["erd_resting"]) > 0
    assert metrics["balanced_accuracy"] > 0.65


def test_shuffled_labels_are_found_to_separate_nothing(data, caplog):
    recording = data / "eegmmidb" / "S004R03.edf"
    changes = {"acquisition.block_seconds": 0.2}
    craniux.evaluate("bilateral-exoskeleton", recording, recording, changes, shuffle_labels=1)
    assert "does not separate movement from rest" in caplog.text
