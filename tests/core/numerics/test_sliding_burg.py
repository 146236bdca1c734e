import mne
import numpy as np
import pytest
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st

from craniux import Block, Signal
from craniux.engines.stages.ar_spectrum import ArSpectrum
from craniux.numerics.burg import Binning, burg
from craniux.numerics.sliding_burg import GroupedWindow, SlidingBurg
from tests.core.numerics.test_burg import exact_lattice, spectrum_of

BINNING = Binning(1200, 15, 0, 10, 60)


def noise(rows, channels, seed=0):
    return scipy.signal.lfilter([10], [1, -0.95], np.random.default_rng(seed).normal(size=(rows, channels)), axis=0)


def slid_over(rows, cores=1):
    """The fit, and its last spectrum."""
    window = GroupedWindow.of(600, 40, rows.shape[1])
    sliding = SlidingBurg(window, 15, BINNING)
    for _ in window.advance(rows):
        power = sliding.power(cores)
    return sliding, power


def exact_power(samples):
    moved = samples - samples[0]
    polynomial, variance = exact_lattice(moved - moved.mean(), 15)
    return BINNING.power(polynomial[None], np.array([variance]))[0]


@pytest.mark.parametrize("offset", [0, 100_000, -100_000])
def test_an_offset_of_100_millivolts_costs_no_digit(offset):
    rows = noise(1400, 2) * [1, 0.01] + offset
    sliding, power = slid_over(rows)
    assert not sliding.doubtful.any()
    np.testing.assert_allclose(power, [exact_power(each) for each in rows[-600:].T], rtol=1e-10)


def test_an_hour_with_drift_and_artefacts_leaves_no_trace():
    rows = noise(3600 * 1200, 2) + np.linspace(-100_000, 100_000, 3600 * 1200)[:, None]
    rows[1000:1100], rows[-700:-600, 0], rows[-601, 1] = 1e90, 3e9, np.inf
    sliding, power = slid_over(rows)
    assert not sliding.doubtful.any()
    np.testing.assert_allclose(power, [exact_power(each) for each in rows[-600:].T], rtol=1e-10)
    assert np.array_equal(power, SlidingBurg(sliding.window, 15, BINNING).power())


def test_only_the_channels_that_need_it_get_the_lattice():
    rows, steps = noise(1400, 11), np.arange(1400)
    plain = slid_over(rows)[1]
    rows[:, 2] = scipy.signal.sosfilt(scipy.signal.butter(8, 1 / 3, output="sos"), rows[:, 2])
    rows[:, 5] += 50_000 * np.sin(2 * np.pi * 50 / 1200 * steps)
    rows[:, 9], rows[:, 10] = steps, 7.1
    sliding, power = slid_over(rows)
    assert np.flatnonzero(sliding.doubtful).tolist() == [2, 5, 9]
    lattice = BINNING.power(*burg(rows[-600:].T, 15, True))
    assert np.array_equal(power[[2, 5, 9, 10]], lattice[[2, 5, 9, 10]])
    assert np.array_equal(np.delete(power, [2, 5, 9, 10], 0), np.delete(plain, [2, 5, 9, 10], 0))


def test_up_to_the_edge_of_its_condition_it_keeps_six_digits():
    rows, hum = noise(1400, 1), np.sin(2 * np.pi * 50 / 1200 * np.arange(1400))[:, None]
    edges = np.linspace(0.3, 0.9, 13)
    passed = [scipy.signal.sosfilt(scipy.signal.butter(4, edge, output="sos"), rows, axis=0) for edge in edges]
    drifting = rows + np.arange(1400)[:, None] * np.geomspace(0.1, 1000, 20)
    rows = np.hstack([*passed, rows + hum * np.geomspace(10, 1e5, 20), drifting])
    sliding, power = slid_over(rows)
    assert 10 < sliding.doubtful.sum() < 40
    np.testing.assert_allclose(power, BINNING.power(*burg(rows[-600:].T, 15, True)), rtol=1e-6)


def test_the_number_of_cores_changes_no_bit():
    rows = noise(1400, 301)
    assert all(np.array_equal(slid_over(rows)[1], slid_over(rows, cores)[1]) for cores in (2, 7))


@given(st.integers(8, 400), st.integers(1, 120), st.integers(1, 40), st.integers(1, 19), st.integers(0, 2**32))
def test_any_window_step_and_order_give_the_lattices_spectrum_and_need_no_history(length, step, order, channels, seed):
    order = min(order, length // 4)
    rows, binning = noise(2 * length + 3 * step, channels, seed), Binning(1200, order, 5, 45, 13)
    window, taken = GroupedWindow.of(length, step, channels), 0
    sliding = SlidingBurg(window, order, binning)
    for piece in np.split(rows, np.sort(np.random.default_rng(seed).integers(len(rows), size=5))):
        for count in window.advance(piece):
            power, samples = sliding.power(), rows[taken + count - length : taken + count].T
            np.testing.assert_allclose(power, binning.power(*burg(samples, order, True)), rtol=1e-6)
        taken += len(piece)
        if window.seen >= length and window.seen % step == 0:
            assert np.array_equal(window.ordered(), rows[taken - length : taken].T)
    for _ in window.advance(noise(step, channels)):
        assert np.array_equal(sliding.power(), SlidingBurg(window, order, binning).power())


def test_the_stage_gives_the_same_bins_by_every_method_on_real_eeg(data):
    raw = mne.io.read_raw_edf(next(iter(sorted(data.rglob("S001R*.edf")))), verbose="error")
    rows, rate = raw.get_data(stop=3200).T * 1e6, raw.info["sfreq"]
    lattice, sliding = spectrum_of(rows, rate, method="lattice"), spectrum_of(rows, rate)
    assert np.array_equal(spectrum_of(rows, rate, method="compiled"), lattice)
    assert not np.array_equal(sliding, lattice)
    np.testing.assert_allclose(sliding, lattice, rtol=1e-7)


def test_a_subclass_that_edits_the_window_is_heeded():
    class Clipped(ArSpectrum):
        def row(self):
            np.clip(self.window.ring, -5, 5, out=self.window.ring)
            return super().row()

    rows, stage = noise(600, 3), Clipped()
    stage.input_signal = Signal(("a", "b", "c"), 1200, 40 / 1200)
    stage.preflight(stage.input_signal)
    np.testing.assert_allclose(stage.process(Block(rows)), spectrum_of(rows.clip(-5, 5), 1200), rtol=1e-9)
