"""`craniux study` as an analyst runs it, with real processes and a real cluster."""

import csv
import json
import os
import signal
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import psutil
import pytest
import scipy.stats

import craniux
from tests.support import COMMAND, cli, cli_json, eventually, free_port, is_alive, need_module, refusal, write


def table(rows, header="subject,file"):
    return write("table.csv", "\n".join([header, *(",".join(row) for row in rows)]))


def test_real_subjects_by_presets_have_the_figures_of_evaluate(data):
    presets, uses = ["move-idle", "move-idle-cpca"], {"03": "train", "07": "train", "11": "test"}
    files = [str(data / f"eegmmidb/S004R{run}.edf") for run in uses]
    given = table([("S004", *each) for each in zip(files, uses.values(), strict=True)], "subject,file,use")
    found = cli_json("study", ",".join(presets), given, "--no-choice", "--permutations", 19, "--jobs", 1)
    for preset, row in zip(presets, found["rows"], strict=True):
        assert (row["subject"], row["settings"]) == ("S004", {"session": preset})
        assert row["metrics"] == craniux.evaluate(preset, files[:2], files[2])
        assert row["p"] == 0.05 and 0.4 < row["chance"] < 0.6
    assert found["unbiased"] is None and "fixed beforehand" in found["verdict"]


def test_runs_are_left_out_in_turn_and_the_choice_is_blind_to_the_test(lab):
    record, calls = lab
    rows = [(f"=S{who}", record(f"{who}-{run}", 10 * who + run, [0, 2 + who])) for who in range(3) for run in range(3)]
    # In training only the first channel tells, and in the test the second would have been right.
    fooled = [record("f0", 1, [9, 1]), record("f1", 2, [9, 1]), record("f2", 3, [0, 9])]
    rows = [(*row, "") for row in rows] + [
        ("<b>F", *each) for each in zip(fooled, ["train", "train", "test"], strict=True)
    ]
    command = ["study", "mine.toml", table(rows, "subject,file,use"), "--vary", "processing.channel=0,1"]
    found = cli_json(*command)

    files = [row[1] for row in rows[:3]]
    folds = [
        craniux.evaluate("mine.toml", [*files[:n], *files[n + 1 :]], files[n], {"processing.channel": 1})
        for n in range(3)
    ]
    assert found["rows"][1]["settings"] == {"processing.channel": 1}
    assert [fold["metrics"] for fold in found["rows"][1]["folds"]] == folds
    assert found["rows"][1]["metrics"]["accuracy"] == pytest.approx(np.mean([each["accuracy"] for each in folds]))
    noise, real = ([row["score"] for row in found["rows"][channel::2]] for channel in (0, 1))
    assert [[each["processing.channel"] for each in row["settings"]] for row in found["chosen"]] == [[1] * 3] * 3 + [
        [0]
    ]
    assert [row["score"] for row in found["chosen"]] == [*real[:3], noise[3]] and noise[3] < real[3]
    assert found["unbiased"]["mean"] < found["summary"][1]["mean"]

    assert found["summary"][1]["interval"] == pytest.approx(scipy.stats.ttest_1samp(real, 0).confidence_interval())
    assert found["comparisons"][0]["p"] == pytest.approx(scipy.stats.ttest_rel(real, noise).pvalue)
    assert [each["p"] > 0.05 for each in found["summary"]] == [True, False]
    assert [each["chance"] for each in found["summary"]] == pytest.approx([0.5, 0.5], abs=0.03)

    tidy = list(csv.DictReader(Path(found["table"]).read_text("utf-8-sig").splitlines()))
    assert [(row["subject"], row["processing.channel"], float(row["accuracy"])) for row in tidy[:2]] == [
        ("'=S0", "0", noise[0]),
        ("'=S0", "1", real[0]),
    ]
    page = Path(found["page"]).read_text("utf-8")
    assert "The unbiased figure is" in page and "&lt;b&gt;F" in page and "<b>" not in page and "could not" not in page

    # Nothing is repeated, until something that went into it has changed.
    before = len(calls())
    record("f2", 4, [0, 9])
    assert cli_json(*command)["rows"][:6] == found["rows"][:6] and len(calls()) == before + 2
    write("code/beside.py", "def nearest(value, means):\n    return abs(means - value)\n")
    assert cli_json(*command, "--no-choice")["rows"][1]["score"] == pytest.approx(1 - real[0])


def test_the_control_falls_to_chance_and_one_run_is_cut_into_parts(lab):
    command = ["study", "mine.toml", table([(str(who), lab[0](who, who, [4], 32)) for who in range(4)]), "--jobs", 1]
    found, control = (
        cli_json(*command, "--permutations", 0),
        cli_json(*command, "--shuffle-labels", 1, "--permutations", 0),
    )
    assert [[fold["metrics"]["trials"] for fold in row["folds"]] for row in found["rows"]] == [[8] * 4] * 4
    assert found["unbiased"]["mean"] > 0.9 and control["unbiased"]["mean"] < 0.7
    assert "control" in control["verdict"] and control["table"] != found["table"]
    assert cli_json(*command, "--permutations", 0, "--metric", "undecided")["lower_is_better"]


def test_a_bad_file_or_a_dying_engine_spoils_only_its_own_rows(lab):
    record, calls = lab
    rows = [(who, record(f"{who}{run}", run, [3])) for who in ("good", "cut", "gone", "twice") for run in range(2)]
    Path("cut0.npz").write_bytes(Path("cut0.npz").read_bytes()[:300])
    Path("gone1.npz").unlink()
    with np.load("twice0.npz") as first:
        np.savez("twice1.npz", signal=np.float32(1000 * first["signal"][:300]), rate=10.0)
    done = cli(
        "study", "mine.toml", table(rows), "--vary", "processing.quirk=dies,none", "--no-choice", "--json", code=2
    )
    errors = [row.get("error", "") for row in json.loads(done.stdout)["rows"]]
    assert "exited with code 7" in errors[0] and errors[1] == ""
    assert [
        said in error for said, error in zip(["cannot be read", "no file", "same recording"], errors[3::2], strict=True)
    ] == [True] * 3
    assert [each["subjects"] for each in json.loads(done.stdout)["summary"]] == [0, 1]
    assert "Traceback" not in done.stderr and calls()


@pytest.mark.skipif(sys.platform == "win32", reason="it sends Unix signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
def test_it_resumes_after_an_interruption_and_leaves_no_process(lab, name):
    record, calls = lab
    given = table([("A", record("a0", 0, [3]), "train"), ("A", record("a1", 1, [3]), "test")], "subject,file,use")
    command = ["study", "mine.toml", str(given), "--vary", "processing.quirk=none,waits", "--no-choice", "--jobs", "1"]
    with subprocess.Popen([*COMMAND, *command]) as process:
        try:
            eventually(lambda: len(calls()) == 2 and len([*Path().glob("table-study/finished/[!.]*")]) == 2)
            (child,) = psutil.Process(process.pid).children()
            process.send_signal(getattr(signal, name))
            assert process.wait(60) == (130 if name == "SIGINT" else -9)
        finally:
            process.kill()
    eventually(lambda: not is_alive(child.pid))
    Path("calls.go").touch()
    assert "1 of 2 evaluations were finished before" in cli(*command).stderr and len(calls()) == 3


def test_a_cluster_gives_the_same_although_a_worker_is_killed_and_the_engine_is_not_there(lab):
    need_module("distributed")
    record, calls = lab
    address = f"tcp://127.0.0.1:{free_port()}"
    given = table([(str(who), record(f"{who}-{run}", 10 * who + run, [2])) for who in range(3) for run in range(2)])
    command = ["study", "mine.toml", str(given), "--set", "processing.quirk=waits", "--json"]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    on_loopback = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--host", "127.0.0.1"]
    with ExitStack() as stack:

        def start(*arguments, **options):
            process = stack.enter_context(subprocess.Popen(arguments, **options))
            stack.callback(process.kill)
            return process

        dask = [sys.executable, "-m", "dask"]
        start(*dask, "scheduler", *on_loopback, "--port", address.rpartition(":")[2], **quiet)
        study = start(*COMMAND, *command, "--scheduler", address, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
        eventually(lambda: Path("table-study/finished").exists() or study.poll() is not None)
        os.rename("code", "elsewhere")
        workers = [
            start(*dask, "worker", address, *on_loopback, "--nthreads", "1", "--no-nanny", **quiet) for _ in "12"
        ]
        eventually(lambda: {*calls()} == {str(each.pid) for each in workers})
        (orphan,) = [each for each in psutil.Process(workers[0].pid).children() if "craniux" in str(each.cmdline())]
        workers[0].kill()
        eventually(lambda: not is_alive(orphan.pid))
        Path("calls.go").touch()
        printed, said = study.communicate(timeout=200)
    assert study.returncode == 0 and b"has no worker" in said, said
    assert len(calls()) == 6 + 1
    os.rename("elsewhere", "code")
    assert json.loads(printed)["rows"] == json.loads(cli(*command, "-o", "here", "--jobs", 1).stdout)["rows"]


def test_a_mistyped_metric_ends_it_at_the_first_result(lab):
    given = table([(str(who), lab[0](who, who, [3])) for who in range(20)])
    assert "Did you mean 'accuracy'" in refusal("study", "mine.toml", given, "--metric", "acuracy", "--jobs", 1)
    assert len(lab[1]()) < 40


def test_what_puts_a_figure_in_doubt_is_said(lab):
    train, test, one_class, bad = (lab[0](name, seed, [3]) for seed, name in enumerate(["train", "test", "one", "bad"]))
    write("one_events.tsv", Path("one_events.tsv").read_text().replace("\tb", "\ta"))
    write("bad_events.tsv", Path("bad_events.tsv").read_text() + "0\t32\tBAD_run: <cap> slipped\n")
    rows = [("A", test), ("B", test), ("C", one_class), ("D", bad)]
    craniux.evaluate("mine.toml", train, [], save="decoder.json")
    given = table([(*row, "test") for row in rows], "subject,file,use")
    command = ["study", "mine.toml", given, "--set", "processing.load=decoder.json", "--jobs", 1, "--permutations", 0]
    done = cli(*command, "--metric", "by_class.b")
    for said in (done.stdout + done.stderr, Path("table-study/study.html").read_text("utf-8")):
        assert "cannot tell whether it was trained on these" in said and "A, B: Each is tested on" in said
        assert "C: Folds that give no by_class.b" in said and "D: bad.npz is marked as bad" in said
    assert "<cap>" not in said
    assert "this is no control" in cli(*command, "--shuffle-labels", 1, code=2).stderr


def test_a_decoder_is_not_tested_on_the_run_that_it_is_loaded_from(center_out_run):
    given = table([("A", run := str(center_out_run.runs[0]), "test")], "subject,file,use")
    assert "would test itself" in cli("study", "center-out", given, "--set", f"processing.load={run}", code=2).stderr
