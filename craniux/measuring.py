"""What a case of `craniux bench` returns, and what cases share.

A case is an entry point of `craniux.benches`: a function of a scratch folder and whether the run is `full`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from craniux.engine.block import Array
from craniux.engine.roles import ROLES
from craniux.offline.local_ring import LocalRing
from craniux.recording.run import Run
from craniux.session.files import load_session
from craniux.session.saved import write_settings


@dataclass
class Target:
    """`measured` must be at most `limit`, or with `at_least` no less."""

    name: str
    measured: float
    limit: float
    at_least: bool = False

    @property
    def met(self) -> bool:
        return bool(self.measured >= self.limit if self.at_least else self.measured <= self.limit)


@dataclass
class Measurement:
    """`times` are samples in ms; one above `deadline_ms` is a miss. The name of each of `figures` holds its unit."""

    method: str
    times: dict[str, Array] = field(default_factory=dict)
    deadline_ms: float | None = None
    figures: dict[str, float | str] = field(default_factory=dict)
    targets: list[Target] = field(default_factory=list)


def loop_times(run: Run, skip_seconds: float = 1.0) -> Array:
    """From samples in hand to feedback back, in ms, for each block after the first windows have filled."""
    timing = run.timing
    wanted = (timing["done_ns"] >= 0) & (timing["sample"] >= skip_seconds * run.rate)
    return np.asarray((timing["done_ns"] - timing["arrived_ns"])[wanted] / 1e6)


def busy_times(run: Run, role: str) -> Array:
    """How long a role took for each of its blocks, in ms."""
    return np.asarray(run.file[role]["blocks/busy_ns"][:] / 1e6)


def trained(session: str, changes: Mapping[str, Any], folder: Path, seconds: float | None = None) -> dict[str, str]:
    """Run a session's protocol unpaced, and return the keys that load its trained models into another."""
    ring = LocalRing(load_session(session, changes), seconds=seconds)
    ring.run()
    ring.close()
    keys = {}
    for role in ROLES:
        settings = ring.chains[role].settings()
        if any(model is not None for part in settings.values() for model in part["models"].values()):
            write_settings(folder / f"{role}.json", role, settings)
            keys[f"{role}.load"] = str(folder / f"{role}.json")
    return keys
