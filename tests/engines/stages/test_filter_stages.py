"""Filters, references and spectra against SciPy and MNE, streamed in uneven blocks."""

import numpy as np
import pytest
import scipy.signal
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from craniux import Block, CraniuxError
from craniux.engine.framework_side import framework_side
from tests.engines.support import described, noise, stage, stream, through

SIGNAL, ROWS = described(4), 30 * noise(2000, 4) + [0, 500, -9000, 3]


def gain_at(name, frequency, /, **parameters):
    wave = np.sin(2 * np.pi * frequency * np.arange(6000) / 1000)[:, None]
    result = through(name, described(1), wave, (1000,), **parameters)
    return np.sqrt(2 * np.mean(result[len(result) // 2 :] ** 2))


@pytest.mark.parametrize(
    ("edges", "band", "kind"),
    [({"low": 8, "high": 30}, (8, 30), "bandpass"), ({"low": 1}, 1, "highpass"), ({"low": 0, "high": 40}, 40, "low")],
)
def test_band_pass_is_scipys_butterworth(edges, band, kind):
    sections = scipy.signal.butter(3, band, kind, fs=1000, output="sos")
    expected = scipy.signal.sosfilt(sections, ROWS, axis=0)
    assert_allclose(through("band-pass", SIGNAL, ROWS, order=3, **edges), expected, atol=1e-7)


@pytest.mark.parametrize("count", [1, 50])
def test_band_pass_starts_from_a_steady_state(count):
    sections = scipy.signal.butter(4, 40, fs=1000, output="sos")
    state = scipy.signal.sosfilt_zi(sections)[:, :, None] * ROWS[:count].mean(axis=0)
    expected, _ = scipy.signal.sosfilt(sections, ROWS[count:], axis=0, zi=state)
    found = through("band-pass", SIGNAL, ROWS, high=40, start="steady", start_seconds=(count > 1) * count / 1000)
    assert_allclose(found[count:], expected, atol=1e-7)
    assert_allclose(found[count - 1], ROWS[:count].mean(axis=0))
    assert np.abs(through("band-pass", SIGNAL, ROWS, low=1, start="steady")).max() < 200
    assert np.abs(through("band-pass", SIGNAL, ROWS, low=1)).max() > 8000


def test_a_filter_leaves_other_channels_alone():
    found = through("band-pass", SIGNAL, ROWS, low=5, channels=["CH3", "ch2"])
    assert_array_equal(found[:, [0, 3]], ROWS[:, [0, 3]])
    assert_array_equal(found[:, 1:3], through("band-pass", SIGNAL, ROWS, low=5)[:, 1:3])


def test_notch_takes_out_the_mains_and_its_harmonics():
    gains = [gain_at("notch", each, frequency=50, harmonics=3) for each in (50, 100, 150, 200, 40, 51)]
    assert_allclose(gains, [0, 0, 0, 1, 1, 0.707], atol=0.01)
    expected = scipy.signal.lfilter(*scipy.signal.iirnotch(400, 200, 1000), ROWS, axis=0)
    assert_allclose(through("notch", SIGNAL, ROWS, frequency=400, harmonics=5), expected, atol=1e-7)


@pytest.mark.parametrize("hertz", [50, 60, 100, 120])
def test_the_mains_filter_notches_only_the_channel_that_hums(hertz):
    sound = 10 * np.random.default_rng(0).standard_normal((6000, 2))
    hum = np.outer(100 * np.sin(2 * np.pi * hertz * np.arange(6000) / 1000), [1, 0])
    filtered = through("mains-filter", described(2), sound + hum)
    notched = scipy.signal.lfilter(*scipy.signal.iirnotch(hertz, hertz, 1000), (sound + hum)[:, 0])
    assert_allclose(filtered[2000:, 0], notched[2000:], atol=0.5)
    assert_array_equal(filtered[200:, 1], sound[200:, 1])


def test_fir_is_a_convolution():
    taps = scipy.signal.firwin(101, (50, 150), pass_zero=False, fs=1000)
    expected = scipy.signal.lfilter(taps, 1, ROWS, axis=0)
    assert_allclose(through("fir", SIGNAL, ROWS, low=50, high=150), expected, atol=1e-9)
    assert_allclose(through("fir", SIGNAL, ROWS, coefficients=[1, -2])[1:], ROWS[1:] - 2 * ROWS[:-1])


@pytest.mark.parametrize("edges", [{"high": 100}, {"low": 100}, {"low": 50, "high": 150}])
def test_minimum_phase_has_the_same_gain_and_less_delay(edges):
    linear, minimum = (
        through("fir", described(1), np.eye(200, 1), phase=each, **edges)[:, 0] for each in ("linear", "minimum")
    )
    assert_allclose(np.abs(np.fft.rfft(minimum)), np.abs(np.fft.rfft(linear)), atol=0.01)
    assert np.abs(linear).argmax() == 50
    assert np.abs(minimum).argmax() < 25


def test_decimate_is_scipys_and_stops_aliases():
    rows = np.vstack([np.zeros((1, 4)), ROWS])
    expected = scipy.signal.decimate(rows, 5, axis=0, zero_phase=False)
    assert_allclose(through("decimate", SIGNAL, rows, factor=5), expected, atol=1e-7)
    assert gain_at("decimate", 190, factor=5) < 0.001 < 0.99 < gain_at("decimate", 190, factor=5, anti_alias=False)
    assert stage("decimate", SIGNAL, rate=240)[1].rate == 250


def test_pick_and_gain():
    signal = described(["C3..", "Cz..", "EMG"], channel_units=["µV", "µV", "mV"])
    picker, picked = stage("pick", signal, channels=["emg", "C3"])
    assert (picked.channels, picked.channel_units) == (("EMG", "C3.."), ("mV", "µV"))
    assert_array_equal(stream(picker, ROWS[:, :3]), ROWS[:, [2, 0]])
    assert stage("pick", signal, drop=["cz"])[1].channels == ("C3..", "EMG")
    found = through("channel-gain", SIGNAL, ROWS, channels=["ch3", "ch1"], gain=[2, -1], offset=[10])
    assert_allclose(found, (ROWS - [10, 0, 10, 0]) * [-1, 1, 2, 1])
    spectra = noise(9, 2, 2)
    found = through("channel-gain", described(2, frequencies=[10, 20]), spectra, gain=[1, 3])
    assert_allclose(found, spectra * [[1], [3]])


def test_common_average_is_mnes_and_leaves_out_bad_channels():
    import mne

    raw = mne.io.RawArray(ROWS.T.copy(), mne.create_info(list(SIGNAL.channels), 1000, "eeg"), verbose="error")
    average, _ = stage("common-average", SIGNAL)
    for bad in ([], ["ch3"], []):
        raw.info["bads"] = bad
        expected = raw.copy().set_eeg_reference(verbose="error").get_data().T
        assert_allclose(stream(average, ROWS, bad=bad), expected, atol=1e-9)
    assert_array_equal(stream(average, ROWS, bad=SIGNAL.channels), ROWS)
    found = through("common-average", SIGNAL, ROWS, channels=["ch1"], reference=["ch2", "ch3", "ch4"], method="median")
    assert_allclose(found, ROWS - np.outer(ROWS[:, 3].clip(ROWS[:, 2], ROWS[:, 1]), [1, 0, 0, 0]))


def test_laplacian_by_name_and_on_a_grid():
    laplacian, output = stage("laplacian", SIGNAL, neighbours=[["ch2", "ch1", "ch3", "ch4"], ["ch1", "ch4"]])
    one, two, three, four = ROWS.T
    assert output.channels == ("ch2", "ch1")
    assert_allclose(stream(laplacian, ROWS).T, [two - (one + three + four) / 3, one - four], atol=1e-9)
    assert_allclose(stream(laplacian, ROWS, bad=["ch3"])[:, 0], two - (one + four) / 2)
    grid = noise(50, 6)
    found = through("laplacian", described(6), grid, columns=3)
    for centre, around in ((0, [1, 3]), (2, [1, 5]), (3, [0, 4]), (4, [1, 3, 5])):
        assert_allclose(found[:, centre], grid[:, centre] - grid[:, around].mean(axis=1))


def test_bipolar():
    bipolar, output = stage("bipolar", SIGNAL)
    assert output.channels == ("ch1-ch2", "ch2-ch3", "ch3-ch4")
    assert_array_equal(stream(bipolar, ROWS), -np.diff(ROWS))
    assert_array_equal(stream(bipolar, ROWS, bad=["ch4"]), -np.diff(ROWS) * [1, 1, 0])
    block = Block(ROWS)
    block.bad_channels = ["ch4"]
    bipolar.process(block)
    assert block.bad_channels == ["ch4", "ch3-ch4"]
    assert_array_equal(through("bipolar", SIGNAL, ROWS, pairs=[["ch4", "ch1"]])[:, 0], ROWS[:, 3] - ROWS[:, 0])


@pytest.mark.parametrize("segment", [250, 125])
def test_welch_is_scipys(segment):
    welch, output = stage("welch", SIGNAL, segment_seconds=segment / 1000, high=500)
    used = 500 - (500 - segment) % (segment - segment // 2)
    frequencies, expected = scipy.signal.welch(ROWS[-used:].T, 1000, nperseg=segment)
    assert (output.rate, output.unit) == (25, "µV²/Hz")
    assert_allclose(output.frequencies, frequencies)
    assert_allclose(stream(welch, ROWS)[-1], expected, rtol=1e-8)


def test_multitaper_is_mnes():
    from mne.time_frequency import psd_array_multitaper

    multitaper, output = stage("multitaper", SIGNAL, time_bandwidth=4, low=10)
    expected, frequencies = psd_array_multitaper(
        ROWS[-500:].T, 1000, 10, 200, bandwidth=16, normalization="full", verbose="error"
    )
    assert_allclose(output.frequencies, frequencies)
    # MNE's tapers are periodic, and it weighs them by their concentration.
    assert_allclose(stream(multitaper, ROWS)[-1], expected, rtol=0.06)


@pytest.mark.parametrize("name", ["welch", "multitaper"])
def test_bins_hold_the_density_of_white_noise(name):
    found = through(name, described(8), 10 * noise(20_000, 8), (5000,), bin_width=50, low=50, high=500, step_seconds=1)
    assert_allclose(found.mean(axis=(0, 1)), np.full(9, 100 / 500), rtol=0.07)


def test_band_power_is_the_variance_in_the_band():
    seconds = np.arange(1000)[:, None] / 1000
    rows = 700 + 4 * np.sin(2 * np.pi * 10.3 * seconds) + 2 * np.sin(2 * np.pi * 81.7 * seconds)
    bands = [[4, 17], [30, 60], [70, 110]]
    assert_allclose(through("band-power", described(1), rows, bands=bands)[-1, 0], [8, 0, 2], atol=0.02)
    power, output = stage("band-power", described(1), bands=bands, log=True)
    assert (output.frequencies, output.unit) == ((10.5, 45, 90), "log10 µV²")
    assert_allclose(stream(power, rows)[-1, 0, 0], np.log10(8), atol=0.01)
    assert np.isfinite(stream(power, np.zeros((600, 1)))).all()
    total = through("band-power", SIGNAL, ROWS, bands=[[0, 33.3], [33.3, 500]], taper="boxcar")[-1].sum(axis=1)
    assert_allclose(total, ROWS[-500:].var(axis=0))


def test_smoothing_is_a_mean_or_an_exponential():
    expected = [ROWS[max(0, end - 20) : end].mean(axis=0) for end in range(1, 101)]
    assert_allclose(through("smoothing", SIGNAL, ROWS[:100], seconds=0.02), expected)
    step = through("smoothing", described(1), 1.0 - np.eye(100, 1), seconds=0.02, method="exponential")
    assert_allclose(step[:, 0], 1 - np.exp(-np.arange(100) / 20), atol=1e-12)
    assert_allclose(through("smoothing", SIGNAL, ROWS[:100], seconds=0), ROWS[:100])


@pytest.mark.parametrize("log", [False, True])
def test_zscore_is_against_the_baseline_alone(log):
    rows = np.abs(ROWS[:600]) * [1, 1, 1, 0]
    zscore, _ = stage("zscore", SIGNAL, baseline_seconds=0.25, log=log)
    assert not stream(zscore, rows[:100]).any()
    zscore.start_baseline()
    spoilt = Block(np.full((5, 4), 1e9))
    spoilt.invalid = "gap"
    zscore.process(spoilt)
    found = stream(zscore, rows[100:])
    values = np.log(rows[:, :3]) if log else rows[:, :3]
    assert_allclose(found[250:, :3], scipy.stats.zmap(values[350:], values[100:350], ddof=1), atol=1e-9)
    assert not found[:250].any() and not found[:, 3].any()
    assert "ch4" in framework_side(zscore).activity.events[0][1]
    assert not stream(zscore, rows, bad=["ch1"])[:, 0].any()
    # The old baseline serves while a new one is measured.
    zscore.start_baseline()
    assert_array_equal(stream(zscore, rows[-50:]), found[-50:])


STREAMING = {
    "band-pass": {"low": 5, "high": 90, "start": "steady", "start_seconds": 0.03},
    "notch": {"harmonics": 2},
    "mains-filter": {},
    "fir": {"high": 90, "taps": 31},
    "decimate": {"factor": 7},
    "welch": {"window_seconds": 0.1, "step_seconds": 0.03},
    "spike-counts": {"rms_seconds": 0.05, "threshold": -1, "bin_seconds": 0.011, "refractory_seconds": 0.004},
}


@pytest.mark.parametrize("name", STREAMING)
@settings(max_examples=15)
@given(sizes=st.lists(st.integers(0, 120), min_size=1, max_size=6).filter(any))
def test_rows_do_not_depend_on_the_blocks(name, sizes):
    whole = through(name, SIGNAL, ROWS[:300], (300,), **STREAMING[name])
    assert whole.any()
    assert_array_equal(through(name, SIGNAL, ROWS[:300], sizes, **STREAMING[name]), whole)


@pytest.mark.parametrize(
    ("name", "parameters", "cause"),
    [
        ("band-pass", {}, "low: The filter has no edge"),
        ("band-pass", {"low": 30, "high": 8}, "high: .* must be above"),
        ("band-pass", {"high": 600}, "high: 600 Hz is above the Nyquist"),
        ("band-pass", {"high": 500}, "Nyquist frequency itself"),
        ("band-pass", {"low": 1e-9}, "too low"),
        ("band-pass", {"low": 1, "channels": ["ch44"]}, "Did you mean 'ch4'"),
        ("notch", {"frequency": 700}, "Nyquist"),
        ("notch", {"width": 80}, "narrower"),
        ("fir", {"low": 10, "taps": 100}, "odd number of taps"),
        ("pick", {"channels": ["ch1", "CH1"]}, "named twice"),
        ("pick", {"channels": ["ch1"], "drop": ["ch1"]}, "No channel is left"),
        ("channel-gain", {"gain": [1, 2]}, "1 value or 4"),
        ("common-average", {"channels": ["ch1"]}, "at least two"),
        ("laplacian", {"neighbours": [["ch1"]]}, "at least one neighbour"),
        ("laplacian", {"columns": 3}, "do not fill rows"),
        ("bipolar", {"pairs": [["ch1", "ch1"]]}, "two different channels"),
        ("band-power", {"bands": [[12, 8]]}, "lower and upper edge"),
        ("band-power", {"bands": [[8, 900]]}, "Nyquist"),
        ("band-power", {"window_seconds": 0.001}, "Lengthen it"),
        ("welch", {"segment_seconds": 2}, "A segment has 2000 samples"),
        ("welch", {"low": 90, "high": 10}, "no frequency"),
        ("welch", {"window_seconds": 600}, "limit"),
        ("multitaper", {"tapers": 9}, "Use fewer"),
        ("spike-counts", {"high_pass": 3000}, "Nyquist"),
    ],
)
def test_bad_settings_are_refused_with_their_cause(name, parameters, cause):
    with pytest.raises(CraniuxError, match=cause):
        stage(name, SIGNAL, **parameters)
