"""What Linux does differently. There a priority, and a choice of cores, belongs to a thread."""

import sys

assert sys.platform == "linux"

import ctypes
import getpass
import mmap
import os
import resource
import select
import socket
import struct
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

from craniux.system.base import accepts_tcp_option
from craniux.system.posix import Posix

_SCHED_SETATTR = {"x86_64": 314, "aarch64": 274}
_SHORT_SLICE_NS, _LONG_SLICE_NS = 300_000, 5_000_000
# Below the threads of Linux's interrupts, which bring the samples.
_PRIORITY = 20
# All that is mapped now or later, each page from its first use.
_LOCK_ALL = 1 | 2 | 4
_MAY_LOCK = 1 << 14
_CREDENTIALS = struct.Struct("iII")
_accepts_tcp_option = cache(accepts_tcp_option)


def _set_slice(nanoseconds: int) -> None:
    """From Linux 6.12, a thread that wakes takes the core at once from one with a longer slice. New threads inherit."""
    if (call := _SCHED_SETATTR.get(os.uname().machine)) and os.sched_getscheduler(0) == os.SCHED_OTHER:
        attributes = struct.pack(
            "IIQiIQQQ", 48, os.SCHED_OTHER, 0, os.getpriority(os.PRIO_PROCESS, 0), 0, nanoseconds, 0, 0
        )
        ctypes.CDLL(None).syscall(ctypes.c_long(call), ctypes.c_long(0), attributes, ctypes.c_long(0))


def _threads() -> Iterator[int]:
    """Those of this process that have not been told to give way."""
    own = os.getpriority(os.PRIO_PROCESS, 0)
    for thread in map(int, os.listdir("/proc/self/task")):
        with suppress(ProcessLookupError):
            if os.getpriority(os.PRIO_PROCESS, thread) <= own:
                yield thread


def _refusal(limit: str) -> str:
    user = "YOUR-LOGIN"
    with suppress(KeyError, OSError):
        user = getpass.getuser()
    return f"it is not allowed. Add the line `{user} - {limit}` to /etc/security/limits.conf, and log in again."


class Linux(Posix):
    is_linux = True

    def path_of(self, descriptor: int) -> Path:
        return Path(os.readlink(f"/proc/self/fd/{descriptor}"))

    def release_pages(self, path: Path, end: int = 0) -> None:
        with suppress(OSError), path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, end, os.POSIX_FADV_DONTNEED)

    def clock_through_sleep(self) -> float:
        return time.clock_gettime(time.CLOCK_BOOTTIME)

    def favour_this_process(self) -> None:
        _set_slice(_SHORT_SLICE_NS)

    def defer_this_process(self) -> None:
        super().defer_this_process()
        _set_slice(_LONG_SLICE_NS)

    def defer_new_threads(self) -> None:
        self.defer_this_process()

    def step_aside(self, other_cores: list[int]) -> None:
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
            os.nice(1)
            if other_cores:
                os.sched_setaffinity(0, other_cores)

    def usable_cores(self) -> int:
        return len(os.sched_getaffinity(0))

    def pin(self, cores: list[int]) -> str:
        try:
            for thread in _threads():
                with suppress(ProcessLookupError):
                    os.sched_setaffinity(thread, cores)
        except (OSError, ValueError):
            return "this process may use none of them. Name cores that its container or service allows."
        return ""

    def raise_priority(self) -> str:
        try:
            for thread in _threads():
                with suppress(ProcessLookupError):
                    # In turns, so that an engine which hangs cannot keep another process from stopping the devices.
                    os.sched_setscheduler(thread, os.SCHED_RR, os.sched_param(_PRIORITY))
        except OSError:
            return _refusal(f"rtprio {_PRIORITY}")
        return ""

    def lock_memory(self) -> str:
        with open("/proc/self/status") as status:
            rights = next(int(line.split()[1], 16) for line in status if line.startswith("CapEff"))
        # Under any limit the call might succeed, and an allocation in mid-session then fail.
        is_unlimited = rights & _MAY_LOCK or resource.getrlimit(resource.RLIMIT_MEMLOCK)[0] == resource.RLIM_INFINITY
        return "" if is_unlimited and not ctypes.CDLL(None).mlockall(_LOCK_ALL) else _refusal("memlock unlimited")

    def can_limit_retransmission(self) -> bool:
        return _accepts_tcp_option(socket.TCP_USER_TIMEOUT)

    def local_socket(self, kind: int) -> socket.socket:
        return socket.socket(socket.AF_UNIX, kind)

    def is_own_user(self, connection: socket.socket) -> bool:
        credentials = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
        return bool(_CREDENTIALS.unpack(credentials)[1] == os.geteuid())

    def send_descriptor(self, connection: socket.socket, message: bytes, descriptor: int) -> None:
        socket.send_fds(connection, [message], [descriptor])

    def receive_descriptors(self, connection: socket.socket, most_bytes: int) -> tuple[bytes, list[int]]:
        return socket.recv_fds(connection, most_bytes, 1)[:2]

    def new_poller(self) -> select.epoll:
        return select.epoll()

    def new_memory_file(self) -> int:
        # A Python that was built against an old C library lacks it.
        return os.memfd_create("craniux") if hasattr(os, "memfd_create") else super().new_memory_file()

    def keep_out_of_core_dumps(self, memory: mmap.mmap) -> None:
        memory.madvise(mmap.MADV_DONTDUMP)

    def free_pages(self, memory: mmap.mmap, start: int, length: int) -> None:
        with suppress(OSError):
            memory.madvise(mmap.MADV_REMOVE, start, length)
