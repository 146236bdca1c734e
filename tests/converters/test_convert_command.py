import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import h5py
import pytest

from craniux import CraniuxError
from craniux.launcher.exporting import Batch, staged
from craniux.recording.anonymous import AnonymousRun
from tests.support import COMMAND, cli, eventually, need_module, refusal


def convert(*runs, to="mat", **options):
    batch = Batch(to, **options)
    batch.run([str(each) for each in runs])
    return batch


def files(folder="."):
    return sorted(path.relative_to(folder).as_posix() for path in Path(folder).rglob("*") if path.is_file())


def test_a_folder_with_bad_files_in_it(awkward_path):
    Path("runs/day 2").mkdir(parents=True)
    content = awkward_path.read_bytes()
    for name in ("good.h5", "day 2/good.h5", "newer.h5"):
        Path("runs", name).write_bytes(content)
    Path("runs/cut.h5").write_bytes(content[: len(content) // 2])
    Path("runs/damaged.h5").write_bytes(content[:20_000] + bytes(len(content) - 20_000))
    Path("runs/text.h5").write_text("no")
    Path("runs/live.journal").touch()
    h5py.File("runs/other.h5", "w").close()
    with h5py.File("runs/newer.h5", "r+") as file:
        file.attrs["format_version"] = 99
    done = cli("convert", "runs", "--to", "MAT", "-o", "out", "--json", code=2)
    assert files("out") == ["day 2/good.mat", "good.mat"]
    failed = {Path(path).stem: cause for path, cause in json.loads(done.stdout)["failed"].items()}
    causes = {
        "cut": "cut short. Copy it again",
        "damaged": "damaged",
        "live": "craniux recover",
        "newer": "format 99",
        "other": "not a Craniux run",
        "text": "not a Craniux run",
    }
    assert {name: cause for name, cause in causes.items() if cause in failed[name]} == causes
    assert "Traceback" not in done.stderr
    assert "is damaged" in refusal("info", "runs/damaged.h5")
    assert "[4/8] good.h5 done" in done.stderr


@pytest.mark.parametrize(("to", "name"), [("mat", "a.mat"), ("csv", "a_csv/raw.csv")])
def test_nothing_is_overwritten_unasked(awkward_path, to, name):
    shutil.copy(awkward_path, "a.h5")
    assert convert("*.h5", to=to).written
    Path(name).write_text("mine")
    assert "--overwrite" in "".join(convert("a.h5", to=to).failed.values())
    assert Path(name).read_text() == "mine"
    assert convert("a.h5", to=to, overwrite=True).written
    assert Path(name).stat().st_size > 1000


def test_some_things_are_never_overwritten(awkward_path):
    for folder in ("one", "two", "one/a_csv"):
        Path(folder).mkdir()
        shutil.copy(awkward_path, f"{folder}/a.h5")
    assert convert("one/a.h5", output="two/a.h5", overwrite=True).failed
    assert convert("one/a.h5", to="csv", overwrite=True).failed
    clash = convert("one/a.h5", "two/a.h5", output="out", overwrite=True)
    assert (len(clash.written), len(clash.failed)) == (1, 1)
    assert files() == ["one/a.h5", "one/a_csv/a.h5", "out/a.mat", "two/a.h5"]
    assert Path("two/a.h5").read_bytes() == awkward_path.read_bytes()


def test_mistakes_are_named(awkward_path):
    with pytest.raises(CraniuxError, match="Did you mean 'mat'"):
        convert(awkward_path, to="matt")
    with pytest.raises(CraniuxError, match="holds no run"):
        convert(".")
    with pytest.raises(CraniuxError, match="several runs"):
        convert(awkward_path, "b.h5", output="all.mat")
    Path("taken").touch()
    assert "Check the folder" in "".join(convert(awkward_path, output="taken/a.mat").failed.values())


@pytest.mark.skipif(sys.platform == "win32", reason="it sends Unix signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
def test_an_interruption_leaves_no_half_file(awkward_path, name):
    with h5py.File(shutil.copy(awkward_path, "long.h5"), "r+") as file:
        file["acquisition/raw"].resize(10**8, axis=0)
    with subprocess.Popen([*COMMAND, "convert", "long.h5", "--to", "csv", "-o", "out"]) as process:
        try:
            eventually(lambda: any(path.stat().st_size for path in Path().glob("out/*/*/raw.csv")))
            process.send_signal(getattr(signal, name))
            assert process.wait(60) == (130 if name == "SIGINT" else -9)
        finally:
            process.kill()
    assert [each for each in files("out") if name == "SIGINT" or not each.startswith(".")] == []
    convert(awkward_path, output="out/next.mat")
    assert files("out") == ["next.mat"]


@pytest.mark.parametrize("to", ["mat", "mat73", "nwb", "edf", "fif", "csv", "html", "bids"])
def test_identifiers_can_be_left_out(awkward, to):
    if to == "nwb":
        need_module("pynwb")

    def found(folder):
        content = b"".join(name.encode() + Path(folder, name).read_bytes() for name in files(folder))
        secrets = ["Quill", "Vestergaard", "private-notes", awkward.path.parent.name, awkward.attributes["start_time"]]
        return [each for each in secrets if each.encode() in content or each.encode("utf-16-le") in content]

    assert convert(awkward.path, to=to, output="named").written
    assert convert(awkward.path, to=to, output="unnamed", anonymous=True).written
    assert "Quill" in found("named")
    assert found("unnamed") == []


@pytest.mark.parametrize(
    ("text", "left"),
    [
        (r"processing.engine = C:\Users\Anna Schmidt\EEG data\Hans Meier\dec.py:Mine", "processing.engine = *"),
        (r"Changed: processing.engine = Hans Meier\dec.py; gain = 2", "Changed: processing.engine = *; gain = 2"),
        (r"Saved as \\lab\Dr. O'Brien\Hans Meier v1.2.json after 3 s.", "Saved as * after 3 s."),
        ("There is no /My Data/Hans Meier; plug it in", "There is no *; plug it in"),
        ("~/Hans Meier/a.edf has 3 channels", "* has 3 channels"),
        (r"D:\Patients\2024.03 Pat Doe", "*"),
        (r"see C:\Data\Dr. Who\St.Mary Hospital", "see *"),
        (r"C:\Data\Kim; Lee\Zed Zorro\x.txt is open", "* is open"),
        (r"file = C:\a.edf; events = D:\b.tsv; gain = 2", "file = *; events = *; gain = 2"),
        ("3/4 at 2 m/s, left / right, trial/move", "3/4 at 2 m/s, left / right, trial/move"),
    ],
)
def test_a_path_with_blanks_is_left_out_whole(awkward_path, text, left):
    with AnonymousRun(awkward_path) as run:
        assert run.without_names(text) == left.replace("*", "(removed)")


def test_an_old_file_that_cannot_be_replaced_keeps_its_old_neighbours(monkeypatch):
    names, replace = ["a.eeg", "a.tsv", "a.vhdr"], os.replace
    for name in names:
        Path(name).write_text("old")

    def as_windows_with_it_open(source, goal):
        if Path("a.vhdr") in (source, goal):
            raise PermissionError(13, "Access is denied")
        replace(source, goal)

    monkeypatch.setattr(os, "replace", as_windows_with_it_open)
    with pytest.raises(CraniuxError, match=r"write a\.vhdr: Access"), staged(Path("a.vhdr"), overwrite=True) as partial:
        for name in names:
            partial.with_name(name).write_text("new")
    assert {name: Path(name).read_text() for name in files()} == dict.fromkeys(names, "old")
