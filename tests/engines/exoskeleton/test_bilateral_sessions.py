"""The whole preset, on its simulated subject."""

from itertools import islice

import numpy as np
import pytest
import scipy.signal

import craniux
from craniux import CraniuxError
from craniux.offline.contract import check_session
from craniux.offline.local_ring import LocalRing
from craniux.session.files import load_session
from craniux.session.saved import write_settings
from tests.engines.exoskeleton.bilateral_support import CALIBRATION, PRESET, SMALL, small_ring
from tests.support import Datagrams, need_module


@pytest.fixture(scope="module")
def scored():
    ring = small_ring(f"{CALIBRATION},task")
    return ring, list(ring)


@pytest.fixture
def calibrated(scored, tmp_path):
    write_settings(tmp_path / "calibration.json", "processing", scored[0].chains["processing"].settings())
    return {"processing.load": str(tmp_path / "calibration.json")}


def warnings_of(turns):
    return " ".join(text for turn in turns for kind, _, text in turn.events if kind == "warning")


def commands_of(turn):
    return [text for kind, _, text in turn.events if kind == "command"]


def test_the_subject_meets_the_three_criteria(scored):
    results = scored[0].results()
    assert results["time_to_initialize"] < 3 and results["fluent"]
    assert results["balanced_accuracy"] > 0.8 and results["reliable"]
    assert results["time_to_stop"] <= results["longest_time_to_stop"] < 2 and results["safe"]
    assert results["eeg_only_accuracy"] <= results["balanced_accuracy"]
    assert not warnings_of(scored[1])
    sounds = {marker.label for turn in scored[1] for marker in turn.block.markers}
    assert sounds == {"short-look", "long-look"}


def test_a_closing_halts_in_the_block_whose_eye_signal_crosses(scored):
    ring, turns = scored
    left, right = 0.7 * np.array(ring.chains["processing"].engine.eyes["extremes"])
    closing, halts = False, 0
    for turn in turns:
        eye = turn.outputs["processing.eog.eye"][:, 0]
        if closing and (eye.min() <= left or eye.max() >= right):
            assert commands_of(turn) == ["stop"]
            halts += 1
        closing = "close" in commands_of(turn) or (closing and not commands_of(turn))
    assert halts >= 4


def test_the_calibration_follows_the_equations(scored):
    ring, turns = scored
    decoder, step, steps = ring.chains["processing"].engine, "", {}
    for turn in turns:
        step = next((text for kind, _, text in turn.events if kind == "step"), step)
        steps.setdefault(step, []).append(turn.outputs)
    in_bin = np.abs(np.array(decoder.input_signal.frequencies) - decoder.reference["frequency"]) < 1.5
    first, second = (
        np.array([0.5 * each["processing.ar-spectrum"][0, ::-1][:, in_bin].sum(axis=1) for each in steps[name]])
        for name in ("imagery", "feedback")
    )
    # A block's label comes with the next, which is too late for the last of a run.
    first = first[:-1]
    assert abs(decoder.reference["frequency"] - 11) <= 1.5
    assert decoder.reference["values"] == pytest.approx(first.mean(axis=0))
    erd = 100 * (second / first.mean(axis=0) - 1)
    assert np.allclose([each["processing.erd"] for each in steps["feedback"]], erd)
    cues = np.array([each["application.cue"] for each in steps["feedback"]])
    assert decoder.thresholds["active"] == pytest.approx(
        [erd[cues == "move-left", 0].mean(), erd[cues == "move-right", 1].mean()]
    )


@pytest.mark.parametrize("rate", [1000, 250])
def test_the_signal_chain_agrees_with_scipy_and_spectrum(rate):
    arburg = need_module("spectrum").arburg
    turns = list(
        islice(LocalRing(load_session(PRESET, {"acquisition.rate": rate, "acquisition.block_size": rate // 25})), 40)
    )
    names = ("F3", "T7", "C3", "P3", "Cz", "F4", "T8", "C4", "P4", "EOGL", "EOGR")
    raw = dict(zip(names, np.concatenate([turn.raw for turn in turns]).astype(float).T, strict=True))

    def band_passed(samples, band, start):
        b, a = scipy.signal.butter(1, band, "bandpass", fs=rate)
        return scipy.signal.lfilter(b, a, samples[start:], zi=scipy.signal.lfilter_zi(b, a) * samples[:start].mean())[0]

    eye = np.concatenate([turn.outputs["processing.eog.eye"] for turn in turns])[rate // 25 :, 0]
    assert np.allclose(eye, band_passed(raw["EOGR"] - raw["EOGL"], (0.02, 3), rate // 25), atol=1e-4)
    laplacian = raw["C3"] - (raw["F3"] + raw["T7"] + raw["P3"] + raw["Cz"]) / 4
    window = band_passed(laplacian, (1, 30), 1)[-rate // 2 :]
    coefficients, variance, _ = arburg(window - window.mean(), rate // 10)
    _, response = scipy.signal.freqz(1, [1, *coefficients.real], np.arange(9.5005, 12.5, 0.001), fs=rate)
    expected = 3 * np.mean(2 * variance / rate * np.abs(response) ** 2)
    assert 0.5 * turns[-1].outputs["processing.ar-spectrum"][0, 0, 6:12].sum() == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("significance", [0.05, 1])
def test_without_erd_the_session_ends_and_fails_accuracy(significance):
    """At 1, the calibration is taken however poor it is."""
    changes = {"acquisition.depth": 0, "processing.significance": significance, "application.cues": 12}
    ring = small_ring(f"{CALIBRATION},task", {**changes, "application.vetoes": 0})
    assert ("does not separate movement from rest" in warnings_of(ring)) == (significance < 1)
    results = ring.results()
    assert results["balanced_accuracy"] < 0.75 and results["reliable"] is False
    assert results["selection_accuracy"] == 1


@pytest.mark.parametrize(
    ("steps", "changes", "cause"),
    [
        ("imagery,reference", {"application.cues": 8}, "2 trials of 'rest'"),
        ("feedback,erd-thresholds", {"application.cues": 9, "acquisition.depth": 0}, "last good calibration stays"),
        ("eyes,eye-thresholds", {"acquisition.look": 0}, "do not stand out"),
        ("eyes,eye-thresholds", {"application.long_looks": 0}, "2 trials of 'look-left'"),
        ("reference", {}, "There are no examples"),
    ],
)
def test_a_poor_calibration_is_named_and_the_last_good_one_stays(calibrated, steps, changes, cause):
    once = {f"protocol.{steps.rpartition(',')[2]}.on_failure": "continue"}
    ring = small_ring("practice", calibrated)
    before = str(ring.chains["processing"].slots[""].models())
    ring = small_ring(steps, {**calibrated, **changes, **once})
    assert cause in warnings_of(ring)
    assert str(ring.chains["processing"].slots[""].models()) == before


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"acquisition.channels": "F3,T7,C3,P3,Cz,F4,T8,C4"}, "channel 'P4'"),
        ({"processing.eog.vertical": "EOGU,EOGD"}, "channel 'EOGU'"),
        ({"processing.ar-spectrum.window_seconds": 0.1}, "holds an order of at most"),
        ({"processing.frequency_range": "8,20"}, "from 8 to 13 Hz"),
        ({"processing.stages": "laplacian,ar-spectrum"}, "Add an eog stage"),
        ({"application.hand.device": "udp"}, "Call it 'left' or 'right'"),
    ],
)
def test_preflight_names_what_is_wrong(changes, cause):
    with pytest.raises(CraniuxError, match=cause):
        small_ring("none", changes)


def test_a_cap_with_t3_and_t4_is_the_same_montage():
    ring = small_ring("none", {"acquisition.channels": "F3,T3,C3,P3,Cz,F4,T4,C4,P4", "acquisition.flat": "T3"})
    assert list(islice(ring, 10))[-1].outputs["application.invalid"] == "lost electrode T3"


@pytest.mark.parametrize("electrode", ["C4", "P4", "EOGL"])
def test_a_flat_electrode_stops_the_hands_until_it_is_back(calibrated, electrode):
    ring = small_ring("practice", calibrated)
    turns = iter(ring)
    closure = next(turn for turn in turns if "close" in commands_of(turn)).outputs["application.closure"]
    ring.apply({"acquisition.flat": [electrode]})
    assert "open" not in [text for turn in islice(turns, 6) for text in commands_of(turn)]
    lost = list(islice(turns, 30))
    assert {turn.outputs["application.invalid"] for turn in lost} == {f"lost electrode {electrode}"}
    assert len({tuple(turn.outputs["application.closure"]) for turn in lost}) == 1
    assert closure[0] <= lost[-1].outputs["application.closure"][0] < 0.5
    ring.apply({"acquisition.flat": []})
    assert "close" in [text for turn in turns for text in commands_of(turn)]


def test_an_eye_signal_far_beyond_any_look_is_a_lost_electrode(calibrated):
    turns = list(islice(small_ring("practice", {**calibrated, "acquisition.look": 5000}), 30))
    assert any("too large" in turn.outputs["application.invalid"] for turn in turns)
    assert turns[-1].outputs["application.selected"] == -1


@pytest.mark.parametrize(("blink", "peaks"), [(120, [0, 0]), (2000, [-200, 4000])])
def test_polarity_and_blinks_come_from_the_calibration(blink, peaks):
    changes = {"acquisition.look": -400, "acquisition.vertical": True, "processing.eog.vertical": "EOGU,EOGD"}
    changes |= {"acquisition.blink": blink, "acquisition.blinks_per_minute": 0}
    ring = small_ring("eyes,eye-thresholds,practice", {**changes, "protocol.practice.seconds": 4})
    assert list(ring)[-1].outputs["application.selected"] == 0
    eyes = ring.chains["processing"].engine.eyes
    assert eyes["extremes"] == pytest.approx([400, -400], rel=0.2)
    assert eyes["blink"] == pytest.approx(peaks, rel=0.4)


def test_the_task_survives_snapshots(calibrated):
    check_session(load_session(PRESET, {**SMALL, **calibrated, "protocol": "task"}), blocks=240)


def test_a_real_session_drives_two_devices_keeps_its_ratings_and_replays(calibrated):
    with Datagrams() as left, Datagrams() as right:
        changes = {**SMALL, **calibrated, "protocol": "practice,ratings", "protocol.ratings.until": "rated"}
        changes["protocol.ratings.application.ratings"] = [5, 4, 5, 4, 5, 4]
        changes |= {"limits.stall_seconds": 60, "limits.stale_seconds": 60}
        for side, device in (("left", left), ("right", right)):
            changes |= {f"application.{side}.device": "udp", f"application.{side}.port": device.port}
        outcome = craniux.run_session(PRESET, changes, out="runs", fast=True, seed=1)
        for device in (left, right):
            assert device.texts[0] == device.texts[-1] == "stop"
            assert device.texts.index("close") < device.texts.index("open")
    assert outcome.results["usability"] == 0.9
    with craniux.open_run(outcome.runs[0]) as run:
        assert run.file["application/controls/ratings/value"][-1].tolist() == [5, 4, 5, 4, 5, 4]
    assert craniux.replay(outcome.runs[0]).identical
