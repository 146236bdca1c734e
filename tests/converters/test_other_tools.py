"""Exports as MNE, mne-bids, the BIDS validator and nwbinspector take them."""

import gzip
import json
import os
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import h5py
import mne
import numpy as np
import pytest

import craniux
from craniux import CraniuxError
from craniux.launcher.exporting import Batch
from craniux.launcher.subjects import GivenDetails
from craniux.readers.recording import open_recording
from craniux.recording.remarks import add_remark
from craniux.schema import SubjectDetails, checked
from tests.support import ROOT, cli, need, need_module, refusal, write

CUED = """
extends = "move-idle"
subject = "Zoë 07"
age = 34
sex = "female"
species = "human"
acquisition = { channels = ["C1", "C3", "C5", "CP3", "Cz", "Pz"], exclude = ["Pz"] }
application = { cue_seconds = 2, round_cues = 4, pause_seconds = 3, devices.hand.device = "template" }
protocol = [
    { name = "quiet", seconds = 20, set = { application.active = false } },
    { name = "quiet", seconds = 1.5, set = { acquisition.faults = ["Cz:flat"] } },
    { name = "quiet", seconds = 5, set = { acquisition.faults = [] } },
    { name = "practice", trials = 4, set = { application.active = true, application.switch = "on" } },
    { name = "use", trials = 12, set = { application.online = true } },
]
"""
HUMAN = {"age": "30-39", "sex": "u", "species": "human"}


@pytest.fixture(scope="module")
def cued(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cued")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CRANIUX_HOME", str(folder / "home"))
        path = Path(craniux.run_session(write(folder / "cued.toml", CUED), out=folder, fast=True, seed=1).runs[0])
    add_remark(path, "note", "She coughed.")
    return path


def export(*runs, to, **options):
    (batch := Batch(to, "out", **options)).run([str(each) for each in runs])
    assert batch.failed == {}
    return [Path(each) for each in batch.written.values()]


def released(name):
    Path(f"{name}.h5").write_bytes(gzip.decompress((ROOT / f"tests/formats/paradigms/{name}.h5.gz").read_bytes()))
    return Path(f"{name}.h5")


def read_bids(header):
    mne_bids = need_module("mne_bids")
    with warnings.catch_warnings():
        # Of the columns that it has no place for.
        warnings.simplefilter("ignore")
        return mne_bids.read_raw_bids(mne_bids.get_bids_path_from_fname(header), verbose="error")


@pytest.mark.parametrize("to", ["python", "fif", "edf", "bids"])
def test_epochs_by_condition_take_two_lines(cued, to):
    with craniux.open_run(cued) as run:
        cues, signal, place = run.events("stimulus"), run.signal(), run.positions[1]
        assert run.events("command") and run.trials()["step"] == ["practice"] * 4 + ["use"] * 12
        reader = read_bids if to == "bids" else lambda path: mne.io.read_raw(path, verbose="error")
        raw = run.to_mne() if to == "python" else reader(export(cued, to=to)[0])

    events, conditions = mne.events_from_annotations(raw, regexp="^trial", verbose="error")
    epochs = mne.Epochs(raw, events, conditions, tmin=0, tmax=1, baseline=None, verbose="error")

    moves = [each.sample for each in cues if each.text == "move"]
    assert (len(moves), len(epochs["idle"].events)) == (8, 8)
    np.testing.assert_allclose(
        epochs["move"].get_data("C3")[:, 0] * 1e6, [signal[at : at + 241, 1] for at in moves], atol=0.01
    )
    marks = raw.annotations
    trials = marks[np.char.startswith(marks.description.astype("U20"), "trial")]
    assert trials.duration == pytest.approx(2 - 0.125, abs=1e-3)
    kinds = {
        "trial/move",
        "trial/idle",
        "move",
        "idle",
        "step: quiet",
        "step: practice",
        "step: use",
        "note: She coughed.",
    }
    assert set(marks.description) - {"BAD_ACQ_SKIP"} == {*kinds, "electrode: excluded", "electrode: flat"}
    (flat,) = [each for each in marks if each["description"] == "electrode: flat"]
    assert 20 <= flat["onset"] < 21
    if to != "bids":
        assert flat["ch_names"] == ("Cz",)
    if to == "edf":
        sensors = [each.transducer_type for each in need_module("edfio").read_edf(raw.filenames[0]).signals]
        assert (sensors[1], sensors[5][:13]) == ("at x -56 y 0 z 77 mm", "bad: excluded")
    else:
        assert raw.info["bads"] == ["Pz"]
        assert raw.info["chs"][1]["loc"][:3] == pytest.approx(0.095 * place, abs=1e-6)
        assert [each["step"] for each in trials.extras] == ["practice"] * 4 + ["use"] * 12


def test_chatter_comes_when_asked_for(cued):
    cli("convert", cued, "--to", "fif", "-o", "all_raw.fif", "--all-events", "--channel-type", "ECoG")
    raw = mne.io.read_raw("all_raw.fif", verbose="error")
    assert "command: move" in raw.annotations.description and set(raw.get_channel_types()) == {"ecog"}


def test_a_task_that_gave_no_start_has_its_trials_at_their_cues(cued):
    with h5py.File(shutil.copy(cued, "older.h5"), "r+") as file:
        texts = file["events/text"]
        texts[:] = [text.replace(b"first_block", b"unknown") for text in texts[:]]
    with craniux.open_run("older.h5") as older, craniux.open_run(cued) as run:
        assert older.trials()["start_time"].tolist() == run.trials()["start_time"].tolist()
        assert np.diff(run.trials()["start_time"]).max() > 4


def test_a_run_that_begins_within_a_step_names_it():
    with craniux.start_session(
        "center-out", {"acquisition.channels": 4, "protocol": "training", "protocol.training.trials": 10**6}, fast=True
    ) as session:
        session.wait_for(lambda status: status["block"] > 5)
        session.suspend()
        session.resume()
        start = session.status()["block"]
        session.wait_for(lambda status: status["block"] > start + 100)
    with craniux.open_run(sorted(Path("runs").glob("*.h5"))[1]) as run:
        assert set(run.trials()["step"]) == {"training"} and not run.events("step")


def test_nwbinspector_finds_nothing_critical_and_no_violation(cued, awkward_path, center_out_run, caplog):
    inspector, pynwb = need_module("nwbinspector"), need_module("pynwb")

    def findings(path):
        found = inspector.inspect_nwbfile(path, importance_threshold=inspector.Importance.BEST_PRACTICE_VIOLATION)
        return sorted({each.check_function_name for each in found})

    (bare,) = export(awkward_path, to="nwb")
    assert findings(bare) == ["check_subject_age", "check_subject_sex", "check_subject_species_exists"]
    assert "Add --age ... --sex ... --species ..." in caplog.text
    (own,) = export(cued, to="nwb")
    with pynwb.NWBHDF5IO(own) as file:
        subject = file.read().subject
        assert (subject.age, subject.sex, subject.species) == ("P34Y", "F", "Homo sapiens")
    others = [awkward_path, center_out_run.runs[0], released("p300-speller"), released("threshold-crossing")]
    given = [export(each, to="nwb", overwrite=True, details=GivenDetails(HUMAN))[0] for each in others]
    assert [findings(each) for each in (own, *given)] == [[]] * 5


def test_a_model_that_is_trained_at_long_and_even_intervals_is_no_violation(awkward_path):
    inspector = need_module("nwbinspector")
    with h5py.File(shutil.copy(awkward_path, "slow.h5"), "r+") as file:
        file["acquisition/raw"].attrs["rate"] = 1.0
    (path,) = export("slow.h5", to="nwb", details=GivenDetails(HUMAN))
    assert [*inspector.inspect_nwbfile(path, importance_threshold=inspector.Importance.BEST_PRACTICE_VIOLATION)] == []


def test_a_very_large_array_is_compressed(awkward, monkeypatch):
    need_module("pynwb")
    monkeypatch.setattr("craniux.converters.nwb._LARGEST_UNCOMPRESSED", 9000)
    with h5py.File(export(awkward.path, to="nwb")[0]) as file:
        assert file["acquisition/raw/data"].compression == "gzip"
        np.testing.assert_array_equal(file["acquisition/raw/data"], awkward.raw)


def test_the_bids_validator_finds_no_error(cued, awkward_path, center_out_run, caplog):
    validator = shutil.which("bids-validator-deno", path=Path(sys.executable).parent)
    need(validator, "bids-validator-deno is not installed")

    def errors():
        done = subprocess.run([validator, "out", "--format", "json"], capture_output=True, timeout=300)
        return [each for each in json.loads(done.stdout)["issues"]["issues"] if each["severity"] == "error"]

    table = write("subjects.csv", "Subject;Age;Sex\nQuill;91,5;o\nsimulated;30-39;\n")
    runs = [cued, awkward_path, center_out_run.runs[0], released("home-grasp"), released("bilateral-exoskeleton")]
    headers = export(*runs, to="bids", details=GivenDetails({"species": "human"}, table))
    assert "beside anonymous" not in caplog.text
    headers += export(cued, to="bids", anonymous=True)
    assert "named subjects beside anonymous ones" in caplog.text
    assert [each.parent.name for each in headers] == ["eeg", "eeg", "ieeg", "ieeg", "eeg", "eeg"]
    assert Path("out/participants.tsv").read_text("utf-8").splitlines()[:4] == [
        "participant_id\tcode\tage\tage_range\tsex\tspecies",
        "sub-Zoe07\tZoë 07\t34\tn/a\tF\thomo sapiens",
        "sub-Quill\tQuill\t89\tn/a\tO\thomo sapiens",
        "sub-simulated\tsimulated\tn/a\t30-39\tn/a\thomo sapiens",
    ]
    assert errors() == []
    with craniux.open_run(center_out_run.runs[0]) as run:
        raw = read_bids(headers[2])
        assert set(raw.get_channel_types()) == {"ecog"}
        np.testing.assert_allclose(raw.get_data().T * 1e6, run.signal(), rtol=1e-6)


def test_a_spellers_flashes_keep_their_data_in_bids():
    with craniux.open_run(released("p300-speller")) as run:
        flashes = [(each.sample, each.data["names"], each.data["repetition"]) for each in run.events("stimulus")]
        length = len(run.raw)
    markers = open_recording(export("p300-speller.h5", to="bids")[0]).markers
    found = [(each.sample, each.data["names"], each.data["repetition"]) for each in markers if "names" in each.data]
    assert found == [each for each in flashes if 0 <= each[0] < length] and found


def test_a_run_is_not_added_while_its_table_cannot_be_written(cued, monkeypatch):
    def as_windows_with_it_open(source, goal, replace=os.replace):
        if Path(goal).name == "participants.tsv":
            raise PermissionError(13, "Access is denied")
        replace(source, goal)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", as_windows_with_it_open)
        (batch := Batch("bids", "out")).run([str(cued)])
    assert "participants.tsv" in batch.failed[str(cued)] and not [*Path("out").rglob("*.vhdr")]
    assert export(cued, to="bids") and "sub-Zoe07" in Path("out/participants.tsv").read_text("utf-8")


def test_a_data_set_grows_and_keeps_what_was_filled_in(cued):
    (first,) = export(cued, to="bids")
    people = Path("out/participants.tsv")
    header, row = people.read_text("utf-8").splitlines()
    people.write_text(f"{header}\tgroup\r\n{row}\tcontrol\r\n", "utf-8-sig")
    write("out/dataset_description.json", mine := '{"Name": "Mine", "BIDSVersion": "1.10.0"}')
    for name, changes in (("day2.h5", {"session_id": "another"}), ("namesake.h5", {"subject": "Zoe-07"})):
        with h5py.File(shutil.copy(cued, name), "r+") as file:
            file.attrs.update(changes)
    (batch := Batch("bids", "out")).run([str(cued), "day2.h5", "namesake.h5"])
    assert [Path(each).name for each in batch.written.values()] == [first.name.replace("run-01", "run-02")]
    assert ["--overwrite" in each or "would both be sub-Zoe07" in each for each in batch.failed.values()] == [True] * 2
    assert export("day2.h5", to="bids", overwrite=True) == [*map(Path, batch.written.values())]
    assert people.read_text("utf-8").splitlines()[1:] == [f"{row}\tcontrol"]
    assert Path("out/dataset_description.json").read_text() == mine
    assert sum(each.label == "move" for each in open_recording(first).markers) == 8
    (batch := Batch("bids", ".")).run([str(cued)])
    assert "neither empty nor a BIDS data set" in "".join(batch.failed.values())


def test_one_age_is_not_given_to_several_subjects(cued, awkward_path):
    assert "Give --subjects" in refusal("convert", cued, awkward_path, "--to", "bids", "-o", "out", "--age", 30)
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("name", "typed", "said"),
    [
        ("age", "1987", "year of birth"),
        ("age", "old", "as in 34"),
        ("sex", "w", "give F, M"),
        ("species", "monkey", "Latin"),
    ],
)
def test_details_that_nwb_would_refuse_are_refused_at_once(name, typed, said):
    with pytest.raises(CraniuxError, match=said):
        checked(SubjectDetails, {name: typed}, "")
