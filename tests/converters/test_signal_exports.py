"""EDF, FIF, NWB and CSV, each read back by another library."""

import csv
import json
import shutil
from pathlib import Path

import h5py
import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import craniux
from craniux.converters.edf import record_size, to_edf
from craniux.converters.fif import to_fif
from craniux.converters.tables import cell, to_csv
from craniux.recording.remarks import add_remark
from tests.support import need_module

pytestmark = pytest.mark.usefixtures("small_pieces")


def ignore(count):
    pass


def assert_same_events(raw, run):
    found = sorted(zip(np.rint(raw.annotations.onset * run.rate), raw.annotations.description, strict=True))
    last = len(run.raw) - 1
    events = [
        (min(each.sample, last), each.text if each.kind == "marker" else f"{each.kind}: {each.text}")
        for each in run.events()
    ]
    assert found == sorted([*events, *((125 + 250 * n, f"trial/target 1, {9 + 10 * n}") for n in range(4))])
    assert raw.annotations.duration[raw.annotations.description == "😀"] == pytest.approx([0.02], abs=1e-6)


def altered(path, rows, **attributes):
    """A copy of a run with other raw data."""
    with h5py.File(shutil.copy(path, "altered.h5"), "r+") as file:
        described = {**file["acquisition/raw"].attrs, **attributes}
        del file["acquisition/raw"]
        file.create_dataset("acquisition/raw", data=rows).attrs.update(described)
    return craniux.open_run("altered.h5")


def test_edf(awkward):
    to_edf(awkward, Path("run.edf"), ignore, all_events=True)
    raw = mne.io.read_raw_edf("run.edf", verbose="warning")
    assert raw.ch_names == ["C3", "=cmd()", "a rather long na", "a rather long _2", "Ol EMG"]
    assert raw.info["sfreq"] == 250
    assert (np.abs(raw.get_data().T * 1e6 - awkward.signal()) <= 0.51 * np.ptp(awkward.signal(), axis=0) / 65535).all()
    assert_same_events(raw, awkward)
    strict = need_module("edfio").read_edf("run.edf")
    assert (strict.patient.code, strict.is_continuous, strict.signals[0].physical_dimension) == ("Quill", True, "uV")


def test_edf_of_flat_and_broken_channels_and_an_odd_length(awkward_path, caplog):
    rows = np.random.default_rng(0).normal(size=(997, 5)) * [1, 0, 1e-4, 1e6, 1]
    rows[5, 4] = np.nan
    with altered(awkward_path, rows, scale=1.0, rate=1200.0) as run:
        to_edf(run, Path("run.edf"), ignore)
    raw = mne.io.read_raw_edf("run.edf", verbose="warning")
    error = np.abs(raw.get_data().T[:997] * 1e6 - np.nan_to_num(rows)).max(axis=0)
    assert (error <= np.ptp(np.nan_to_num(rows), axis=0) / 65535 + 1e-12).all()
    assert raw.info["sfreq"] == pytest.approx(1200, abs=1e-9)
    assert raw.annotations.onset[raw.annotations.description == "BAD_ACQ_SKIP"] == pytest.approx([997 / 1200], abs=1e-6)
    assert "NaN or infinity on Öl EMG" in caplog.text


@given(st.floats(0.5, 2000) | st.integers(1, 2000), st.integers(1, 10**7))
def test_edf_records_keep_the_rate(rate, samples):
    size, seconds = record_size(rate, samples)
    assert len(seconds) <= 8
    assert size / float(seconds) == pytest.approx(rate, rel=1e-12 if isinstance(rate, int) else 1e-6)


@pytest.mark.parametrize(("channels", "rate"), [(64, 1200.0), (96, 30_000.0), (2000, 19_531.25)])
def test_edf_records_stay_within_the_limit_and_events_on_their_samples(awkward_path, channels, rate):
    rows = np.random.default_rng(0).normal(size=(1000, channels))
    names = [f"c{number}" for number in range(channels)]
    shutil.copy(awkward_path, "noted.h5")
    add_remark(Path("noted.h5"), "note", "😀" * 2000)
    described = {"channel_names": names, "channel_positions": np.full((channels, 3), np.nan, np.float32)}
    with altered("noted.h5", rows, scale=1.0, rate=rate, **described) as run:
        to_edf(run, Path("run.edf"), ignore)
        marked = [each.sample for each in run.events("marker") if each.text == "left"]
    header = Path("run.edf").read_bytes()[:256]
    assert (Path("run.edf").stat().st_size - int(header[184:192])) / int(header[236:244]) <= 61_440
    raw = mne.io.read_raw_edf("run.edf", verbose="warning")
    assert raw.info["sfreq"] == pytest.approx(rate, rel=1e-12 if channels < 100 else 1e-3)
    assert np.abs(raw.get_data().T[:1000] * 1e6 - rows).max() < 1e-4
    assert mne.events_from_annotations(raw, {"left": 1}, verbose="error")[0][:, 0].tolist() == marked
    assert "note: " + "😀" * 2000 in raw.annotations.description


def test_fif(awkward):
    to_fif(awkward, Path("run_raw.fif"), ignore, all_events=True)
    raw = mne.io.read_raw_fif("run_raw.fif", verbose="warning")
    assert raw.ch_names == [*awkward.channels[:4], "Ol EMG"]
    assert raw.get_channel_types() == ["eeg"] * 4 + ["emg"]
    np.testing.assert_allclose(raw.get_data().T * 1e6, awkward.signal(), rtol=2e-7)
    assert_same_events(raw, awkward)


@pytest.mark.parametrize("unit", ["µV", "spikes"])
def test_nwb(awkward, unit):
    pynwb = need_module("pynwb")
    from craniux.converters.nwb import to_nwb

    with altered(awkward.path, awkward.raw[:], unit=unit) as run:
        to_nwb(run, Path("run.nwb"), ignore)
    assert pynwb.validate(path="run.nwb") == []
    with pynwb.NWBHDF5IO("run.nwb") as file:
        nwb = file.read()
        factor = 1e6 if unit == "µV" else 1
        np.testing.assert_allclose(nwb.acquisition["raw"].get_data_in_units() * factor, awkward.signal(), rtol=1e-6)
        sampled = nwb.processing["sampled"]
        assert set(sampled.data_interfaces) == set(awkward.sampled)
        np.testing.assert_array_equal(sampled["processing.cube"].data, awkward["processing.cube"].values)
        np.testing.assert_allclose(
            sampled["acquisition.force"].get_timestamps(), awkward["acquisition.force"].times, atol=1e-12
        )
        weights = nwb.processing["controls"]["processing.a.b"]
        np.testing.assert_array_equal(weights["value"].data, awkward["processing.a.b"].values)
        assert list(weights["time"].data) == [1, 2]
        assert json.loads(sampled["processing.peaks"].data[5]) == [[5, 6], [7, 8]]
        assert list(nwb.processing["controls"]["processing.gain"].data) == [1, 2, 3]
        assert list(nwb.trials["hit"].data) == [False, True, False, False]
        texts = dict(zip(nwb.intervals["run_events"]["text"].data, awkward.events(), strict=False))
        assert len(nwb.intervals["run_events"]) == len(awkward.events())
        assert all(text == event.text for text, event in texts.items() if event.kind != "trial")
        assert texts["hit: false; target: [1, 9]; name: @you; first_block: 5"].block == 9
        assert nwb.subject.subject_id == "Quill"


def test_csv(awkward):
    to_csv(awkward, Path("out"), ignore)
    tables = {path.stem: list(csv.reader(path.read_text("utf-8-sig").splitlines())) for path in Path("out").iterdir()}
    assert tables["raw"][0][:4] == ["sample", "time", "C3", "'=cmd()"]
    np.testing.assert_array_equal(np.array(tables["raw"][1:], float)[:, 2:], awkward.signal())
    cube = np.array(tables["processing.cube"][1:], float)[:, 2:].astype(np.float32)
    np.testing.assert_array_equal(cube, awkward["processing.cube"].values.reshape(40, -1))
    assert tables["processing.huge"][2][2] == str(2**60 + 1)
    assert [row[2] for row in tables["processing.word"][1:4]] == ["left", "'=1+1", '5 µV, "so"']
    assert ["10", "1.0", "processing.gain", "2.0", "1/µV"] in tables["controls"]
    assert len(tables["events"]) == 1 + len(awkward.events())
    for text in (text for table in tables.values() for row in table for text in row if text[:1] in set("=+-@")):
        float(text)


@given(st.text(" \t\r'=+-@a1"))
def test_text_is_never_a_formula_and_can_be_restored(text):
    assert not cell(text).lstrip().startswith(("=", "+", "-", "@"))
    assert cell(text).removeprefix("'") == text
