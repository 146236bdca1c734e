"""Bad electrodes in the cursor presets."""

import numpy as np
import pytest

from craniux.offline.local_ring import LocalRing
from craniux.session.files import load_session
from tests.real_signals import for_seconds, texts


def cursor_ring(preset="center-out", changes=None, seed=1):
    return LocalRing(load_session(preset, changes), seed)


@pytest.mark.parametrize(
    ("fault", "words"), [("ch5:loud", "Too loud: ch5."), ("all:mains", "Mains: ch1"), ("all:mains60", "Mains: ch1")]
)
def test_center_out_goes_on_with_a_noisy_channel_and_with_mains(fault, words):
    ring = cursor_ring(changes={"protocol.control.acquisition.faults": [fault]})
    turns = iter(ring)
    next(turn for turn in turns if ["step", "protocol", "control"] in turn.events)
    assert any(words in text for text in texts(for_seconds(turns, 1)))
    assert not any(turn.invalid for turn in turns) and ring.results()["success_rate"] >= 0.9


def test_center_out_stops_without_a_third_of_its_channels():
    fault = "+".join(f"ch{number}" for number in range(1, 12)) + ":flat"
    ring = cursor_ring(changes={"protocol.control.acquisition.faults": [fault], "protocol.control.trials": 2})
    turns = list(ring)
    assert turns[-1].invalid.startswith("lost electrode ch1,") and ring.results()["success_rate"] == 0


@pytest.mark.parametrize("fault", ["ch1:popping", "ch2:popping", "all:popping"])
def test_pops_fire_no_command(fault):
    def told(changes):
        changes |= {"protocol.control.acquisition.faults": [fault], "protocol.control.acquisition.follow": "target"}
        ring = cursor_ring("threshold-crossing", changes)
        return " ".join(texts(ring)), ring.results()["crossings"]

    warnings, crossings = told({})
    assert crossings == 0 and f"Popping: {fault[:3].replace('all', 'ch1, ch2')}." in warnings
    assert fault.startswith("all") or told({"acquisition.electrode_kind": "none"})[1] > 0


def test_tuning_planted_in_real_ecog_gives_control_and_few_invalid_blocks(data):
    real = {"acquisition.background_file": data / "monkey_ecog/unlabelled.mat", "acquisition.rate": 1000}
    real |= {"acquisition.channels": 64, "acquisition.stages": "common-average,mains-filter,ar-spectrum"}
    tuned, control = (cursor_ring(changes={**real, "acquisition.depth": depth}) for depth in (0.5, 0))
    assert np.mean([bool(turn.invalid) for turn in for_seconds(iter(control), 120)]) < 0.02
    assert tuned.run()["success_rate"] >= 0.9 and control.run()["success_rate"] < 0.3


def test_a_bad_stretch_enters_no_baseline():
    def baseline(faults):
        ring = cursor_ring(changes={"protocol": "baseline", "processing.zscore.baseline_seconds": 20})
        turns = iter(ring)
        for_seconds(turns, 8)
        ring.apply({"acquisition.faults": faults})
        for_seconds(turns, 3)
        ring.apply({"acquisition.faults": []})
        ring.run()
        return ring.chains["processing"].slots["zscore"].component.baseline

    sound, spoilt = baseline([]), baseline(["ch5:loud", "ch6:quiet"])
    for part in ("mean", "sd"):
        assert np.abs(np.log(spoilt[part][4:6, 3:] / sound[part][4:6, 3:])).max() < 0.5
