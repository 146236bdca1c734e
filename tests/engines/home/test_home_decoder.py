import itertools

import numpy as np
import pytest
import scipy.signal
import scipy.stats

import craniux
from craniux import Block, CraniuxError, Marker, Signal
from craniux.engine.framework_side import framework_side
from craniux.engines.home.markov import fit_transitions, forward
from craniux.engines.home.packets import SIGNAL
from craniux.engines.home.stages import ImplantFeatures
from craniux.engines.home.task import PromptedGrasp
from craniux.offline.local_ring import LocalRing
from craniux.session.files import load_session
from tests.support import cli_json

# Fewer features make the fits quick, where the 644 are not the point.
QUICK = {"processing.implant-features.points": 160, "application.prompt_seconds": 100}


@pytest.fixture(scope="module")
def preset_result(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CRANIUX_HOME", str(tmp_path_factory.mktemp("home")))
        return cli_json(
            "run", "home-grasp", "--fast", "--headless", "--seed", 7, "--out", tmp_path_factory.mktemp("runs")
        )


def test_the_preset_calibrates_and_is_scored_on_every_window_of_a_later_run(preset_result):
    results = preset_result["results"]
    assert results["accuracy"] >= 0.87 and results["windows"] == 750
    with craniux.open_run(preset_result["runs"][1]) as run:
        assert run["processing.example"].values.shape[1] == 644
        assert run["acquisition.power"].attributes["rate"] == 5 and run.rate == 200
        onsets = run.events("stimulus")
        assert all(6 <= each.duration / 200 <= 10 for each in onsets[:-1])
        assert len({each.duration for each in onsets}) > 5
        wanted = np.concatenate([np.full(each.duration // 80, each.text == "MOVE") for each in onsets])
        decided = run["processing.control"].values[1:751, 1]
        assert np.mean(wanted == decided) == pytest.approx(results["accuracy"])


def test_a_subject_with_no_signal_scores_chance():
    results = LocalRing(load_session("home-grasp", {"acquisition.depth": 0}), seed=7).run()
    assert abs(results["accuracy"] - 0.5) < 0.1


def test_own_runs_are_evaluated_and_shuffled_labels_fail(preset_result):
    changes = {"processing.implant-features.points": 160}
    assert craniux.evaluate("home-grasp", *preset_result["runs"], changes)["accuracy"] > 0.85
    shuffled = [
        craniux.evaluate("home-grasp", *preset_result["runs"], changes, shuffle_labels=seed) for seed in range(3)
    ]
    assert np.median([each["accuracy"] for each in shuffled]) < 0.7


def test_real_eeg_is_evaluated_on_bipolar_channels(data):
    train, test = ([data / f"eegmmidb/S004R{run:02}.edf" for run in runs] for runs in ((3, 7), (11,)))
    metrics = craniux.evaluate("home-grasp", train, test)
    assert metrics["windows"] > 290 and metrics["balanced_accuracy"] > 0.55


def test_stored_runs_serve_to_retrain_and_to_test(preset_result):
    first, second = preset_result["runs"]
    ring = LocalRing(load_session("home-grasp", {"protocol": "none"}))
    ring.apply(action="processing.train", runs=[first])
    ring.apply(action="processing.test", runs=[second])
    report = ring.results()["test"]
    assert report["seen"] == 0 and report["accuracy"] == pytest.approx(preset_result["results"]["accuracy"], abs=0.01)
    ring.apply(action="processing.test", runs=f"{first},{second}")
    report = ring.results()["test"]
    assert report["windows"] > 1490 and 740 < report["seen"] <= 750

    other = LocalRing(load_session("home-grasp", {**QUICK, "protocol": "none"}))
    other.apply(action="processing.train", runs=[first])
    assert "other features" in framework_side(other.chains["processing"].engine).activity.failures["train"]


def calibrate(ring, depth, seconds):
    changes = {"acquisition.depth": depth, "processing.collect": True, "application.prompt_seconds": seconds}
    ring.apply(changes, "application.start_prompts")
    list(itertools.islice(ring, round(seconds / 0.4) + 2))
    ring.apply(action="processing.train")
    return " ".join(text for _, _, text in next(iter(ring)).events)


def test_a_worse_decoder_is_held_back_until_it_is_accepted():
    ring = LocalRing(load_session("home-grasp", {**QUICK, "protocol": "none", "processing.minimum_accuracy": 0.7}), 1)
    decoder = ring.chains["processing"].engine
    assert "below the minimum of 70%" in calibrate(ring, 0, 100) and decoder.model is None
    assert len(decoder.examples) > 240
    ring.apply(action="processing.clear_examples")
    assert "held back" not in calibrate(ring, 0.25, 400) and decoder.candidate is None
    good = decoder.model["weights"]
    assert "and the one in use" in calibrate(ring, 0.25, 60)
    assert np.array_equal(decoder.model["weights"], good)
    ring.apply(action="processing.accept")
    assert not np.array_equal(decoder.model["weights"], good)
    with pytest.raises(CraniuxError, match="No decoder is held back"):
        ring.apply(action="processing.accept")


def test_a_higher_threshold_closes_less_and_labels_never_steer():
    def decisions(threshold, label=None):
        ring = LocalRing(load_session("home-grasp", {**QUICK, "acquisition.depth": 0.3}), 2)
        list(itertools.islice(ring, 255))
        ring.apply({"processing.threshold": threshold})
        found = []
        for turn in ring:
            found.append(turn.outputs["processing.control"][1])
            if label is not None:
                ring.producer.feedback = craniux.wire.pack({"label": label})
        return found

    low = decisions(0.2)
    assert sum(decisions(0.8)) < sum(low) and decisions(0.2, label=1) == low


def test_the_forward_filter_equals_the_sum_over_all_paths():
    scores, means, variance = np.random.default_rng(0).normal(size=7), np.array([-0.5, 0.8]), 0.7
    transitions = fit_transitions(np.array([0, 0, 0, 1, 1, 0, 0]), np.array([0, 1, 1, 1, 1, 0, 1], bool))
    assert transitions == pytest.approx(np.array([[4 / 6, 2 / 6], [1 / 3, 2 / 3]]))
    beliefs = forward(scores, np.ones(7, bool), transitions, means, variance)
    for length in range(1, 8):
        weights = np.zeros(2)
        for path in map(list, itertools.product((0, 1), repeat=length)):
            emitted = scipy.stats.norm.pdf(scores[:length], means[path], variance**0.5)
            weights[path[-1]] += transitions[[0, *path[:-1]], path].prod() * emitted.prod()
        assert beliefs[length - 1] == pytest.approx(weights[1] / weights.sum())


def test_the_features_are_scipys_periodogram_and_the_two_powers():
    samples, stage = np.random.default_rng(0).normal(size=(160, 2)), ImplantFeatures()
    stage.input_signal = SIGNAL
    assert stage.preflight(SIGNAL).size == 644
    hertz, density = scipy.signal.periodogram(samples.T, 200, "hann", 640, detrend=False)
    (row,) = stage.process(Block(samples))
    assert 10 ** row[:642] == pytest.approx(density.ravel())
    assert 10 ** row[642:] == pytest.approx(density[:, (hertz >= 4) & (hertz <= 36)].sum(axis=1) * hertz[1])
    (row,) = stage.process(Block(samples[:80], values={"power": np.array([[5.0, 50.0], [15.0, 150.0]])}))
    assert row[642:] == pytest.approx([1, 2])


class Task:
    def __init__(self):
        self.engine, self.index = PromptedGrasp(), 0
        self.engine.device_ids, self.engine.input_signal = ("glove",), Signal(("probability", "move"), 2.5, 0.4)
        self.engine.preflight(self.engine.input_signal)

    def commands(self, blocks, move=1, trained=True, markers=(), bad=()):
        for _ in range(blocks):
            block = Block(index=self.index, sample=80 * self.index, samples=80, rate=200)
            block.values = {"control": np.array([move, move]), "trained": trained}
            block.markers, block.bad_channels, self.index = list(markers), list(bad), self.index + 1
            self.engine.process(block)
            if block.invalid:
                self.engine.devices_stopped()
        sent, framework_side(self.engine).activity.commands = framework_side(self.engine).activity.commands, []
        return [text for _, text in sent]


def test_nothing_moves_untrained_after_a_fault_or_in_open_loop():
    task = Task()
    assert task.commands(10, trained=False) == []
    assert task.commands(5) == ["close"] and task.commands(5, move=0) == ["open"]
    assert task.commands(5, bad=["ch1"]) == ["stop"]
    assert task.commands(3) == [] and task.commands(1) == ["close"]
    task.engine.start_prompts()
    assert task.commands(10) == ["stop"]
    task.engine.closed_loop = True
    assert task.commands(1) == ["close"]


def test_prompts_that_nobody_saw_label_nothing_and_end_the_calibration():
    task = Task()
    task.engine.start_prompts()
    task.commands(1)
    task.commands(2, markers=[Marker(0, "REST", "missed", 2000)])
    assert task.engine.results()["windows"] == 0
    assert "not being shown" in framework_side(task.engine).activity.failures["start_prompts"]
