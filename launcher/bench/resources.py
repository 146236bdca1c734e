"""Memory, start-up time, and the loop while something else is going on."""

import json
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import psutil

from craniux import Array, Session, open_run, start_session
from craniux.measuring import Measurement, Target, loop_times

from .contest import median
from .loads import Craniux, await_blocks, paper_load

_COMMAND = [sys.executable, "-P", "-m", "craniux"]
_WIDE = (2048, 4096, 8192)


def _processes(session: Session) -> dict[str, psutil.Process]:
    return {role: psutil.Process(each["pid"]) for role, each in session.status()["processes"].items()}


def memory(folder: Path, full: bool) -> Measurement:
    """Each process's memory at 64 channels, again after ten times as long, and at thousands of channels."""
    load, blocks = paper_load(64), 9000 if full else 900
    readings = []
    with start_session(load.session, load.changes, out=folder / "runs", fast=True) as session:
        for last in (blocks, 10 * blocks):
            await_blocks(session, last - session.status()["block"])
            readings.append({role: process.memory_info().rss / 1e6 for role, process in _processes(session).items()})
    early, late = readings
    wide = {channels: _largest_process(folder, channels) for channels in _WIDE}
    # From each count to the next, which has twice as many.
    steps = [wide[2 * channels] - wide[channels] for channels in _WIDE[:-1]]
    seconds = round(blocks * load.block_seconds)
    return Measurement(
        "The paper's load, unpaced, in one run. Resident memory.",
        figures={
            f"{role} after {times * seconds} s (MB)": reading[role]
            for role in early
            for times, reading in ((1, early), (10, late))
        }
        | {f"largest process at {channels} channels (MB)": size for channels, size in wide.items()},
        targets=[
            Target("largest process (MB)", max(*early.values(), *late.values()), 300),
            Target("largest growth (ratio)", max(late[role] / early[role] for role in early), 1.1),
            Target("memory for a further channel, above 4096 / below (ratio)", steps[1] / steps[0] / 2, 1.25),
        ],
    )


def _largest_process(folder: Path, channels: int) -> float:
    """Its own memory, paced. What it shares with the recorder comes and goes with the disk's speed."""
    load = paper_load(channels)
    with start_session(load.session, load.changes, out=folder / "runs") as session:
        await_blocks(session, 90)
        sizes = [process.memory_info() for process in _processes(session).values()]
    return float(max(size.rss - getattr(size, "shared", 0) for size in sizes) / 1e6)


def start(folder: Path, full: bool) -> Measurement:
    """From typing the command to the first block, and to the help."""
    helps, firsts = [], []
    for _ in range(10 if full else 3):
        began = time.perf_counter_ns()
        subprocess.run([*_COMMAND, "--help"], capture_output=True, check=True)
        helps.append((time.perf_counter_ns() - began) / 1e6)
    # The first start may have to compile the kernels, and is not counted.
    for _ in range(6 if full else 2):
        began = time.perf_counter_ns()
        arguments = ["run", "center-out", "--headless", "--json", "--seconds", "0.1", "--out", str(folder / "runs")]
        done = subprocess.run([*_COMMAND, *arguments], capture_output=True, check=True)
        with open_run(json.loads(done.stdout)["runs"][0]) as run:
            firsts.append((run.timing["done_ns"][0] - began) / 1e6)
    times = {"craniux run center-out, to the end of block 0": np.array(firsts[1:]), "craniux --help": np.array(helps)}
    return Measurement(
        "New processes, with the kernels in their cache.",
        times,
        targets=[
            Target("first block (s)", median(np.array(firsts[1:])) / 1000, 3),
            Target("help (s)", median(np.array(helps)) / 1000, 0.4),
        ],
    )


def disturbance(folder: Path, full: bool) -> Measurement:
    """The loop at 64 channels while a decoder trains, and while the disk is slow."""
    load, seconds = paper_load(64), 3.0 if full else 1.2
    load.changes.update({"processing.engine": "population-vector", "application.assist": 1})
    spans: dict[str, list[tuple[int, int]]] = {"undisturbed": [], "training": [], "slow disk": []}
    with closing(Craniux(load, folder)) as ours:
        session, recorder = ours.session, _processes(ours.session)["recorder"]
        session.set({"processing.collect": True})
        session.resume()
        await_blocks(session, 60)
        session.set({"processing.collect": False, "processing.shuffles": 100})
        session.do("processing.train", wait=True)
        session.set({"processing.shuffles": 10_000})
        for _ in range(8 if full else 2):
            for name, taken in spans.items():
                began = time.perf_counter_ns()
                while time.perf_counter_ns() - began < seconds * 1e9:
                    if name == "training":
                        session.do("processing.train", wait=True)
                    elif name == "slow disk":
                        _stall(recorder, 1.0)
                    else:
                        time.sleep(seconds)
                taken.append((began, time.perf_counter_ns()))
        with open_run(ours.closed_run()) as run:
            arrived, loop = run.timing["arrived_ns"][run.timing["done_ns"] >= 0], loop_times(run, 0)
            lost = session.wait_for(lambda status: status["state"] == "suspended")["block"] - len(run.blocks)
    times: dict[str, Array] = {
        name: np.concatenate([loop[(arrived > began) & (arrived < ended)] for began, ended in taken])
        for name, taken in spans.items()
    }
    return Measurement(
        "A trained population vector, in turns of one run. For the slow disk the recorder is frozen for a second at a "
        "time, as a sync that takes that long would freeze it, and then has 0.2 s to catch up.",
        times,
        load.deadline_ms,
        targets=[
            *(
                Target(f"{name}, median / undisturbed", median(times[name]) / median(times["undisturbed"]), 1.25)
                for name in list(spans)[1:]
            ),
            Target("blocks lost", max(0, lost), 0),
        ],
    )


def _stall(process: psutil.Process, seconds: float) -> None:
    process.suspend()
    try:
        time.sleep(seconds)
    finally:
        process.resume()
    time.sleep(0.2)
