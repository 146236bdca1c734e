"""What Linux and macOS have in common."""

import sys

assert sys.platform != "win32"

import faulthandler
import fcntl
import grp
import mmap
import os
import pwd
import select
import shlex
import shutil
import signal
import subprocess
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from craniux.system.base import System

_SPARE_SECONDS = 20.0
_DEADLOCK_SECONDS = 600
_NEAREST_VOICE = {"sh": "hr", "fil": "id"}


class Posix(System):
    def open_folder(self, folder: Path) -> int:
        return os.open(folder, os.O_RDONLY)

    def lock(self, file: IO[bytes]) -> bool:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return not isinstance(error, BlockingIOError)
        return True

    def create_private_file(self, path: Path) -> None:
        path.touch(mode=0o600)

    def make_private_folder(self, path: Path) -> None:
        path.mkdir(0o700, parents=True, exist_ok=True)

    def user_number(self, name: str = "") -> int | None:
        with suppress(KeyError):
            return pwd.getpwnam(name).pw_uid if name else os.geteuid()
        return None

    def user_name(self, number: int) -> str:
        with suppress(KeyError):
            return pwd.getpwuid(number).pw_name
        return ""

    def has_group(self, name: str) -> bool:
        with suppress(KeyError):
            return bool(grp.getgrnam(name))
        return False

    def child_options(self, outlives_terminal: bool, descriptors: tuple[int, ...]) -> dict[str, Any]:
        # Not a new session: Linux shares the cores evenly between those, whatever a process's priority.
        return {"process_group": 0, "pass_fds": descriptors}

    def describe_exit(self, code: int) -> str:
        if code >= 0:
            return f"it exited with code {code}"
        with suppress(ValueError):
            return f"it was ended by {signal.Signals(-code).name}"
        return f"it was ended by signal {-code}"

    def prepare_stack_dump(self) -> None:
        faulthandler.register(signal.SIGUSR1)

    def watch_for_hang(self, allowance: float) -> None:
        # If the parent is dead and this process hangs with the GIL held, only the kernel can end it. The first limit
        # is of processor time, so that it does not count while all are stopped. The second is for a deadlock.
        signal.setitimer(signal.ITIMER_PROF, allowance * (os.cpu_count() or 1) + _SPARE_SECONDS)
        signal.alarm(min(int(allowance) + _DEADLOCK_SECONDS, 2**30))

    def have_stack_dumped(self, pid: int) -> None:
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGUSR1)
        time.sleep(0.05)

    def shared_page(self, handle: str, size: int) -> tuple[str, mmap.mmap, tuple[int, ...]]:
        if not handle:
            with tempfile.TemporaryFile() as file:
                file.truncate(size)
                handle = str(os.dup(file.fileno()))
        return handle, mmap.mmap(int(handle), size), (int(handle),)

    def clock_through_sleep(self) -> float:
        # On macOS this one counts sleep, and Python's own `monotonic` does not.
        return time.clock_gettime(time.CLOCK_MONOTONIC)

    def defer_this_process(self) -> None:
        with suppress(OSError):
            os.nice(5)

    def let_others_run(self) -> None:
        os.sched_yield()

    def wait_finely(self, descriptor: int, seconds: float) -> bool:
        # `select` refuses a high descriptor.
        with suppress(ValueError):
            return bool(select.select([descriptor], [], [], seconds)[0])
        return False

    def raise_priority(self) -> str:
        try:
            os.setpriority(os.PRIO_PROCESS, 0, -10)
        except OSError:
            return "it is not allowed. It needs an administrator."
        return ""

    def has_screen(self) -> bool:
        return any(os.environ.get(name) for name in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"))

    def quoted(self, word: object) -> str:
        return shlex.quote(str(word))

    def speaker(self, language: str) -> list[str]:
        if not (found := next(filter(shutil.which, ("espeak-ng", "espeak")), "")):
            return []
        voice = ["-v", _NEAREST_VOICE.get(language, language)]
        has_voice = language and not subprocess.run([found, "-q", *voice, " "], capture_output=True).returncode
        return [found, "--stdin", "-b", "1", *(voice if has_voice else [])]

    def copier(self) -> list[str]:
        programs = [*[["wl-copy"]] * ("WAYLAND_DISPLAY" in os.environ), ["xclip", "-selection", "clipboard"]]
        return next((each for each in programs if shutil.which(each[0])), [])
