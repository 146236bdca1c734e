"""Each decoder of velocity against an independent reference, with controls on which it must fail."""

import numpy as np
import pytest
import scipy.signal
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.metrics import r2_score

import craniux
from craniux import CraniuxError
from tests.engines.support import Driven, described, noise

DECODERS = ["linear", "population-vector", "ole", "kalman", "wiener"]
SIGNAL = described(12, 20, 0.05)
VELOCITY = scipy.signal.lfilter([0.44], [1, -0.9], noise(900, 2, seed=1), axis=0)
POSITION = scipy.signal.lfilter([0.05], [1, -0.98], VELOCITY, axis=0)
TUNING = np.column_stack([np.cos(np.arange(12) * np.pi / 6), np.sin(np.arange(12) * np.pi / 6)])
FEATURES = 5 + VELOCITY @ TUNING.T + noise(900, 12, seed=2) + 0.7 * noise(900, 1, seed=3)
TRAIN, TEST = slice(0, 600), slice(600, 900)


def gather(decoder, features, velocity, position=POSITION):
    decoder.set(collect=True)
    feedback = {}
    for row, wanted, place in zip(features, velocity, position, strict=False):
        decoder.step(row[None], feedback=feedback)
        feedback = {"velocity": wanted, "position": place}
    decoder.set(collect=False)
    decoder.step(np.empty((0, 12)), feedback=feedback)


def trained(name, features=FEATURES[TRAIN], velocity=VELOCITY[TRAIN], **parameters):
    decoder = Driven("processing", name, SIGNAL, **parameters)
    gather(decoder, features, velocity)
    assert decoder.do("train") == ""
    return decoder


def decode(decoder, features=FEATURES[TEST]):
    return np.array([decoder.step(row[None]).control for row in features])


def ridge_reference(design, targets, penalty, spread):
    fitted = Ridge(alpha=penalty * len(design)).fit(design / spread, targets)
    return lambda rows: fitted.predict(rows / spread)


def test_linear_is_ridge_regression():
    reference = ridge_reference(FEATURES[TRAIN], VELOCITY[TRAIN], 0.3, FEATURES[TRAIN].std(axis=0))
    found = decode(trained("linear", penalty=0.3, gain=2, offset=[1, -1]))
    assert_allclose(found, 2 * reference(FEATURES[TEST]) + [1, -1], atol=1e-9)


def test_linear_with_more_features_than_examples():
    reference = ridge_reference(FEATURES[:11], VELOCITY[:11], 0.1, FEATURES[:11].std(axis=0))
    assert_allclose(decode(trained("linear", FEATURES[:11])), reference(FEATURES[TEST]), atol=1e-9)


def test_wiener_is_ridge_regression_on_the_history():
    histories = np.hstack([FEATURES[3 - tap : 900 - tap] for tap in range(4)])
    reference = ridge_reference(histories[:597], VELOCITY[3:600], 0.1, np.tile(FEATURES[TRAIN].std(axis=0), 4))
    assert_allclose(decode(trained("wiener", taps=4)), reference(histories[597:]), atol=1e-5)


def test_wiener_takes_no_history_across_a_gap():
    decoder = Driven("processing", "wiener", SIGNAL, taps=8)
    for start in range(0, 100, 5):
        gather(decoder, FEATURES[start : start + 5], VELOCITY[start:])
        decode(decoder, FEATURES[:1])
    assert "unbroken stretch of 8" in decoder.do("train")
    gather(decoder, FEATURES[:50], VELOCITY)
    assert (decoder.do("train"), decoder.engine.model["examples"]) == ("", 43)


def test_kalman_is_the_textbook_filter():
    states = np.hstack([POSITION, VELOCITY])[TRAIN]
    motion, tuning = LinearRegression().fit(states[:-1], states[1:]), LinearRegression().fit(states, FEATURES[TRAIN])
    a, h = motion.coef_, tuning.coef_
    w = np.cov((states[1:] - motion.predict(states[:-1])).T, bias=True)
    q = np.cov((FEATURES[TRAIN] - tuning.predict(states)).T, bias=True)
    q = 0.8 * q + 0.2 * np.diag(np.diag(q))
    state, p, expected = states.mean(axis=0), np.zeros((4, 4)), []
    for row in FEATURES[TEST]:
        state, p = a @ state + motion.intercept_, a @ p @ a.T + w
        gain = p @ h.T @ np.linalg.inv(h @ p @ h.T + q)
        state, p = state + gain @ (row - h @ state - tuning.intercept_), p - gain @ h @ p
        expected.append(state[2:])
    assert_allclose(decode(trained("kalman")), expected, atol=1e-8)


def test_kalman_needs_no_position():
    decoder = Driven("processing", "kalman", SIGNAL)
    gather(decoder, FEATURES[TRAIN], VELOCITY, np.full((600, 2), np.nan))
    assert "use_position" in decoder.do("train")
    decoder.set(use_position=False)
    assert decoder.do("train") == ""
    assert r2_score(VELOCITY[TEST], decode(decoder)) > 0.8


def test_population_vector_is_equation_3():
    features = np.hstack([FEATURES[:, :9], noise(900, 3, seed=7)])
    decoder, fitted = trained("population-vector", features[TRAIN]), LinearRegression()
    fitted.fit(VELOCITY[TRAIN], features[TRAIN])
    r2 = r2_score(features[TRAIN], fitted.predict(VELOCITY[TRAIN]), multioutput="raw_values")
    assert_allclose(decoder.engine.model["r2"], r2, atol=1e-12)
    for threshold in (0.1, np.median(r2)):
        decoder.set(r2_threshold=threshold)
        directions = fitted.coef_ / np.linalg.norm(fitted.coef_, axis=1, keepdims=True) * (r2 > threshold)[:, None]
        vectors = (features - fitted.intercept_) @ directions
        scale = np.linalg.lstsq(vectors[TRAIN].reshape(-1, 1), VELOCITY[TRAIN].ravel())[0]
        assert_allclose(decode(decoder, features[TEST]), scale * vectors[TEST], atol=1e-9)
    decoder.engine.watched = True
    assert_allclose(decode(decoder, features[:1])[0], decoder.engine.contributions.sum(axis=0))


def test_shuffled_percentiles_are_those_of_chance():
    # For white noise on two regressors, R² follows a beta distribution.
    model = trained("population-vector", noise(600, 12, seed=8)).engine.model
    assert_allclose(model["shuffled_percentiles"], scipy.stats.beta(1, 597 / 2).ppf([0.8, 0.9, 0.95]), rtol=0.15)


@pytest.mark.parametrize(("factors", "kept"), [(30, 0.8), (0, 0)])
def test_ole_is_salinas_and_abbotts(factors, kept):
    fitted = LinearRegression().fit(VELOCITY[TRAIN], FEATURES[TRAIN])
    shared = np.cov((FEATURES[TRAIN] - fitted.predict(VELOCITY[TRAIN])).T, bias=True)
    moment = VELOCITY[TRAIN].T @ VELOCITY[TRAIN] / 600
    q = fitted.coef_ @ moment @ fitted.coef_.T + kept * shared + (1 - kept) * np.diag(np.diag(shared))
    expected = (FEATURES[TEST] - fitted.intercept_) @ np.linalg.solve(q, fitted.coef_ @ moment)
    assert_allclose(decode(trained("ole", noise_factors=factors)), expected, atol=1e-9)


@pytest.mark.parametrize("name", DECODERS)
def test_it_decodes_and_fails_on_labels_of_another_time(name):
    assert r2_score(VELOCITY[TEST], decode(trained(name))) > 0.75
    assert r2_score(VELOCITY[TEST], decode(trained(name, velocity=np.roll(VELOCITY[TRAIN], 300, axis=0)))) < 0.1


@pytest.mark.parametrize("name", DECODERS)
def test_retraining_replaces_or_blends(name):
    turned = VELOCITY[TRAIN] @ [[0, 1], [-1, 0]]
    for blend, degrees in ((0, 90), (0.5, 45), (1, 0)):
        decoder = trained(name, blend=blend)
        decoder.do("clear_examples")
        gather(decoder, FEATURES[TRAIN], turned, POSITION @ [[0, 1], [-1, 0]])
        assert decoder.do("train") == ""
        angle = np.angle(np.vdot(VELOCITY[TEST] @ [1, 1j], decode(decoder) @ [1, 1j]), deg=True)
        assert angle == pytest.approx(degrees, abs=5)


@pytest.mark.parametrize("name", DECODERS)
def test_training_without_data_says_why_and_keeps_the_weights(name):
    decoder = trained(name, FEATURES[:100])
    before = decoder.engine.model
    decoder.do("clear_examples")
    with pytest.raises(CraniuxError, match=r"0 examples.*processing\.collect"):
        decoder.do("train")
    for features, velocity, cause in (
        (FEATURES[:50], np.zeros((50, 2)), "velocity never changed"),
        (np.ones((50, 12)), VELOCITY, "No feature varied"),
    ):
        gather(decoder, features, velocity)
        assert cause in decoder.do("train")
        decoder.do("clear_examples")
    assert decoder.engine.model is before


@pytest.mark.parametrize("name", DECODERS)
def test_silent_and_doubled_features_and_missing_labels_do_no_harm(name):
    features, velocity = FEATURES.copy(), VELOCITY[TRAIN].copy()
    features[:, 0], features[:, 6], features[:, 3], velocity[::50] = 0, 0.1, features[:, 4], np.nan
    decoder = trained(name, features[TRAIN], velocity)
    features[:, [0, 6]] = 1000
    assert r2_score(VELOCITY[TEST], decode(decoder, features[TEST])) > 0.6


@pytest.mark.parametrize("name", ["kalman", "wiener"])
def test_memory_steps_once_for_each_bin_and_skips_invalid_blocks(name):
    expected, decoder, found = decode(trained(name), FEATURES[600:620]), trained(name), []
    for row in FEATURES[600:620]:
        decoder.step(np.array([row - 1, row + 1]))
        decoder.step(np.full((1, 12), 1e6), invalid="gap")
        found.append(decoder.step(np.empty((0, 12))).control)
    assert_allclose(found, expected, atol=1e-9)


def test_labels_meet_the_features_of_their_lag():
    decoder = Driven("processing", "linear", SIGNAL, lag_seconds=0.15, collect=True)
    for index in range(30):
        rows = np.full((index % 2, 12), float(index))
        decoder.step(rows, feedback={"velocity": [index - 1, 0]}, invalid="gap" * (index == 11))
    examples = decoder.engine.examples
    assert examples["features"][:, 0].tolist() == [3, 5, 7, 9, *range(13, 29, 2)]
    assert_array_equal(examples["velocity"][:, 0], examples["features"][:, 0] - 3)


@pytest.mark.parametrize(
    ("name", "metric", "least"),
    [
        ("population-vector", "correlation", (0.73, 0.63)),
        ("ole", "correlation", (0.86, 0.77)),
        ("kalman", "r2", (0.62, 0.42)),
        ("wiener", "r2", (0.80, 0.69)),
    ],
)
def test_real_reaches_are_decoded(data, name, metric, least):
    metrics = craniux.evaluate("reach", data / "reach/train.mat", data / "reach/test.mat", {"processing.engine": name})
    assert (np.array(metrics[metric]) >= least).all(), metrics
