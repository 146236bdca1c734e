"""The `convert` case of `craniux bench`."""

import json
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

import h5py
import numpy as np
import psutil

from craniux import CraniuxError, open_run, run_session
from craniux.measuring import Measurement, Target

# Text takes so much longer that CSV gets a tenth of the size.
_SHARES = {"csv": 0.1}
_COPIES_AT_ONCE = 16


def convert(folder: Path, full: bool) -> Measurement:
    """Memory and time of `craniux convert` and `report` on a long run, and on one a quarter as long."""
    megabytes = 5000 if full else 400
    formats = ["mat", "nwb", "edf", "fif", "html", "csv"] if full else ["mat", "edf"]
    if shutil.disk_usage(folder).free < 2.5e6 * megabytes:
        raise CraniuxError(f"This case needs {2.5e-3 * megabytes:g} GB free in {folder.parent}. Make room.")
    short = Path(run_session("center-out", out=folder, fast=True, seed=1, seconds=12).runs[0])
    measurement = Measurement(
        "A `center-out` run repeated to the size, through the command in a new process, with the sync to disk. "
        "The time for the run of 12 s, which is nearly all start-up, is taken off."
    )
    runs: dict[float, Path] = {}
    for name in (each for each in formats if each != "nwb" or find_spec("pynwb")):
        sizes = [megabytes * _SHARES.get(name, 1.0) * share for share in (0.25, 1)]
        runs = {size: runs.get(size) or lengthened(short, folder / f"{size:g}.h5", size) for size in sizes}
        start_up = _timed(short, name, folder)[0]
        (brief, _), (seconds, peak) = (_timed(runs[size], name, folder) for size in sizes)
        label = f"{name}, {runs[sizes[1]].stat().st_size / 1e6:.0f} MB"
        measurement.figures[f"{label} (s)"] = seconds
        measurement.targets.append(Target(f"{label}: peak memory (MB)", peak, 500))
        growth = (seconds - start_up) / max(brief - start_up, 1e-3)
        if full:
            measurement.targets.append(Target(f"{name}: time for 4 times the size (ratio)", growth, 6))
        else:
            # At this size the difference of two start-ups is as large as the work.
            measurement.figures[f"{name}: time for 4 times the size (ratio)"] = growth
    return measurement


def _timed(run: Path, name: str, folder: Path) -> tuple[float, float]:
    """Seconds, and the most resident memory in MB."""
    command = [sys.executable, "-P", "-m", "craniux", "convert", str(run), "--to", name, "-o", str(folder / "out")]
    began, peak = time.perf_counter(), 0
    with psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        while process.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, process.memory_info().rss)
            time.sleep(0.005)
        seconds, said = time.perf_counter() - began, process.stderr.read()
    if not (folder / "out").is_dir() or not any((folder / "out").iterdir()):
        raise CraniuxError(f"The conversion to {name} failed: {said}")
    shutil.rmtree(folder / "out")
    return seconds, peak / 1e6


def lengthened(short: Path, path: Path, megabytes: float) -> Path:
    """A copy of a run in which all but the controls is repeated, with block and sample numbers that go on."""
    with open_run(short) as run:
        steps = {"block": len(run.blocks), "sample": len(run.raw)}
    with h5py.File(shutil.copy(short, path), "r+") as file:
        names: list[str] = []
        file.visit(names.append)
        repeated = [name for name in names if not {"controls", "state", "inputs"} & set(name.split("/"))]
        datasets = [file[name] for name in repeated if isinstance(file[name], h5py.Dataset)]
        copies = round(megabytes * 1e6 / sum(each.nbytes for each in datasets))
        for dataset in datasets:
            rows, step = dataset[:], steps.get(dataset.name.rpartition("/")[2])
            dataset.resize(copies * len(rows), axis=0)
            for first in range(1, copies if len(rows) else 0, _COPIES_AT_ONCE):
                numbers = range(first, min(copies, first + _COPIES_AT_ONCE))
                more = np.concatenate([rows + each * step if step else rows for each in numbers])
                dataset.write_direct(more, dest_sel=np.s_[first * len(rows) : first * len(rows) + len(more)])
        _renumber_trials(file["events"], steps["block"])
    return path


def _renumber_trials(events: h5py.Group, blocks_in_copy: int) -> None:
    texts, blocks = events["text"][:], events["block"][:]
    for row in np.flatnonzero(events["kind"][:] == b"trial"):
        outcome = json.loads(texts[row])
        outcome["first_block"] += int(blocks[row]) // blocks_in_copy * blocks_in_copy
        texts[row] = json.dumps(outcome).encode()
    events["text"][:] = texts
