"""A self-paced device spends most of its time at rest. These are its scores there, on real recordings."""

import numpy as np
import pytest

import craniux
from craniux.numerics.self_paced import StartCounter, start_scores
from tests.engines.exoskeleton.bilateral_support import CALIBRATION, small_ring
from tests.real_signals import for_seconds, playing, runs_of, spliced_rest, texts, trained_on


def scores_on(recording, preset, trained):
    return craniux.evaluate(preset, [], recording, {**trained, "evaluate.steps": [{"play": "test"}]})


def cued_and_at_rest(data, preset, subject, changes=None):
    """The scores on the test run, and on rest that is spliced from it."""
    runs = runs_of(data, subject)
    trained = trained_on(preset, runs[:2], "decoder.json", changes)
    return [scores_on(each, preset, trained) for each in (runs[2], spliced_rest(runs[2], "rest_raw.fif"))]


def test_a_start_is_an_attempts_own_until_a_second_after_it():
    counter = StartCounter()
    cues, switch = "..aaaa......aa......aa..........", "...11..1.1......1.........11...."
    for cue, on in zip(cues, switch, strict=True):
        counter.add(0.5, on == "1", cue == "a", cue == ".")
    # Rest is the 18 steps that are over a second after an attempt. It holds three starts, and four steps on.
    expected = {"false_starts_per_minute": 3 * 60 / 9, "time_on_at_rest": 4 / 18, "detected_share": 1 / 3}
    assert start_scores(counter) == pytest.approx(expected)


def test_move_idle_best_does_not_creep(data):
    cued, rests = zip(*(cued_and_at_rest(data, "move-idle-best", subject) for subject in range(1, 7)), strict=True)

    def mean(scores, name):
        return np.mean([each[name] for each in scores])

    assert mean(cued, "balanced_accuracy") >= 0.83 and mean(cued, "detected_share") >= 0.75
    # The aim is one a minute, which the manual reports as missed. With the correction that crept, it was 5.1.
    assert mean(rests, "false_starts_per_minute") < 1.5 and mean(rests, "time_on_at_rest") < 0.05
    assert max(each["invalid_share"] for each in cued) < 0.02


@pytest.mark.parametrize("preset", ["move-idle", "home-grasp"])
def test_fewer_false_starts_cost_detections_and_calibration_says_so(data, preset, caplog):
    (eager, busy), (careful, calm) = (
        cued_and_at_rest(data, preset, 1, {"processing.false_starts_per_minute": rate}) for rate in (30, 0.2)
    )
    assert calm["false_starts_per_minute"] <= 1 < 3 < busy["false_starts_per_minute"]
    assert careful["detected_share"] < 0.5 < eager["detected_share"]
    craniux.evaluate(preset, runs_of(data, 1)[:2], runs_of(data, 1)[2], {"processing.false_starts_per_minute": 0.2})
    assert "of attempts detected" in caplog.text and "Most attempts would be missed" in caplog.text


def test_the_dwell_keeps_most_real_rests_from_closing_a_hand(data):
    with_dwell = []
    for subject in range(1, 7):
        runs = runs_of(data, subject)
        trained = trained_on("bilateral-exoskeleton", runs[:2], "decoder.json")
        rest = spliced_rest(runs[2], "rest_raw.fif")
        with_dwell.append(scores_on(rest, "bilateral-exoskeleton", trained)["rests_closed"])
        if subject == 4:
            without = scores_on(rest, "bilateral-exoskeleton", {**trained, "processing.rule": "paper"})["rests_closed"]
    # The aim is one in five. Two subjects, whose calibration separates nothing and is refused in a session, miss it.
    assert np.median(with_dwell) <= 0.2 and np.mean(with_dwell) < 0.3 and without > 0.7


def test_a_subject_whose_attempts_would_fail_is_told_on_the_display(data):
    runs = runs_of(data, 2)
    ring = playing("bilateral-exoskeleton", runs[2], trained_on("bilateral-exoskeleton", runs[:2], "decoder.json"))
    for_seconds(iter(ring), 2)
    assert "Most attempts to close the" in str(ring.chains["application"].engine.scene())


def test_a_clear_subject_gets_a_short_dwell_and_no_such_advice():
    ring = small_ring(CALIBRATION)
    assert not texts(list(ring))
    results = ring.results()
    assert max(results["dwell_seconds"]) < 2 and min(results["expected_attempts_closed"]) > 0.9


def test_true_rest_is_scored_alone(data):
    scores = craniux.evaluate("move-idle", runs_of(data, 1)[:2], data / "eegmmidb/S001R01.edf")
    assert scores["balanced_accuracy"] is None and scores["detected_share"] is None
    assert 0 < scores["false_starts_per_minute"] < 15 and 0 < scores["time_on_at_rest"] < 1
