"""Tables, grids, cuts and statistics, without a process."""

import shutil
from contextlib import closing
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import craniux
from craniux import CraniuxError, Marker
from craniux.launcher.exporting import Batch
from craniux.offline.evaluation import Evaluator, Played, evaluation_config
from craniux.readers.parts import Part, cuts
from craniux.readers.recording import Recording, open_recording
from craniux.study import statistics
from craniux.study.settings import grid, split_values
from craniux.study.subjects import Subject, find_subjects
from tests.support import write


@pytest.mark.parametrize(
    "text",
    [
        "subject,file,use\n007,a.edf,train\n007,b c.edf,test",
        '\ufeffStudy\r\n\r\nUse;File;Participant ID;more\r\nTraining;a.edf;007;"x; y"\r\n;;;\r\nTEST;"b c.edf";007\r\n',
        "sep=\t\nsubject\tfile\tuse\t\t\n007 \t .\\a.edf\ttrain\n# 007\tz.edf\ttrain\n007\tb c.edf\ttest",
    ],
)
def test_a_table_as_people_save_it(text):
    Path("data").mkdir()
    paths = [write(f"data/{name}", "") for name in ("a.edf", "b c.edf")]
    Path("data/t.csv").write_bytes(text.encode())
    assert find_subjects(Path("data/t.csv"))[0] == [Subject("007", {str(paths[0]): "train", str(paths[1]): "test"})]


def test_an_accent_of_either_form_names_the_same_subject():
    paths = [str(write(name, "")) for name in "ab"]
    table = write("t.csv", "subject,file\nZo\xeb,a\nZoe\u0308,b")
    assert find_subjects(table)[0] == [Subject("Zo\xeb", dict.fromkeys(paths, ""))]


@pytest.mark.parametrize(
    ("rows", "said"),
    [
        ("A,a,train\nA,a,test", "line 3: A has a already"),
        ("A,a,train\nA,b,", "only some files of A"),
        ("A,a,train", "no file to test"),
        ("A,a,validate", "'validate' is no use"),
        ("A,a,\n,b,", "line 3: the subject or the file is missing"),
        ("A,a,\na,b,", "'a' is also written as 'A'"),
        ("A,a,b,c", "more cells than the header"),
        ("A,nowhere,", "no file that exists"),
    ],
)
def test_a_mistake_in_a_table_is_named(rows, said):
    write("a", "")
    with pytest.raises(CraniuxError, match=said):
        find_subjects(write("t.csv", f"subject,file,use\n{rows}"))


def test_a_split_under_another_name_is_not_ignored():
    with pytest.raises(CraniuxError, match="is not called 'use'"):
        find_subjects(write("t.csv", "subject,file,usage\nA,a,Train"))


def test_a_folder_of_runs_and_its_bids_export(center_out_run):
    Path("runs").mkdir()
    changes = {"1": {}, "10": {"run": 10}, "9": {"run": 9}, "copy": {}, "bad": {"run": 3, "bad": "asleep"}}
    changes |= {"other": {"subject": "B", "session_name": "spikes"}}
    for name, attributes in changes.items():
        with h5py.File(shutil.copy(center_out_run.runs[0], f"runs/{name}.h5"), "r+") as file:
            file.attrs.update(attributes)
    write("runs/text.h5", "no")
    write("runs/._1.h5", "what a Mac leaves on a stick")
    with pytest.raises(CraniuxError, match="several tasks: center-out, spikes"):
        find_subjects(Path("runs"))
    (own, unreadable), left_out = find_subjects(Path("runs"), ["center-out"])
    assert (own.name, [Path(each).stem for each in own.files]) == ("simulated", ["1", "9", "10"])
    assert "not a Craniux run" in unreadable.error and [Path(each).stem for each in left_out] == ["bad", "copy"]
    Batch("bids", "set").run(["runs/1.h5", "runs/bad.h5", "runs/other.h5"])
    subjects, left_out = find_subjects(Path("set"), ["spikes"])
    assert [(each.name, len(each.files)) for each in subjects] == [("B", 1)]
    assert [*left_out.values()] == ["It is marked as bad: asleep"]
    with closing(open_recording(*left_out)) as export, closing(open_recording("runs/bad.h5")) as run:
        assert cuts(export, 4) == cuts(run, 4) and "marked as bad: asleep" in export.warnings[0]

    # The mark may have come after the copy.
    with h5py.File("runs/copy.h5", "r+") as file:
        file.attrs["bad"] = "later"
    assert [Path(each).stem for each in find_subjects(Path("runs"), ["center-out"])[0][0].files] == ["9", "10"]


def test_steps_and_notes_do_not_keep_a_cut_away():
    cues = [Marker(at, "cue", duration=8) for at in range(0, 320, 10)]
    steps = [Marker(at, "step: use", duration=79) for at in (5, 125)]
    assert cuts(Recording(np.zeros((320, 1)), ["a"], 10.0, markers=cues + steps), 4) == [0, 80, 160, 240, 320]


@given(st.integers(1, 12))
def test_no_fold_trains_on_what_it_or_its_outer_fold_tests(count):
    folds = Subject("A", dict.fromkeys(map(str, range(count)), "")).folds()
    assert len({each for fold in folds for each in fold.test}) == len(folds) == (count if count > 1 else 4)
    for fold in folds:
        assert not {*fold.train} & {*fold.test} and 2 <= len(fold.inner()) <= 4
        for inner in fold.inner():
            assert inner.train and inner.test and not {*inner.train} & {*inner.test}
            assert all(each in fold.train or Played(each.path) in fold.train for each in (*inner.train, *inner.test))


@given(st.lists(st.tuples(st.integers(2, 30), st.integers(0, 20)), min_size=9, max_size=40))
def test_parts_make_up_the_whole_and_cut_no_event(trials):
    onsets = np.cumsum([0, *(length + pause for length, pause in trials)]).tolist()
    markers = [Marker(at, "cue", duration=length) for at, (length, _) in zip(onsets, trials, strict=False)]
    rows = np.arange(onsets[-1] + 120)[:, None]
    whole = Recording(rows, ["a"], 10.0, markers=markers, kinematics={"velocity": -rows})
    parts = [Part(whole, number, 4) for number in range(1, 5)]
    np.testing.assert_array_equal(np.concatenate([each.read(0, len(each)) for each in parts]), rows)
    assert [part.read(each.sample, each.sample + 1).item() for part in parts for each in part.markers] == onsets[:-1]
    assert all(each.sample + each.duration <= len(part) for part in parts for each in part.markers)
    assert all(part.markers and part.labels(0)["velocity"] == -part.read(0, 1) for part in parts)


def test_a_run_is_cut_between_its_trials_and_a_speller_between_its_letters(center_out_run, data):
    with craniux.open_run(center_out_run.runs[0]) as run:
        stops = run.trials()["stop_time"] * run.rate
    recording = open_recording(center_out_run.runs[0])
    assert cuts(recording, 4)[1:4] == pytest.approx(stops[[9, 19, 29]])
    recording.close()
    speller = open_recording(data / "p300/eeg3_1.dat")
    for part in (Part(speller, number, 4) for number in range(1, 5)):
        labels = [each.label for each in part.markers]
        assert (labels.count("target"), labels.count("nontarget"), labels.count("parameters")) == (30, 150, 1)
    speller.close()
    with pytest.raises(CraniuxError, match="too few trials or events"):
        cuts(open_recording(data / "reach/test.mat"), 4)


@pytest.mark.parametrize(
    ("session", "train", "test", "metric", "chance"),
    [
        ("ssvep", ["ssvep/S03_run1_raw.fif"], "ssvep/S03_run2_raw.fif", "forced_accuracy", 1 / 3),
        ("p300-speller", ["p300/eeg3_1.dat"], "p300/eeg3_2.dat", "auc", 0.5),
        ("reach", ["reach/train.mat"], "reach/test.mat", "correlation", 0),
    ],
)
def test_chance_on_real_data_also_for_a_decoder_without_training(data, session, train, test, metric, chance):
    evaluator = Evaluator(evaluation_config(session, {}, str(data / test)), 0, keeps_tests=True)
    evaluator.follow_steps({"train": [Played(str(data / each)) for each in train], "test": [Played(str(data / test))]})
    null = [statistics.measure(each, metric) for each in evaluator.by_chance(12)]
    assert np.mean(null) == pytest.approx(chance, abs=0.1) and np.ptp(null) > 0
    assert statistics.measure(evaluator.metrics(), metric) > max(null)


def test_a_grid_and_its_mistakes():
    assert split_values("""1, [C3,C4],[[8,13],[13,30]],'a,b',{ x = "]" }""") == [
        "1",
        "[C3,C4]",
        "[[8,13],[13,30]]",
        "a,b",
        '{ x = "]" }',
    ]
    settings = grid("move-idle", ["preset=move-idle,move-idle-cpca", "processing.pick.channels=[C3],[C3,C4]"], {})
    assert settings[1].values == {"preset": "move-idle", "processing.pick.channels": "[C3,C4]"}
    assert len({each.fingerprint for each in settings}) == 4
    for varied, said in (
        (["processing.gat=1,2"], "With gat 1: .*Did you mean 'gate'"),
        (["processing.gate=0,5,0,6"], "a value twice"),
        (["processing.gate=0.5,"], "an empty value"),
        (["processing.gate"], "is not KEY=A,B"),
        (["processing.gate=0", "processing.gate=1"], "given twice"),
        ([f"{key}={','.join(map(str, range(11)))}" for key in "abc"], "1,331 settings"),
    ):
        with pytest.raises(CraniuxError, match=said):
            grid("move-idle", varied, {})


def test_statistics_against_scipy():
    first, second = np.random.default_rng(0).normal([[0.3], [0]], size=(2, 9))
    found = statistics.paired(dict(enumerate([*first, 5.0])), dict(enumerate(second)))
    reference = scipy.stats.ttest_rel(first, second)
    assert [found["p"], *found["interval"]] == pytest.approx([reference.pvalue, *reference.confidence_interval()])
    assert statistics.holm([0.01, 0.04, None, 0.03]) == pytest.approx([0.04, 0.09, None, 0.09])
    assert statistics.against_chance(2.0, np.arange(1.0, 10), -1)["p"] == 0.3
    folds = [{"r": [0.2, None], "text": "a", "n": 1, "x": None}, {"r": [0.4, 1.0], "text": "b", "n": 2, "x": 3.0}]
    assert statistics.averaged(folds) == {"r": pytest.approx([0.3, 1]), "text": None, "n": 1.5, "x": 3}
