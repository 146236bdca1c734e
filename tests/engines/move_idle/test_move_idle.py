"""The move/idle systems on the simulated subject and on real EEG."""

import json
from itertools import islice

import numpy as np
import pytest
import scipy.signal

import craniux
from craniux import Block, CraniuxError, Marker, Signal
from craniux.engines.move_idle.fitting import training_windows
from craniux.engines.move_idle.task import MoveIdleTask
from craniux.engines.stages.covariance import BandCovariance
from craniux.offline.contract import check_session
from craniux.offline.local_ring import LocalRing
from craniux.session.files import load_session
from tests.support import Datagrams, cli_json, refusal, write

SHORT = {"protocol.training.trials": 20, "protocol.calibration.trials": 8, "protocol.use.trials": 12}
FEW_CHANNELS = {"acquisition.channels": "FC3,C5,C3,C1,CP3,Cz,C4", "processing.pick.channels": []}
TRAINING = {"protocol": "training,fitting", "protocol.fitting.on_failure": "stop"}
PRESETS = ["move-idle", "move-idle-cpca", "move-idle-best"]


def ring_of(preset="move-idle", **changes):
    """A short session with a clear subject, in blocks of one step."""
    config = load_session(preset, {**SHORT, **FEW_CHANNELS, "acquisition.depth": 0.8, "acquisition.rate": 160})
    return LocalRing(config.changed({"acquisition.block_size": 40, **changes}), 1)


def in_use(preset="move-idle", **changes):
    """A ring that has trained and now gives cues for ever, and its turns."""
    endless = {"protocol": "training,fitting,use", "protocol.training.trials": 10, "protocol.use.trials": 10**6}
    ring = ring_of(preset, **endless, **{"processing.gate": 0, "application.led.device": "udp", **changes})
    turns = iter(ring)
    next(turn for turn in turns if ["step", "protocol", "use"] in turn.events)
    return ring, turns


def until_lit(turns):
    return next(turn for turn in islice(turns, 200) if turn.outputs["application.light"])


def texts(turns, kind):
    return [text for turn in turns for each, _, text in turn.events if each == kind]


def test_the_subject_has_pink_background_mains_blinks_and_a_late_contralateral_erd():
    ring = LocalRing(
        load_session("move-idle-best", {"protocol": "none", "acquisition.block_size": 64}), 1, 300, ("acquisition",)
    )
    source, names = ring.chains["acquisition"].engine, ring.producer.signal.channels
    blocks = [Block(sample=64 * n, samples=64, rate=256, feedback={"cue": "move" * (n // 24 % 2)}) for n in range(1920)]
    eeg = dict(zip(names, np.vstack([source.read(block) for block in blocks]).T, strict=True))
    hz, power = scipy.signal.welch(eeg["T8"], 256, nperseg=256)
    assert np.polyfit(np.log(hz[[3, 5, 35, 45, 60]]), np.log(power[[3, 5, 35, 45, 60]]), 1)[0] == pytest.approx(
        -1, abs=0.2
    )
    assert power[50] > 5 * power[46]
    assert eeg["Fp1"].max() > 100 > eeg["Pz"].max()
    assert np.corrcoef(eeg["C3"], eeg["C1"])[0, 1] > 0.6 > 0.3 > np.corrcoef(eeg["C3"], eeg["T8"])[0, 1]
    band = scipy.signal.butter(2, (9, 13), "bandpass", fs=256, output="sos")
    left, right = (
        (scipy.signal.sosfilt(band, eeg[name]) ** 2).reshape(40, 48, 64).mean(axis=(0, 2)) for name in ("C3", "C4")
    )
    assert left[24:26].mean() > 0.8 * left[8:24].mean()
    assert 0.2 < left[30:].mean() / left[8:24].mean() < 0.6 < right[30:].mean() / right[8:24].mean()


def test_band_covariance_matches_scipy():
    samples = np.random.default_rng(0).normal(size=(400, 3))
    samples[0] = 0
    stage = BandCovariance(window_seconds=1, step_seconds=0.25)
    assert stage.preflight(Signal(("a", "b", "c"), 160, 0.1)).channels == ("a", "a*b", "a*c", "b", "b*c", "c")
    rows = stage.process(Block(samples))
    beta = scipy.signal.sosfilt(scipy.signal.butter(4, (13, 30), "bandpass", fs=160, output="sos"), samples, axis=0)[
        -160:
    ]
    assert rows.shape == (7, 6, 2)
    np.testing.assert_allclose(rows[-1, :, 1], (beta.T @ beta / 160)[np.triu_indices(3)])


@pytest.mark.parametrize(
    ("preset", "changes"),
    [
        ("move-idle-cpca", {"processing.discriminant": "aida", "processing.aida_features": 2}),
        ("move-idle-best", {}),
        (
            "move-idle-best",
            {"processing.classifier": "ExtraTreesClassifier", "processing.options": "{n_estimators = 5}"},
        ),
    ],
)
def test_a_system_goes_from_training_to_scored_use(preset, changes):
    results = ring_of(preset, **changes).run()
    assert results["cues"] == 12
    assert results["balanced_accuracy"] > 0.8 and results["lag_correlation"] > 0.5
    assert 0.75 <= results["lag_seconds"] <= 3


@pytest.mark.parametrize("preset", PRESETS)
def test_a_subject_without_erd_repeats_the_training_and_never_passes_the_gate(preset):
    ring, turns = ring_of(preset, **{"acquisition.depth": 0, "protocol.fitting.attempts": 2}), []
    with pytest.raises(CraniuxError, match=r"below the gate of 85%\. Gather more examples"):
        turns.extend(ring)
    assert texts(turns, "step") == ["training", "fitting"] * 2
    assert ring.chains["processing"].engine.model is None


def test_the_start_and_end_of_each_cue_are_dropped():
    ring = ring_of(**{"protocol": "training", "protocol.training.trials": 9})
    ring.run()
    examples = ring.chains["processing"].engine.examples
    assert (examples["age"].min(), examples["age"].max()) == (1.75, 5.75)
    assert np.bincount(training_windows(examples, 1.0).cues)[1:9].tolist() == [13] * 8


def test_failed_trainings_and_calibrations_are_named_and_the_decoder_stays():
    ring, turns = in_use()
    decoder = ring.chains["processing"].engine
    good = decoder.model
    ring.apply({"processing.gate": 0.85, "acquisition.depth": 0})
    for start, end, blocks, cause in [
        ("start_training", "train", 100, "class 'move' has 2 usable cues, and training needs 4"),
        ("start_training", "train", 500, "The last good decoder stays"),
        ("start_calibration", "propose_thresholds", 0, "has 0 usable cues, and calibration needs 4"),
        ("start_calibration", "propose_thresholds", 500, "The calibration separates nothing"),
    ]:
        ring.apply(action=f"processing.{start}")
        list(islice(turns, blocks))
        ring.apply(action=f"processing.{end}")
        assert cause in texts([next(turns)], "warning")[0]
        assert decoder.model is good and (decoder.idle_threshold, decoder.move_threshold) == (0.4, 0.6)


@pytest.mark.parametrize(
    ("preset", "fault", "mended"),
    [
        ("move-idle", {"acquisition.flat": ["C3"]}, {"acquisition.flat": []}),
        ("move-idle-best", {"acquisition.exclude": ["C3"]}, {"acquisition.exclude": []}),
        ("move-idle", {"acquisition.mu": 2000}, {"acquisition.mu": 7}),
        ("move-idle-best", {"acquisition.mu": 2000}, {"acquisition.mu": 7}),
    ],
)
def test_a_lost_electrode_turns_the_light_off_until_it_is_mended(preset, fault, mended):
    ring, turns = in_use(preset)
    until_lit(turns)
    ring.apply(fault)
    during = list(islice(turns, 60))
    assert any("No usable signal from" in text and "C3" in text for text in texts(during, "warning"))
    for turn in during[4:]:
        assert "lost electrode" in turn.outputs["application.invalid"] and not turn.outputs["application.light"]
    ring.apply(mended)
    assert texts([until_lit(turns)], "command") == ["move"]


@pytest.mark.parametrize(("cause", "remembers"), [("stale", True), ("gap", False)])
def test_an_invalid_block_stops_the_light_and_only_a_gap_empties_the_average(cause, remembers):
    ring, turns = in_use()
    until_lit(turns)
    block = ring.read()
    block.invalid = cause
    assert not ring.send_round(block).outputs["application.light"]
    assert next(turns).outputs["application.light"] == remembers


@pytest.mark.parametrize(("fault", "gathers"), [("all:gain:0.4", True), ("all:loud:2000", False)])
def test_a_new_gain_allows_a_new_training_and_noise_does_not_and_neither_drives_anything(fault, gathers):
    ring, turns = in_use()
    ring.apply({"acquisition.faults": [fault]}, "processing.start_training")
    assert not any(turn.outputs["application.light"] for turn in islice(turns, 4, 100))
    count = len(ring.chains["processing"].engine.examples)
    assert count > 50 if gathers else count == 0


def test_a_flat_electrode_that_is_not_used_does_no_harm():
    ring, turns = in_use(**{"processing.pick.channels": "C1,C3"})
    ring.apply({"acquisition.flat": ["C4"]})
    later = list(islice(turns, 60))
    assert later[-1].block.bad_channels == ["C4"]
    assert not any(turn.outputs["application.invalid"] for turn in later)


def test_the_state_follows_six_posteriors_and_two_thresholds():
    _, turns = in_use(**{"processing.idle_threshold": 0.2, "processing.move_threshold": 0.7})
    states, posteriors = np.array([turn.outputs["processing.control"] for turn in islice(turns, 200)]).T
    averaged = np.convolve(posteriors, np.ones(6) / 6, "valid")
    expected = np.where(averaged > 0.7, 1, np.where(averaged < 0.2, 0, states[4:-1]))
    assert (states[5:] == expected).all()
    assert set(states[5:][(averaged > 0.2) & (averaged < 0.7)]) == {0, 1}


def test_the_switch_overrides_the_decoder_and_a_fault_releases_it():
    ring, turns = in_use()
    task = ring.chains["application"].engine
    until_lit(turns)
    for switch, command, colour in (("off", "stop", craniux.scene.DARK), ("on", "move", craniux.scene.RED)):
        ring.apply({"application.switch": switch})
        assert texts(islice(turns, 60), "command") == [command]
        assert task.scene()[-1]["colour"] == colour
    ring.apply({"acquisition.exclude": ["C3"]})
    next(turns)
    ring.apply({"acquisition.exclude": []})
    assert texts(islice(turns, 60), "command") == [] and task.switch == "off"


def test_a_renewal_follows_drift_and_a_long_rest_then_stays_idle():
    shares = {}
    for action in ("", "processing.renew_baseline"):
        ring, turns = in_use("move-idle-best")
        model = ring.chains["processing"].engine.model
        ring.apply({"application.active": False, "acquisition.mu": 5, "acquisition.beta": 3}, action)
        shares[action] = np.mean([turn.outputs["processing.control"][0] for turn in islice(turns, 200, 700)])
        assert ring.chains["processing"].engine.model is model
    assert shares["processing.renew_baseline"] < 0.05 < 0.15 < shares[""]


@pytest.mark.parametrize("preset", PRESETS)
def test_the_contract_holds_through_training_and_calibration(preset):
    brief = {
        "application.cue_seconds": 3.5,
        "protocol.training.trials": 8,
        "processing.gate": 0,
        "processing.average": 2,
    }
    config = load_session(
        preset, {**SHORT, **FEW_CHANNELS, **brief, "acquisition.depth": 1, "acquisition.block_size": 64}
    )
    assert check_session(config, blocks=260).block_seconds > 0


@pytest.mark.parametrize(
    ("preset", "changes", "cause"),
    [
        ("move-idle", {"acquisition.channels": "C1,C3,CP3"}, "processing.pick.channels: Unknown channel 'C5'"),
        ("move-idle", {"processing.idle_threshold": 0.9}, "must not be above the move threshold"),
        ("move-idle", {"application.idle_labels": "t1"}, "'t1' is also in idle_labels"),
        ("move-idle", {"processing.engine": "move-idle-tangent"}, "End the stages with `band-covariance`"),
        ("move-idle-best", {"processing.classifier": "LogisticRegresion"}, "Did you mean 'LogisticRegression'"),
        ("move-idle-best", {"processing.classifier": "MultinomialNB"}, "takes no negative features"),
        ("move-idle-best", {"processing.options": "{alpha = -1}"}, "processing.options: The 'alpha' parameter"),
        ("move-idle-best", {"processing.band-covariance.bands": [[8, 200]]}, "Nyquist"),
    ],
)
def test_a_mistake_is_named_before_the_start(preset, changes, cause):
    with pytest.raises(CraniuxError, match=cause):
        LocalRing(load_session(preset, changes))


def test_cues_can_come_from_markers_and_a_late_state_scores_its_lag():
    task = MoveIdleTask(cues_from="markers", move_labels=["Go"])
    task.input_signal = Signal(("state",), 4, 0.25)
    task.preflight(task.input_signal)
    for index in range(24 * 8):
        block = Block(
            index=index, sample=25 * index, samples=25, rate=100, values={"control": [max(0, index - 4) // 24 % 2]}
        )
        block.markers = [Marker(block.sample, "other" if index % 24 else ["T0", " GO"][index // 24 % 2])]
        task.process(block)
    expected = {"cues": 8, "balanced_accuracy": 1, "lag_correlation": 1, "lag_seconds": 1, "round_correlations": [1]}
    assert task.results() == {**expected, "detected_share": 1, "false_starts_per_minute": 0, "time_on_at_rest": 0}


def test_a_real_session_drives_a_device_replays_and_can_be_evaluated_and_compared():
    changes = {**SHORT, "protocol.use.trials": 24, "application.round_cues": 6, "acquisition.block_size": 60}
    with Datagrams() as led:
        changes |= {"application.led.device": "udp", "application.led.port": led.port, "acquisition.depth": 0.8}
        options = [f"--set={key}={value}" for key, value in changes.items()]
        printed = cli_json("run", "move-idle", "--fast", "--headless", "--seed", 1, *options)
        assert led.texts[0] == led.texts[-1] == "stop" and led.texts.count("move") >= 10
    (run,), results = printed["runs"], printed["results"]
    assert results["cues"] == 24 and len(results["round_correlations"]) == 4
    assert results["balanced_accuracy"] > 0.85 and results["lag_correlation"] > 0.6
    assert craniux.replay(run).identical

    real, control = (craniux.evaluate("move-idle", run, run, shuffle_labels=seed) for seed in (None, 1))
    assert real["cues"] == 52 and real["balanced_accuracy"] > 0.9 and control["balanced_accuracy"] < 0.85

    write("worse.json", json.dumps({"metrics": {"round_correlations": [0.1, 0.2, 0.3]}}))
    compared = cli_json("compare-systems", "worse.json", run)
    assert compared["u"] == 0 and compared["p"] == pytest.approx(1 / 35) and compared["first_is_worse"]
    assert "holds no `round_correlations`" in refusal("compare-systems", write("other.json", "{}"), run)


def real_scores(data, preset, subjects, changes=(), **options):
    files = [[data / f"eegmmidb/S00{subject}R{run:02}.edf" for run in (3, 7, 11)] for subject in subjects]
    # Blocks of one step halve the work.
    changes = {"acquisition.block_seconds": 0.25, **dict(changes)}
    scores = [craniux.evaluate(preset, each[:2], each[2], changes, **options) for each in files]
    assert {each["cues"] for each in scores} == {30}
    return [np.mean([each[name] for each in scores]) for name in ("balanced_accuracy", "lag_correlation")]


@pytest.mark.parametrize(
    ("preset", "changes", "least"),
    [
        ("move-idle", {}, (0.70, 0.25)),
        ("move-idle-best", {"processing.follow_drift": True}, (0.83, 0.54)),
        # Without its drift correction, version 0.1 scored 0.839 and 0.535.
        ("move-idle-best", {}, (0.839, 0.535)),
    ],
)
def test_real_eeg_is_decoded(data, preset, changes, least):
    accuracy, correlation = real_scores(data, preset, range(1, 7), changes)
    assert accuracy >= least[0] and correlation >= least[1]


def test_real_eeg_with_shuffled_labels_is_not(data):
    accuracy, correlation = real_scores(data, "move-idle-cpca", (2, 4, 5), shuffle_labels=1)
    assert accuracy < 0.65 and correlation < 0.2


def test_labels_that_the_recording_lacks_are_named(data):
    with pytest.raises(CraniuxError, match=r"Their markers are: T0, T2, T1\. Set evaluate\.move_labels"):
        craniux.evaluate(
            "move-idle",
            [],
            data / "eegmmidb/S001R03.edf",
            {"evaluate.move_labels": "Go", "evaluate.steps": [{"play": "test"}]},
        )
