"""The loads that are timed, and Craniux's own turn at one: paced and recorded, as any session is."""

import json
import subprocess
import time
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, cast

import numpy as np

from craniux import Array, CraniuxError, Run, Session, open_run, start_session
from craniux.engine.roles import ROLES
from craniux.measuring import loop_times
from craniux.messages.status import SessionStatus

# After a pause, the first blocks pay for opening a run and for cold caches. No contender's are counted.
SETTLING_BLOCKS = 3
_SECONDS_TO_CLOSE = 1200
_NAME_A_PYTHON = "Name the Python of an environment in which Craniux is installed, as in old/.venv/bin/python."


@dataclass
class Load:
    session: str
    changes: dict[str, Any]
    block_seconds: float

    @property
    def deadline_ms(self) -> float:
        return 1000 * self.block_seconds


def paper_load(channels: int, **hosts: str) -> Load:
    """1200 Hz, 40 samples a block, AR order 15 on 0.5 s, 10 Hz bins, a linear decoder and centre-out."""
    changes = {
        "protocol": "none",
        "acquisition.channels": channels,
        "acquisition.stages": ["ar-spectrum"],
        "processing.engine": "linear",
        "processing.stages": [],
    }
    return Load("center-out", {**changes, **{f"{role}.host": host for role, host in hosts.items()}}, 40 / 1200)


def intracortical_load(channels: int = 1024) -> Load:
    """1024 channels at 30 kHz in 1 ms blocks, spike counts, a linear decoder and centre-out."""
    changes = {"acquisition.channels": channels, "acquisition.block_size": 30, "processing.engine": "linear"}
    return Load("spikes", {**changes, "protocol": "none", "processing.stages": []}, 0.001)


def await_blocks(session: Session, blocks: int) -> SessionStatus:
    """Sleeps long between looks, since the bench shares its cores with what it measures."""
    status = session.status()
    last, block_seconds = status["block"] + blocks, status["loop"]["budget_ms"] / 1000
    while (status := session.status())["block"] < last and status["state"] == "running":
        time.sleep(max(0.05, min(1.0, 0.8 * (last - status["block"]) * block_seconds)) if status["paced"] else 0.05)
    return status


def where_time_goes(run: Run) -> dict[str, Array]:
    """Each stage, the rest of each role, and each hop, in ms. Hops between hosts rest on the clock offsets."""
    tables = {role: {name: each[:] for name, each in run.file[role]["blocks"].items()} for role in ROLES}
    blocks = run.blocks[run.timing["done_ns"] >= 0][SETTLING_BLOCKS:]
    for table in tables.values():
        blocks = np.intersect1d(blocks, table["block"])
    parts: dict[str, Array] = {}
    left_at = None
    for role, table in tables.items():
        began, busy = (table[name][np.isin(table["block"], blocks)] for name in ("began_ns", "busy_ns"))
        began = began - run.attributes["clock_offsets"].get(role, {}).get("offset_ns", 0)
        if left_at is not None:
            parts[f"hop to {role}"] = began - left_at
        left_at = began + busy
        for stage, group in run.file[role].get("stage_ns", {}).items():
            parts[f"{role}.{stage}"] = spent = group["value"][:][np.isin(group["block"][:], blocks)]
            busy = busy - spent
        parts[role] = busy
    parts["hop to acquisition"] = run.timing["done_ns"][np.isin(run.blocks, blocks)] - left_at
    return {name: spent / 1e6 for name, spent in parts.items()}


@dataclass
class Turn:
    """One stretch of blocks. `times` is from samples in hand to feedback back, in ms."""

    times: Array
    parts: dict[str, Array] = field(default_factory=dict)
    lost_samples: int = 0
    stale_blocks: int = 0


def read_turn(path: str | Path, first_blocks: int = SETTLING_BLOCKS) -> Turn:
    """The run is deleted, since long ones at many channels would fill a disk."""
    with open_run(path) as run:
        stale = sum(each == "stale" for each in run["application.invalid"].values)
        turn = Turn(loop_times(run, 0)[first_blocks:], where_time_goes(run), run.attributes["lost_samples"], stale)
    Path(path).unlink()
    return turn


class OtherSession:
    """A session of the Craniux that another Python has, with as much of a `Session` as a turn needs."""

    def __init__(self, python: str, name: str, changes: dict[str, Any], out: Path) -> None:
        self._python = python
        command = [python, "-P", str(Path(__file__).with_name("other_version.py"))]
        if Path(python).is_dir():
            raise CraniuxError(f"--against: {python} is a folder. {_NAME_A_PYTHON}")
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        try:
            self._process = subprocess.Popen(command, text=True, **pipes)
        except OSError as error:
            raise CraniuxError(f"--against: {python} does not start ({error.strerror}). {_NAME_A_PYTHON}") from error
        self._ask(name, changes, str(out))

    def _ask(self, *request: Any) -> Any:
        assert self._process.stdin and self._process.stdout
        with suppress(OSError, ValueError):
            print(json.dumps(request), file=self._process.stdin, flush=True)
            return json.loads(self._process.stdout.readline())
        self.close()
        raise CraniuxError(f"--against: {self._python} runs no session of Craniux. {_NAME_A_PYTHON}")

    def __getattr__(self, method: str) -> Any:
        return partial(self._ask, method)

    def close(self) -> None:
        with suppress(OSError, ValueError):
            self._process.communicate()


class Craniux:
    """A session that is suspended between its turns. It has these `changes` too, and may be another `python`'s."""

    def __init__(self, load: Load, folder: Path, changes: dict[str, Any] | None = None, python: str = "") -> None:
        changes, out = {**load.changes, **(changes or {})}, folder / "runs"
        self.session = (
            cast(Session, OtherSession(python, load.session, changes, out))
            if python
            else start_session(load.session, changes, out=out, seed=1, suspended=True)
        )
        self._load = load

    def prepare(self, load: Load) -> None:
        if changes := {key: value for key, value in load.changes.items() if value != self._load.changes.get(key)}:
            self.session.set(changes)
        self._load = load
        self.take_turn(round(0.5 / load.block_seconds))

    def take_turn(self, blocks: int) -> Turn:
        self.session.resume()
        await_blocks(self.session, blocks + SETTLING_BLOCKS)
        return read_turn(self.closed_run())

    def closed_run(self) -> str:
        self.session.suspend()
        deadline = time.monotonic() + _SECONDS_TO_CLOSE
        while len((status := self.session.status())["runs"]) < status["run"]:
            if time.monotonic() > deadline or status["state"] == "stopped":
                raise CraniuxError(f"The run was not closed. {status['cause']}")
            time.sleep(0.1)
        return str(status["runs"][-1])

    def close(self) -> None:
        self.session.close()
