"""The real-time mode of a dedicated rig. Each function says what the system refused, and how to allow it."""

import ctypes
import getpass
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import suppress

import psutil

from craniux.errors import listing
from craniux.schema import Realtime

# Below the threads of Linux's interrupts, which bring the samples.
_PRIORITY = 20
# All that is mapped now or later, each page from its first use.
_LOCK_ALL = 1 | 2 | 4
_MAY_LOCK = 1 << 14


def enter(wanted: Realtime) -> list[str]:
    """For a process of the ring. Returns what it has to do without."""
    steps = ((wanted.cores, _pin), (wanted.priority, _raise_priority), (wanted.lock_memory, _lock_memory))
    return [problem for is_wanted, step in steps if is_wanted and (problem := step(wanted))]


def try_out(wanted: Realtime) -> list[str]:
    """What a process of the ring would have to do without. It is tried in a new one."""
    command = [sys.executable, "-P", "-m", __name__, wanted.model_dump_json()]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()


def step_aside(wanted: Realtime) -> None:
    """For a thread of the ring's that is about to start slow work, which would inherit its priority and cores."""
    if sys.platform == "linux" and (wanted.priority or wanted.cores):
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
            os.nice(1)
            if others := _other_cores(wanted.cores):
                os.sched_setaffinity(0, others)


let_others_run = getattr(os, "sched_yield", lambda: time.sleep(0))
"""For a loop that spins, so that two may share a core."""


def _other_cores(cores: list[int]) -> list[int]:
    return [each for each in range(os.cpu_count() or 1) if cores and each not in cores]


def keep_off(cores: list[int]) -> None:
    """For a process that can wait: leave these cores to the ring, if there are others."""
    with suppress(OSError, AttributeError, ValueError, psutil.Error):
        if others := _other_cores(cores):
            _set_cores(others)


def _user() -> str:
    with suppress(KeyError, OSError):
        return getpass.getuser()
    return "YOUR-LOGIN"


def _threads() -> Iterator[int]:
    """Those of this process that have not been told to give way."""
    own = os.getpriority(os.PRIO_PROCESS, 0)
    for thread in map(int, os.listdir("/proc/self/task")):
        with suppress(ProcessLookupError):
            if os.getpriority(os.PRIO_PROCESS, thread) <= own:
                yield thread


def _set_cores(cores: list[int]) -> None:
    if sys.platform == "linux":
        for thread in _threads():
            with suppress(ProcessLookupError):
                os.sched_setaffinity(thread, cores)
    else:
        psutil.Process().cpu_affinity(cores)


def _pin(wanted: Realtime) -> str:
    count = os.cpu_count() or 1
    if absent := [str(each) for each in wanted.cores if each >= count]:
        return f"realtime.cores: this computer has no core {listing(absent)}. Name cores from 0 to {count - 1}."
    try:
        _set_cores(wanted.cores)
    except AttributeError:
        return "realtime.cores: this system does not pin processes. Leave it out."
    except (OSError, ValueError, psutil.Error):
        return "realtime.cores: this process may use none of them. Name cores that its container or service allows."
    return ""


def _raise_priority(wanted: Realtime) -> str:
    try:
        if sys.platform == "linux":
            for thread in _threads():
                with suppress(ProcessLookupError):
                    # In turns, so that an engine which hangs cannot keep another process from stopping the devices.
                    os.sched_setscheduler(thread, os.SCHED_RR, os.sched_param(_PRIORITY))
        else:
            psutil.Process().nice(psutil.HIGH_PRIORITY_CLASS if sys.platform == "win32" else -10)
    except (OSError, psutil.Error):
        fix = f"Add the line `{_user()} - rtprio {_PRIORITY}` to /etc/security/limits.conf, and log in again."
        return (
            f"realtime.priority: it is not allowed. {fix if sys.platform == 'linux' else 'It needs an administrator.'}"
        )
    return ""


def _lock_memory(wanted: Realtime) -> str:
    if sys.platform != "linux":
        return "realtime.lock_memory: only Linux has it. Leave it out."
    import resource

    with open("/proc/self/status") as status:
        rights = next(int(line.split()[1], 16) for line in status if line.startswith("CapEff"))
    # Under any limit the call might succeed, and an allocation in mid-session then fail.
    is_unlimited = rights & _MAY_LOCK or resource.getrlimit(resource.RLIMIT_MEMLOCK)[0] == resource.RLIM_INFINITY
    if is_unlimited and not ctypes.CDLL(None).mlockall(_LOCK_ALL):
        return ""
    return (
        "realtime.lock_memory: it is not allowed. "
        f"Add the line `{_user()} - memlock unlimited` to /etc/security/limits.conf, and log in again."
    )


if __name__ == "__main__":
    for refusal in enter(Realtime.model_validate_json(sys.argv[1])):
        print(refusal)
