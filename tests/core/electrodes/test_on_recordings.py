"""The judge on real recordings: what it must keep hold of, and what it must let pass."""

import math

import numpy as np
import pytest
import scipy.signal

from craniux import Signal
from craniux.readers.recording import open_recording
from tests.core.electrodes.test_judge import verdicts_on
from tests.real_signals import pink_noise

MOTOR = ["C1..", "C3..", "C5..", "Cp3."]


def recorded(path, names=None, seconds=120, block_seconds=0.125):
    recording = open_recording(path)
    rows = recording.read(0, round(min(len(recording), seconds * recording.rate))) * recording.scale
    recording.close()
    names = names or list(recording.channels)
    return rows[:, [recording.channels.index(name) for name in names]], Signal(names, recording.rate, block_seconds)


def reports(rows, signal, training=None):
    """One for each block."""
    trained = None if training is None else verdicts_on(training, signal, [signal.block_size])[2]
    return verdicts_on(rows, signal, [signal.block_size], trained)[1]


def come_off(rows, column, start, length, size, rate):
    """Noise like EEG takes the channel's place, at this multiple of its level in the five seconds before."""
    start, length, above_6_hz = round(start * rate), round(length * rate), scipy.signal.butter(2, 6, "high", fs=rate)
    noise, before = pink_noise(np.random.default_rng(0), length, 1, rate), rows[start - 5 * round(rate) : start, column]
    levels = [scipy.signal.lfilter(*above_6_hz, each - each[0]).std() for each in (before, noise)]
    spoilt = rows.copy()
    spoilt[start : start + length, column] = before[-1] + (noise - noise[0]) * size * levels[0] / levels[1]
    return spoilt


@pytest.mark.parametrize(
    ("pattern", "most"),
    [("p300/*.dat", 0), ("p300/*.fif", 0), ("reach/*.mat", 0), ("monkey_ecog/*.mat", 16), ("eegmmidb/*R0[148].edf", 8)],
)
def test_unspoilt_recordings_pass(data, pattern, most):
    """`most` is how many channels their decoders can do without."""
    paths = sorted(data.glob(pattern))
    assert paths
    for path in paths:
        rows, signal = recorded(path, seconds=math.inf, block_seconds=0.1)
        found = reports(rows, signal, rows)
        assert np.mean([len(each.bad) > most for each in found]) < 0.02, path.name


@pytest.mark.parametrize(("start", "size"), [(20, 0.7), (20, 1), (55, 1.3), (80, 1)])
def test_a_detached_ecog_electrode_is_never_called_good_while_its_neighbours_wax(data, start, size):
    rows, signal = recorded(data / "monkey_ecog/unlabelled.mat", [f"ch{number}" for number in range(1, 17)])
    found = reports(come_off(rows, 0, start, 30, size, signal.rate), signal, rows[:15_000])
    assert all("ch1" in each.bad for each in found[8 * (start + 1) : 8 * (start + 30)])
    assert "ch1" not in found[8 * (start + 32)].bad


@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize("names", [None, MOTOR])
def test_a_detached_eeg_electrode_is_found_though_it_is_as_loud_as_a_muscle(data, names, size):
    rows, signal = recorded(data / "eegmmidb/S004R07.edf", names, 60)
    spoilt = come_off(rows, signal.channels.index("C3.."), 10, 40, size, signal.rate)
    found = reports(spoilt, signal, recorded(data / "eegmmidb/S004R03.edf", names)[0])
    assert {each.verdicts.get("C3..") for each in found[8 * 21 : 8 * 50]} == {"too loud"}
    assert "C3.." not in found[8 * 52].bad


@pytest.mark.parametrize(("subject", "runs", "names"), [(3, (3, 7), None), (4, (7, 11), MOTOR), (6, (7, 11), MOTOR)])
def test_erd_in_a_subject_who_has_relaxed_is_no_fall_of_gain_but_a_real_fall_is(data, subject, runs, names):
    (training, signal), (rows, _) = (recorded(data / f"eegmmidb/S00{subject}R{run:02}.edf", names) for run in runs)
    assert not any("C3.." in each.verdicts for each in reports(rows, signal, training))
    rows[30 * 160 :] *= 0.5
    assert all("C3.." in each.verdicts for each in reports(rows, signal, training)[8 * 33 :])


def test_the_humming_ear_electrodes_of_a_headset_are_usable(data):
    paths = sorted(data.glob("oddball/*.fif"))
    assert paths
    for path in paths:
        assert not any({"TP9", "TP10"} & {*each.bad} for each in reports(*recorded(path))), path.name


@pytest.mark.parametrize("rate", [160, 256, 500, 1000])
def test_an_electrode_that_has_only_ever_hissed_is_found_at_any_rate(rate):
    rng = np.random.default_rng(0)
    rows = np.transpose([pink_noise(rng, 30 * rate, 25, rate) for _ in range(4)])
    rows[:, 0] = 4 * rng.standard_normal(len(rows))
    found = reports(rows, Signal(["C3", "C4", "Cz", "Pz"], rate, 0.125))
    assert all(each.verdicts == {"C3": "too quiet"} for each in found[8 * 6 :])
