from decimal import Decimal, localcontext

import numpy as np
import pytest
import scipy.signal

from craniux import CraniuxError, Signal
from craniux.numerics.burg import Binning, burg
from craniux.offline.contract import stream_through
from tests.support import need_module


def exact_lattice(samples, order):
    """Burg's recursion as the textbooks give it, in 50 digits."""
    with localcontext(prec=50):
        forward = backward = np.array([Decimal(float(each)) for each in samples])
        polynomial, variance = np.array([Decimal(1)]), forward @ forward / len(forward)
        for _ in range(order):
            forward, backward = forward[1:], backward[:-1]
            reflection = -2 * (forward @ backward) / (forward @ forward + backward @ backward)
            forward, backward = forward + reflection * backward, backward + reflection * forward
            padded = np.append(polynomial, Decimal(0))
            polynomial, variance = padded + reflection * padded[::-1], variance * (1 - reflection**2)
        return polynomial.astype(float), float(variance)


def spectrum_of(rows, rate, **parameters):
    config = {"id": "ar", "kind": "stage", "reference": "ar-spectrum", "parameters": parameters}
    signal = Signal([f"ch{each}" for each in range(rows.shape[1])], rate, 40 / rate)
    return stream_through(config, signal, rows, iter(lambda: 40, None))


@pytest.mark.parametrize(("length", "order"), [(600, 15), (80, 15), (501, 100), (7, 3), (33, 1)])
def test_agrees_with_the_spectrum_library_on_broadband_signals(length, order):
    library = need_module("spectrum")
    samples = scipy.signal.lfilter([30], [1, -0.9], np.random.default_rng(length).normal(size=(3, length)))
    polynomials, variances = burg(samples, order)
    for channel, polynomial, variance in zip(samples, polynomials, variances, strict=True):
        coefficients, expected_variance, _ = library.arburg(channel, order)
        np.testing.assert_allclose(polynomial, [1, *coefficients.real], rtol=0, atol=1e-8)
        np.testing.assert_allclose(variance, expected_variance, rtol=1e-8)


@pytest.mark.parametrize(("filter_order", "order"), [(1, 100), (2, 100), (4, 100), (0, 15), (1, 15), (2, 15), (4, 15)])
def test_agrees_with_extended_precision_on_band_limited_signals(filter_order, order):
    samples = np.random.default_rng(filter_order).normal(size=3000)
    if filter_order:
        samples = scipy.signal.sosfilt(
            scipy.signal.butter(filter_order, [1, 30], "bandpass", fs=1000, output="sos"), samples
        )
    expected, expected_variance = exact_lattice(samples[-500:], order)
    polynomials, variances = burg(samples[None, -500:], order)
    assert np.abs(polynomials[0] - expected).max() < (1e-5 if order > 15 else 1e-8) * np.abs(expected).max()
    assert variances[0] == pytest.approx(expected_variance, rel=1e-5 if order > 15 else 1e-8)


def test_bins_are_the_mean_of_the_models_density():
    samples = scipy.signal.lfilter(
        [1], np.poly([0.98, 0.95j, -0.95j]).real, np.random.default_rng(0).normal(size=(4, 600))
    )
    polynomials, variances = burg(samples, 15)
    power = Binning(1200, 15, 0, 10, 60).power(polynomials, variances)
    for channel in range(4):
        _, response = scipy.signal.freqz([1], polynomials[channel], worN=(np.arange(120_000) + 0.5) / 200, fs=1200)
        expected = (2 * variances[channel] / 1200 * np.abs(response) ** 2).reshape(60, -1).mean(axis=1)
        np.testing.assert_allclose(power[channel], expected, rtol=2e-3)


@pytest.mark.parametrize("noise", [1, 1e-2, 1e-4])
def test_a_narrow_peak_keeps_its_power_wherever_it_falls(noise):
    frequencies = np.random.default_rng(1).uniform(72, 78, 40)
    rows = 10 * np.sin(2 * np.pi * np.arange(600)[:, None] / 1200 * frequencies)
    rows += noise * np.random.default_rng(2).normal(size=rows.shape)
    (power,) = spectrum_of(rows, 1200, high=600)
    np.testing.assert_allclose(10 * power.sum(axis=1), rows.var(axis=0), rtol=5e-3)
    np.testing.assert_allclose(10 * power[:, 7], 50, rtol=0.05)


def test_white_noise_has_its_density_and_a_flat_channel_none():
    rows = np.random.default_rng(3).normal(1000, 20, size=(24_000, 2)) * [1, 0] + 0.1
    power = spectrum_of(rows, 1200)
    assert power[:, 0, 1:].mean() == pytest.approx(20**2 / 600, rel=0.05)
    assert not power[:, 1].any()


@pytest.mark.parametrize(("rate", "order"), [(250, 15), (1200, 15), (1000, 100)])
def test_a_signal_without_noise_gives_a_finite_spectrum(rate, order):
    steps = np.arange(2.0 * rate)
    rows = np.column_stack(
        [steps, -3 * steps, steps**2, np.sin(steps / 5), steps % 2, steps > rate, np.exp(-steps / 50)]
    )
    power = spectrum_of(rows, rate, order=order)
    assert np.isfinite(power).all()
    assert (power >= 0).all()


def test_the_reference_method_gives_the_same_bins():
    need_module("spectrum")
    rows = np.random.default_rng(4).normal(size=(680, 2))
    np.testing.assert_allclose(spectrum_of(rows, 1200), spectrum_of(rows, 1200, method="spectrum"), rtol=1e-8)


@pytest.mark.parametrize(
    ("parameters", "cause"),
    [({"high": 90}, "above the Nyquist frequency, 80 Hz"), ({"order": 41}, "at most 40"), ({"low": 75}, "0 bins")],
)
def test_preflight_refuses_what_cannot_work(parameters, cause):
    with pytest.raises(CraniuxError, match=cause):
        spectrum_of(np.zeros((80, 1)), 160, **parameters)
