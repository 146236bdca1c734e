"""The real-time mode of a dedicated rig."""

import os
import subprocess
import sys

from craniux.errors import listing
from craniux.schema import Realtime
from craniux.system import system


def enter(wanted: Realtime) -> list[str]:
    """For a process of the ring. Returns what it has to do without, and how to allow that."""
    steps = {"cores": lambda: _pin(wanted.cores), "priority": system.raise_priority, "lock_memory": system.lock_memory}
    return [f"realtime.{key}: {problem}" for key, step in steps.items() if getattr(wanted, key) and (problem := step())]


def try_out(wanted: Realtime) -> list[str]:
    """What a process of the ring would have to do without. It is tried in a new one."""
    command = [sys.executable, "-P", "-m", __name__, wanted.model_dump_json()]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()


def step_aside(wanted: Realtime) -> None:
    """For a thread of the ring's that is about to start slow work, which would inherit its priority and cores."""
    if wanted.priority or wanted.cores:
        system.step_aside(_other_cores(wanted.cores))


def keep_off(cores: list[int]) -> None:
    """For a process that can wait: leave these cores to the ring, if there are others."""
    if others := _other_cores(cores):
        system.pin(others)


def _other_cores(cores: list[int]) -> list[int]:
    return [each for each in range(os.cpu_count() or 1) if cores and each not in cores]


def _pin(cores: list[int]) -> str:
    count = os.cpu_count() or 1
    if absent := [str(each) for each in cores if each >= count]:
        return f"this computer has no core {listing(absent)}. Name cores from 0 to {count - 1}."
    return system.pin(cores)


if __name__ == "__main__":
    for refusal in enter(Realtime.model_validate_json(sys.argv[1])):
        print(refusal)
