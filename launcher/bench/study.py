"""The `study` case of `craniux bench`."""

import shutil
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from craniux import CraniuxError, run_session
from craniux.measuring import Measurement, Target
from craniux.numerics.cores import usable_cores

_RUNS, _CUES, _TIMES = 3, 20, 10


def study(folder: Path, full: bool) -> Measurement:
    """`craniux study` on one core and on two, and with ten times the subjects."""
    if usable_cores() < 2:
        raise CraniuxError("This case needs two cores.")
    few = 2 if full else 1
    protocol = {"protocol": "training", "protocol.training.trials": _CUES}
    runs = [run_session("move-idle", protocol, out=folder, fast=True, seed=seed).runs[0] for seed in range(_RUNS)]
    measurement = Measurement(
        f"Each subject has copies of {_RUNS} simulated `move-idle` runs of {_CUES} cues, of which one is left out in "
        "turn, with 99 permutations. It is the whole command in a new process, start-up and page included. Memory is "
        "the peak of the sum over its processes. A full run has each case twice, the second time in reverse order."
    )
    cases = [(few, 2), (_TIMES * few, 2), (_TIMES * few, 1)]
    # This compiles what has not been compiled yet.
    _timed(_table(folder, runs, 1), 2)
    turns: dict[tuple[int, int], list[tuple[float, float]]] = {case: [] for case in cases}
    for subjects, jobs in [*cases, *(reversed(cases) if full else ())]:
        turns[subjects, jobs].append(_timed(_table(folder, runs, subjects), jobs))
    taken = {case: np.mean(each, axis=0).tolist() for case, each in turns.items()}
    for (subjects, jobs), (seconds, megabytes) in taken.items():
        measurement.figures[f"{subjects} subjects, --jobs {jobs} (s)"] = seconds
        measurement.figures[f"{subjects} subjects, --jobs {jobs} (MB)"] = megabytes
    small, large, alone = taken.values()
    measurement.targets += [
        Target("two cores against one: speed (ratio)", alone[0] / large[0], 1.6, at_least=True),
        Target("ten times the subjects: time (ratio)", large[0] / small[0], 11),
        Target("ten times the subjects: peak memory (ratio)", large[1] / small[1], 1.1),
    ]
    return measurement


def _table(folder: Path, runs: list[Path], subjects: int) -> Path:
    lines = ["subject,file"]
    for subject in range(subjects):
        for number, run in enumerate(runs):
            lines.append(f"{subject},{Path(shutil.copy(run, folder / f'copy-{subject}-{number}.h5')).name}")
    (table := folder / "subjects.csv").write_text("\n".join(lines), encoding="utf-8")
    return table


def _timed(table: Path, jobs: int) -> tuple[float, float]:
    """Seconds, and the most resident memory in MB."""
    out, log = table.with_name("out"), table.with_name("log")
    command = [sys.executable, "-P", "-m", "craniux", "study", "move-idle", table, "--jobs", str(jobs), "-o", out]
    began, peak = time.perf_counter(), 0
    with log.open("wb") as said, psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=said) as process:
        while process.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, sum(each.memory_info().rss for each in (process, *process.children(recursive=True))))
            time.sleep(0.2)
    seconds = time.perf_counter() - began
    if not (out / "results.csv").exists() or b"craniux:" in log.read_bytes():
        raise CraniuxError(f"The study failed: {log.read_text(errors='replace')[-2000:]}")
    shutil.rmtree(out)
    return seconds, peak / 1e6
