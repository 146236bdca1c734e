"""Each format's public sample files, against what reference readers give."""

import csv
import json
import shutil
import struct
from pathlib import Path

import mne
import numpy as np
import pytest

from craniux import CraniuxError
from craniux.readers import edf
from craniux.readers.recording import open_recording
from craniux.session.files import load_session
from tests.core.readers.files import events, opened, values
from tests.support import need, need_module


@pytest.mark.parametrize("kind", ["edf", "bdf", "brainvision", "xdf", "bci2000", "gdf", "fif", "openbci", "muse"])
def test_every_sample_file_gives_the_reference_values(data, kind):
    listed = json.loads((data / "formats/expected.json").read_text(encoding="utf-8"))
    files = {name: expected for name, expected in listed.items() if name.startswith(f"{kind}/")}
    assert files
    for name, expected in files.items():
        if kind == "xdf":
            signal = next(each for each in expected["streams"] if each["format"] != "string" and each["n_samples"])
            expected = {**expected, **signal, "first_value_uv": signal["first_value"]}
        # The reference reader takes a missing unit for volts.
        with opened(data / "formats" / name, unit="V" * (kind == "gdf")) as recording:
            rows, rate = values(recording), recording.rate
            events = [marker for marker in recording.markers if marker.label not in recording.structure]
            assert rows.shape == (expected["n_samples"], expected["n_channels"] - ("stim_channel" in expected)), name
            assert (rate, recording.unit, len(events)) == (expected["rate_hz"], "µV", expected["n_events"]), name
            assert recording.channels[0] == expected.get("first_channel", recording.channels[0])
            assert rows[0, 0] == pytest.approx(expected["first_value_uv"], rel=1e-6), name
            assert rows[-1, 0] == pytest.approx(expected.get("last_value_uv", rows[-1, 0]), rel=1e-6), name
            for marker, (onset, label) in zip(events, expected.get("first_annotations", []), strict=False):
                assert (marker.sample, marker.label) == (round(onset * rate), label), name
            assert set(expected.get("states", [])) <= recording.structure
            for code, count in expected.get("events_by_code", {}).items():
                assert sum(marker.label == code for marker in events) == count


def test_a_missing_unit_is_named_and_not_taken_for_volts(data):
    with opened(data / "formats/gdf/MI128.gdf") as recording:
        assert recording.read(0, 1)[0, 0] == pytest.approx(-1.48381836)
        assert "states no unit for eeg:C3" in recording.warnings[0]


def test_edf_units_that_mne_does_not_know():
    edfio, ramp = need_module("edfio"), np.linspace(-90, 90, 200)
    units = {"a": "nV", "b": "mv", "c": "%", "d": "V", "e": "uV"}
    edfio.Edf([edfio.EdfSignal(ramp, 100, label=name, physical_dimension=units[name]) for name in units]).write("u.edf")
    with opened("u.edf") as recording:
        assert recording.channel_units == ["µV", "µV", "%", "µV", "µV"]
        assert values(recording)[-1] == pytest.approx([0.09, 90e3, 90, 90e6, 90], rel=1e-4)


@pytest.mark.parametrize("name", ["edf/test_uneven_samp.edf", "bdf/test_generator.bdf"])
def test_slower_channels_do_not_depend_on_how_a_file_is_read(data, name, monkeypatch):
    whole = mne.io.read_raw(data / "formats" / name, preload=True, verbose="error").get_data().T * 1e6

    def in_pieces():
        with opened(data / "formats" / name) as recording:
            assert "resampled" in recording.warnings[0]
            return np.concatenate([recording.read(start, start + 777) for start in range(0, len(recording), 777)])

    np.testing.assert_allclose(in_pieces(), whole, atol=1e-6)
    # As for a file too large for one tile.
    monkeypatch.setattr(edf, "_TILE_VALUES", 20_000)
    assert (np.std(in_pieces() - whole, axis=0) < 0.02 * whole.std(axis=0)).all()


@pytest.mark.parametrize("name", ["eeg3_1", "eeg3_2"])
def test_bci2000_flashes_match_an_independent_list(data, name):
    with (data / f"p300/{name}.flashes.tsv").open() as file:
        listed = list(csv.DictReader(file, delimiter="\t"))
    with opened(data / f"p300/{name}.dat") as recording:
        flashes = [(each.sample, each.label, each.data["code"]) for each in recording.markers if "code" in each.data]
        parameters = recording.markers[0].data
    assert flashes == [(int(r["sample"]), ["nontarget", "target"][int(r["is_target"])], int(r["code"])) for r in listed]
    assert parameters["TextToSpell"] == "".join({row["char_index"]: row["target"] for row in listed}.values())
    assert [row[0] for row in parameters["TargetDefinitions"][:6]] == list("ABCDEF")


def write_bci2000(kind, rows, states, gains="2 0.5muV 2mV"):
    lines = [
        "[ State Vector Definition ] ",
        "Running 1 0 0 0",
        "Wide 32 0 0 3",
        "[ Parameter Definition ] ",
        "Source int SamplingRate= 1kHz 256Hz 1 % // rate",
        "Source list ChannelNames= { a b } C%203 50%% // names",
        "App matrix Nested= [ x y ] 1 % { list 2 p q } // a list in a matrix",
        "Source floatlist SourceChOffset= 2 10 -1 0 % %",
        f"Source floatlist SourceChGain= {gains}",
    ]
    first = "BCI2000V= 1.1 HeaderLen= {:6} SourceCh= 2 StateVectorLength= 5 DataFormat= " + kind
    header = "\r\n".join([first, "<>", "", ""])
    length = len(header.format(0).replace("<>", "\r\n".join(lines)))
    code = {"int16": "h", "int32": "i", "float32": "f"}[kind]
    frames = [
        struct.pack(f"<2{code}", *row) + (1 | state << 3).to_bytes(5, "little")
        for row, state in zip(rows, states, strict=True)
    ]
    Path("r.dat").write_bytes(header.format(length).replace("<>", "\r\n".join(lines)).encode() + b"".join(frames))


@pytest.mark.parametrize(("kind", "large"), [("int16", -32768), ("int32", 2**31 - 1), ("float32", 0.25)])
def test_bci2000_version_1_1(kind, large):
    write_bci2000(kind, [(12, 1), (large, -1), (0, 0)], [0, 2**32 - 2, 5])
    with opened("r.dat") as recording:
        assert (recording.channels, recording.rate) == (["C 3", "50%"], 1000)
        assert values(recording).tolist() == [[1, 4000], [(large - 10) / 2, 0], [-5, 2000]]
        assert recording.state("Wide").tolist() == [0, 2**32 - 2, 5]
        assert recording.markers[0].data["Nested"] == [[""], [["p", "q"]]]
        changes = [(each.sample, each.label, each.data["value"]) for each in recording.markers[1:]]
    assert changes == [(0, "Running", 1), (1, "Wide", 2**32 - 2), (2, "Wide", 5)]


def test_a_bci2000_state_that_is_a_signal_comes_with_each_block():
    write_bci2000("int16", [(0, 0)] * 300, range(300))
    with opened("r.dat") as recording:
        assert (len(recording.markers), recording.labels(123)) == (2, {"Wide": 123})


@pytest.mark.parametrize(("gains", "cause"), [("1 1", "SourceChGain for its 2"), ("2 1 auto", "no number")])
def test_bci2000_without_a_usable_gain_is_refused(gains, cause):
    write_bci2000("int16", [(0, 0)], [0], gains)
    with pytest.raises(CraniuxError, match=cause):
        open_recording("r.dat")


CUT = [
    "edf/test.edf",
    "bdf/test_generator.bdf",
    "gdf/MI128.gdf",
    "fif/test_bin_raw.fif",
    "brainvision/test.eeg",
    "brainvision/test_old_layout_latin1_software_filter.eeg",
    "bci2000/P3SpellerS001R01.dat",
    "xdf/clock_resets.xdf",
]


@pytest.mark.parametrize("name", CUT)
@pytest.mark.parametrize("kept", [0, 0.0007, 0.61])
def test_a_cut_off_file_never_passes_in_silence(data, name, kept):
    source = data / "formats" / name
    for companion in source.parent.glob(f"{source.stem}.v*"):
        shutil.copyfile(companion, companion.name)
    content = source.read_bytes()
    Path(source.name).write_bytes(content[: int(kept * len(content))])
    played = source.name.replace(".eeg", ".vhdr")
    try:
        with opened(played) as recording:
            assert source.suffix in (".dat", ".xdf", ".eeg")
            message = " ".join(recording.warnings)
    except CraniuxError as error:
        message = str(error)
    assert played in message
    assert "cut short" in message or "whole" in message or not kept


def test_a_missing_file_or_companion_is_named(data):
    for extension in ("edf", "bdf", "vhdr", "fif", "gdf", "dat", "xdf", "csv", "mat", "npz", "h5"):
        with pytest.raises(CraniuxError, match=f"no file gone.{extension}"):
            open_recording(f"gone.{extension}")
    shutil.copyfile(data / "formats/brainvision/test.vhdr", "test.vhdr")
    with pytest.raises(CraniuxError, match=r"test\.eeg"):
        open_recording("test.vhdr")
    with pytest.raises(CraniuxError, match=r"no known kind.*\.edf"):
        open_recording(shutil.copyfile("test.vhdr", "notes.doc"))


def test_bci2000_flashes_outside_copy_mode_keep_their_codes(data):
    content = bytearray((data / "p300/eeg3_1.dat").read_bytes())
    with opened(data / "p300/eeg3_1.dat") as recording:
        header, codes = recording.header, [each.data["code"] for each in recording.markers if "code" in each.data]
        frames = np.frombuffer(content, np.uint8, offset=header.length).reshape(len(recording), -1)
    first, _ = header.states["StimulusType"]
    frames[:, first // 8 - header.state_bytes] &= 255 - (1 << first % 8)
    Path("free.dat").write_bytes(content)
    with opened("free.dat") as recording:
        assert [each.label for each in recording.markers if "code" in each.data] == [str(code) for code in codes]


def test_the_failing_cases_give_their_right_results(data):
    folder = data.parent / "cases/files"
    need((folder / "expected.json").is_file(), "the cases are not beside the real recordings")
    refusals = {"bdf_named_edf.edf": r"is a BDF file.*\.bdf", "thousands_spaces.csv": "line 2.*thousands"}
    warnings = {
        "markers_absent.vhdr": "markers_absent.vmrk",
        "markers_on_another_clock.xdf": "4 markers of the stream cues lie outside",
        "unknown_onset.csv": "without an onset in unknown_onset_events.tsv",
        "longer_than_header.edf": "longer than its header",
        "late_first_value.csv": "empty at first, and are left out: force",
        "bursts_with_losses.csv": "acquisition.rate",
    }
    for name, case in json.loads((folder / "expected.json").read_text(encoding="utf-8")).items():
        right = case["right"]
        if name in refusals or name.endswith(".toml"):
            with pytest.raises(CraniuxError, match=refusals.get(name, "Line 1 holds a no-break space")):
                (open_recording if name in refusals else load_session)(folder / name)
            continue
        with opened(folder / name, rate=250 if name == "bursts_with_losses.csv" else None) as recording:
            rows = values(recording)
        assert (recording.rate, len(rows), recording.unit) == (right["rate_hz"], right["n_samples"], "µV"), name
        assert recording.channels == [each for each in right["channels"] if each != "force"], name
        assert rows[0, : len(right["first_values_uv"])] == pytest.approx(right["first_values_uv"], abs=0.06), name
        assert sorted(events(recording)) == sorted(map(tuple, right["events"])), name
        assert np.flatnonzero(np.isnan(rows).any(axis=1)).tolist() == [*range(*right.get("invalid_samples", [0]))]
        if name != "bursts_with_losses.csv":
            assert recording.gaps == right.get("gaps", []), name
        with opened(folder / name) as recording:
            assert warnings.get(name, "") in " ".join(recording.warnings), name
