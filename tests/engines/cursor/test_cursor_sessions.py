"""The simulated ECoG, and whole cursor sessions in one process."""

import itertools

import numpy as np
import pytest
import scipy.signal
import scipy.stats
from numpy.testing import assert_allclose

from craniux import Block, CraniuxError
from tests.engines.support import Driven, chain_of, described, noise, ring_of, warnings_in

UP = {"target": [0.2, 0.9], "position": [0.2, 0.1]}


def ecog(feedback=None, **parameters):
    source = chain_of("acquisition", "sim-ecog", None, reaction_seconds=0, **parameters).engine
    return source.read(Block(samples=48_000, rate=1200, feedback=feedback)).astype(float)


def test_sim_ecog_is_pink_noise_plus_high_gamma():
    pink, gamma = ecog(channels=8, gamma=0), ecog(channels=8, pink=0)
    assert_allclose([pink.std(), gamma.std()], [50, 20], rtol=0.05)
    frequencies, density = scipy.signal.welch(pink.T, 1200, nperseg=1200)
    assert np.polyfit(np.log(frequencies[3:300]), np.log(density.mean(0)[3:300]), 1)[0] == pytest.approx(-1, abs=0.1)
    density = scipy.signal.welch(gamma.T, 1200, nperseg=1200)[1].mean(0)
    assert density[70:121].sum() > 0.85 * density.sum()
    assert np.abs(np.corrcoef(gamma.T) - np.eye(8)).max() < 0.1


@pytest.mark.parametrize("depth", [0, 0.5])
def test_sim_ecog_amplitude_follows_a_cosine(depth):
    expected = 20 * (1 + depth * np.sin(np.arange(8) * np.pi / 4))
    assert_allclose(ecog(UP, channels=8, pink=0, depth=depth).std(axis=0), expected, rtol=0.05)


def test_the_subject_reacts_late_and_can_follow_the_mouse():
    source = chain_of("acquisition", "sim-ecog", None, channels=2, reaction_seconds=0.1).engine

    def intent(*inputs):
        block = Block(samples=40, rate=1200, feedback=UP)
        block.inputs = list(inputs)
        source.read(block)
        return source.intent.tolist()

    assert [intent() for _ in range(4)] == [[0, 0]] * 3 + [[0, 1]]
    source.follow = "mouse"
    assert [intent(("mouse", [-0.5, 0]), ("mouse", [np.nan, 0])) for _ in range(4)][-1] == [-1, 0]


@pytest.mark.parametrize("decoder", ["population-vector", "ole"])
def test_center_out_is_under_brain_control(decoder):
    results = ring_of("center-out", {"processing.engine": decoder}).run()
    assert results["trials"] == 24
    assert results["success_rate"] >= 0.9


@pytest.mark.parametrize("decoder", ["population-vector", "ole"])
def test_center_out_ends_but_fails_without_tuning(decoder):
    results = ring_of("center-out", {"processing.engine": decoder, "acquisition.depth": 0}).run()
    assert results["trials"] == 24
    assert results["success_rate"] < 0.25


def test_center_out_in_three_dimensions():
    assert ring_of("center-out-3d", {"protocol.control.trials": 8}).run()["success_rate"] >= 0.85


@pytest.mark.parametrize("preset", ["push-pull", "biofeedback"])
def test_two_electrodes_give_control_only_with_tuning(preset):
    assert ring_of(preset).run()["success_rate"] >= 0.88
    assert ring_of(preset, {"acquisition.depth": 0}).run()["success_rate"] < 0.25


def test_circles_are_drawn_only_with_tuning():
    assert ring_of("circle-drawing").run()["tracking_error"] < 0.2
    assert ring_of("circle-drawing", {"acquisition.depth": 0}).run()["tracking_error"] > 0.5


def test_threshold_commands_follow_the_subjects_intent():
    aims, sent = [], []
    for turn in ring_of("threshold-crossing"):
        aims.append(turn.outputs["acquisition.intent"][0])
        sent += [text for kind, _, text in turn.events if kind == "command"]
    intended = ["close" if aim > 0 else "open" for aim, _ in itertools.groupby(aims) if aim]
    assert len(sent) >= 8
    assert sent == intended[: len(sent)]
    assert ring_of("threshold-crossing", {"acquisition.depth": 0}).run()["crossings"] == 0


def test_push_pull_is_equation_4_with_zero_mean_and_unit_variance():
    power = 9 + noise(200, 3, 2) * [[1], [2], [3]]
    signal = described(3, 20, 0.05, frequencies=[80, 100])
    decoder = Driven("processing", "push-pull", signal, push=["ch3"], pull=["ch1"], baseline_seconds=10)
    decoder.do("start_baseline")
    assert not any(decoder.step(row[None]).control[0] for row in power)
    control = [decoder.step(row[None]).control[0] for row in power]
    assert_allclose(control, scipy.stats.zscore(power[:, 2].mean(axis=1) - power[:, 0].mean(axis=1), ddof=1))
    assert not decoder.step(power[:1], bad=["ch2"]).invalid
    lost = decoder.step(power[:1], bad=["ch1"])
    assert (lost.invalid, lost.control[0]) == ("lost electrode ch1", 0)


def test_a_baseline_on_a_flat_electrode_fails_with_its_cause():
    with pytest.raises(CraniuxError, match=r"'baseline' failed.*ch1 is flat"):
        ring_of("push-pull", {"acquisition.pink": 0, "acquisition.gamma": 0}).run()


def test_training_with_nothing_gathered_ends_the_session_with_its_cause():
    with pytest.raises(CraniuxError, match=r"'fitting' failed.*0 examples"):
        ring_of("center-out", {"protocol": "fitting,control"}).run()


@pytest.mark.parametrize("decoder", ["population-vector", "ole", "kalman", "wiener", "linear"])
def test_flat_channels_nan_and_infinity_never_reach_the_control_signal(decoder):
    changes = {"processing.engine": decoder, "acquisition.channels": 16, "protocol.training.trials": 8}
    ring, turns = ring_of("center-out", {**changes, "protocol.control.trials": 8}), []
    faults = itertools.cycle([np.nan, np.inf, -np.inf])
    while (block := ring.read()) is not None:
        block.signal[:, 2] = 7
        if block.index % 50 == 25:
            block.signal[3:9, 5] = next(faults)
        turns.append(ring.send_round(block))
    control = np.array([turn.outputs["processing.control"] for turn in turns])
    assert np.abs(control).max() < 5
    assert [turn.block.index for turn in turns if turn.outputs["application.invalid"]] == [*range(25, len(turns), 50)]
    assert "Non-finite samples (NaN or infinity) on ch6" in warnings_in(turns)
    assert ring.results()["success_rate"] >= 0.75


def test_a_channel_that_dies_after_training_is_reported_and_counts_as_zero():
    ring, turns = ring_of("center-out", {"protocol.control.trials": 8}), []
    while (block := ring.read()) is not None:
        if ring.chains["processing"].engine.model:
            block.signal[:, :2] = 0
        turns.append(ring.send_round(block))
    assert "Flat: ch1, ch2." in warnings_in(turns) and "goes on without ch1, ch2" in warnings_in(turns)
    assert ring.results()["success_rate"] >= 0.85
