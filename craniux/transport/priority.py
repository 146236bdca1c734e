"""Asks the system to run the ring first, and what can wait later. None of it needs privileges, or must succeed."""

import ctypes
import os
import platform
import struct
import sys
import threading
from collections.abc import Callable
from contextlib import suppress

import psutil

_SCHED_SETATTR = {"x86_64": 314, "aarch64": 274}
_SHORT_SLICE_NS, _LONG_SLICE_NS = 300_000, 5_000_000


def _set_slice(nanoseconds: int) -> None:
    """From Linux 6.12, a thread that wakes takes the core at once from one with a longer slice. New threads inherit."""
    if sys.platform == "linux" and platform.machine() in _SCHED_SETATTR and os.sched_getscheduler(0) == os.SCHED_OTHER:
        attributes = struct.pack(
            "IIQiIQQQ", 48, os.SCHED_OTHER, 0, os.getpriority(os.PRIO_PROCESS, 0), 0, nanoseconds, 0, 0
        )
        ctypes.CDLL(None).syscall(
            ctypes.c_long(_SCHED_SETATTR[platform.machine()]), ctypes.c_long(0), attributes, ctypes.c_long(0)
        )


def favour_this_process() -> None:
    """Call it before any thread is started."""
    _set_slice(_SHORT_SLICE_NS)


def defer_this_process() -> None:
    """Call it before any thread is started."""
    with suppress(OSError, psutil.Error):
        if sys.platform == "win32":
            psutil.Process().nice(psutil.BELOW_NORMAL_PRIORITY_CLASS)
        else:
            os.nice(5)
    _set_slice(_LONG_SLICE_NS)


def with_deferred_threads(start_threads: Callable[[], object]) -> None:
    """Call a function so that the threads it starts give way to this process's others, where threads can differ."""

    def run() -> None:
        if sys.platform == "linux":
            defer_this_process()
        start_threads()

    starter = threading.Thread(target=run)
    starter.start()
    starter.join()
