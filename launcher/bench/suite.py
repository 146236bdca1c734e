"""Runs cases, and puts their results and the hardware into plain data."""

import datetime
import logging
import os
import platform
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

from craniux import Array, CraniuxError
from craniux.engine import registry
from craniux.errors import unknown
from craniux.measuring import Measurement
from craniux.session.hosts import versions

DEFAULT_CASES = (
    "kernel",
    "processing",
    "growth",
    "intracortical",
    "latency",
    "display",
    "disturbance",
    "memory",
    "start",
)
_COMPARING = ("processing", "growth")

Case = Callable[[Path, bool], Measurement]


def choose(
    names: list[str], host: str, changes: dict[str, Any], seconds: float | None, against: str = ""
) -> dict[str, Case]:
    """Each name is a case, `all`, a preset or a session file. A case wins over a preset of its name."""
    from .certify import certify

    installed = registry.installed("bench")
    everything = [*DEFAULT_CASES, *(name for name in installed if name not in DEFAULT_CASES)]
    default = [*DEFAULT_CASES, *(["network"] if host else [])]
    cases: dict[str, Case] = {}
    for name in [each for given in names or default for each in (everything if given == "all" else [given])]:
        if name in installed and not (name in registry.installed("preset") and (changes or seconds)):
            case = registry.load("bench", name)
            options = {"host": host} if name == "network" else {"against": against} if name in _COMPARING else {}
            cases[name] = partial(case, **options)
        elif name in registry.installed("preset") or Path(name).suffix:
            cases[name] = partial(certify, session=name, changes=changes, seconds=seconds)
        else:
            raise unknown("case or preset", name, [*installed, "all", *registry.installed("preset")])
    if (changes or seconds) and not any(getattr(case, "func", None) is certify for case in cases.values()):
        raise CraniuxError("--set and --seconds are for a session. Name one, as in: craniux bench my.toml")
    if against and cases.keys().isdisjoint(_COMPARING):
        raise CraniuxError("--against is for `processing` and `growth`. Name one of them.")
    return cases


def hardware() -> dict[str, Any]:
    processor = platform.processor() or platform.machine()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    memory = f"{psutil.virtual_memory().total / 2**30:.0f} GiB"
    busy = f"{psutil.cpu_percent(0.3):.0f}%"
    return {"processor": processor, "cores": os.cpu_count(), "memory": memory, "busy at the start": busy, **versions()}


def summarise(times: Array, deadline_ms: float | None) -> dict[str, Any]:
    measures: dict[str, Any] = {
        "mean": np.mean,
        "sd": np.std,
        "median": np.median,
        "p99": partial(np.percentile, q=99),
        "max": np.max,
    }
    return {
        "count": len(times),
        **{f"{name}_ms": float(measure(times)) if len(times) else None for name, measure in measures.items()},
        "missed": None if deadline_ms is None else int((times > deadline_ms).sum()),
    }


def run_cases(
    cases: dict[str, Case], full: bool, scratch: Path | None
) -> tuple[dict[str, Any], dict[str, Measurement]]:
    """The report as plain data, and each case's samples. A case that cannot run says why, and stops no other."""
    # Restarts and the like are expected here.
    logging.getLogger("craniux").addHandler(logging.NullHandler())
    report: dict[str, Any] = {
        "date": datetime.date.today().isoformat(),
        "full": full,
        "hardware": hardware(),
        "cases": {},
    }
    measurements = {}
    for name, case in cases.items():
        print(f"{name} ...", end=" ", file=sys.stderr, flush=True)
        began = time.monotonic()
        try:
            with tempfile.TemporaryDirectory(prefix="craniux-bench-", dir=scratch) as folder, threadpool_limits(1):
                measurements[name] = measured = case(Path(folder), full)
            report["cases"][name] = {
                "method": measured.method,
                "deadline_ms": measured.deadline_ms,
                "times": {
                    label: summarise(np.asarray(times), measured.deadline_ms) for label, times in measured.times.items()
                },
                "figures": measured.figures,
                "targets": [{**vars(target), "met": target.met} for target in measured.targets],
            }
        except CraniuxError as error:
            if len(cases) == 1:
                raise
            report["cases"][name] = {"error": str(error)}
        finally:
            print(f"{time.monotonic() - began:.0f} s", file=sys.stderr)
    return report, measurements
