"""What Windows does differently."""

import sys

assert sys.platform == "win32"

import ctypes
import faulthandler
import mmap
import msvcrt
import os
import re
import signal
import subprocess
import time
from collections.abc import Callable
from contextlib import suppress
from ctypes import wintypes
from functools import cache
from pathlib import Path
from typing import IO, Any

import psutil

from craniux.system import windows_names, windows_rights
from craniux.system.base import System, T, accepts_tcp_option

_PATIENCE_SECONDS = 5.0
# Access denied, which is also what a rename onto an open file gives; a sharing violation; a lock violation.
_HELD, _LOCK_VIOLATION = (5, 32, 33), 33
_EXCLUSIVE_AT_ONCE = 2 | 1
# A lock keeps others from reading its bytes, so it is on one that no file reaches.
_LOCKED_HIGH_OFFSET = 1 << 30
# Ctrl+Break, the console's close button, logging off and shutting down. After the second Windows waits for 5 s.
_CLOSING_EVENTS, _SECONDS_TO_CLOSE = (1, 2, 5, 6), 20.0
_POWER_THROTTLING, _SPEED_AND_TIMER_RESOLUTION = 4, 1 | 4
_TCP_MAXRT = 5
# That of a folder, unless long paths are allowed. A file's may have 12 characters more.
_LONGEST_PATH = 247
_POWERSHELL = ["powershell", "-NoProfile", "-Command"]
_READ_INPUT = "[Console]::InputEncoding = [Text.Encoding]::UTF8; $text = [Console]::In.ReadToEnd(); "

_kernel = ctypes.WinDLL("kernel32", use_last_error=True)
_accepts_tcp_option = cache(accepts_tcp_option)


class _Overlapped(ctypes.Structure):
    _fields_ = (
        ("internal", ctypes.c_void_p * 2),
        ("offset", wintypes.DWORD),
        ("offset_high", wintypes.DWORD),
        ("event", wintypes.HANDLE),
    )


def _on_console_event(event: int) -> bool:
    """Windows calls it on a thread of its own, and ends the process as soon as it returns."""
    if event not in _CLOSING_EVENTS:
        return False
    signal.raise_signal(signal.SIGTERM)
    time.sleep(_SECONDS_TO_CLOSE)
    return True


_console_handler = ctypes.WINFUNCTYPE(wintypes.BOOL, wintypes.DWORD)(_on_console_event)


def _set_priority_class(wanted: int) -> bool:
    with suppress(OSError, psutil.Error):
        psutil.Process().nice(wanted)
        return True
    return False


class Windows(System):
    init = "windows"
    is_posix = False

    def open_folder(self, folder: Path) -> None:
        """Nor does it rename one that is in use, and NTFS journals its names."""

    def lock(self, file: IO[bytes]) -> bool:
        handle, place = wintypes.HANDLE(msvcrt.get_osfhandle(file.fileno())), _Overlapped()
        place.offset_high = _LOCKED_HIGH_OFFSET
        locked = _kernel.LockFileEx(handle, _EXCLUSIVE_AT_ONCE, 0, 1, 0, ctypes.byref(place))
        return bool(locked) or ctypes.get_last_error() != _LOCK_VIOLATION

    def patiently(self, operation: Callable[[], T]) -> T:
        """A virus scanner, an indexer or OneDrive opens each new file, and meanwhile it cannot be renamed."""
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while True:
            try:
                return operation()
            except PermissionError as error:
                # `open` gives no number of Windows's own.
                if error.winerror not in (None, *_HELD) or time.monotonic() > deadline:
                    raise
            time.sleep(0.05)

    def name_problem(self, path: Path) -> str:
        return windows_names.name_problem(str(path))

    def advice_on_writing(self, path: Path, error: OSError) -> str:
        whole = path.absolute()
        if problem := self.name_problem(path):
            return problem
        if not os.path.exists(whole.anchor):
            return f"There is no drive {whole.drive}. Connect it, or choose another."
        if isinstance(error, PermissionError):
            return "Close any program that has it open, and check that you may write there."
        if max(len(str(each)) for each in (whole, error.filename)) > _LONGEST_PATH:
            return "Its path may be too long for Windows. Choose a folder with a shorter one."
        return super().advice_on_writing(path, error)

    def create_private_file(self, path: Path) -> None:
        path.unlink(missing_ok=True)
        windows_rights.create_file(path)

    def make_private_folder(self, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        with suppress(FileExistsError):
            windows_rights.create_folder(path)

    def python(self) -> tuple[str, dict[str, str]]:
        """A venv's python.exe only starts the real one, with this variable. `multiprocessing` does the same."""
        base = getattr(sys, "_base_executable", sys.executable)
        return (base, {"__PYVENV_LAUNCHER__": sys.executable}) if base != sys.executable else super().python()

    def child_options(self, outlives_terminal: bool, descriptors: tuple[int, ...]) -> dict[str, Any]:
        """Closing a console ends all that are attached to it, so such a child gets a hidden one of its own."""
        return {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.CREATE_NO_WINDOW * outlives_terminal}

    def describe_exit(self, code: int) -> str:
        return f"it crashed with status 0x{code:08X}" if code >= 0xC0000000 else f"it exited with code {code}"

    def take_closing_for_sigterm(self) -> None:
        _kernel.SetConsoleCtrlHandler(_console_handler, True)

    def prepare_stack_dump(self) -> None:
        """No signal can ask for one, so `watch_for_hang` sets a timer."""

    def watch_for_hang(self, allowance: float) -> None:
        faulthandler.dump_traceback_later(allowance)

    def have_stack_dumped(self, pid: int) -> None:
        time.sleep(0.1)

    def shared_page(self, handle: str, size: int) -> tuple[str, mmap.mmap, tuple[int, ...]]:
        handle = handle or f"craniux-{os.urandom(16).hex()}"
        return handle, mmap.mmap(-1, size, tagname=handle), ()

    def stay_prompt(self) -> None:
        """A wait ends at a tick of 15.6 ms unless this very process asks for 1 ms.

        Windows 11 ignores that of a process with no window on show, and may move it to its slow cores.
        """
        with suppress(OSError, AttributeError):
            ctypes.WinDLL("winmm").timeBeginPeriod(1)
            unthrottled, this_process = (wintypes.DWORD * 3)(1, _SPEED_AND_TIMER_RESOLUTION, 0), wintypes.HANDLE(-1)
            _kernel.SetProcessInformation(this_process, _POWER_THROTTLING, unthrottled, ctypes.sizeof(unthrottled))

    def favour_this_process(self) -> None:
        super().favour_this_process()
        _set_priority_class(psutil.ABOVE_NORMAL_PRIORITY_CLASS)

    def defer_this_process(self) -> None:
        """It stays normal, which is below the ring. A lower class gets next to no time while any program is busy."""

    def wait_finely(self, descriptor: int, seconds: float) -> bool:
        return False

    def usable_cores(self) -> int:
        with suppress(OSError, psutil.Error):
            return len(psutil.Process().cpu_affinity()) or 1
        return super().usable_cores()

    def pin(self, cores: list[int]) -> str:
        try:
            psutil.Process().cpu_affinity(cores)
        except (OSError, ValueError, psutil.Error):
            return "this process may use none of them. Name other cores."
        return ""

    def raise_priority(self) -> str:
        return "" if _set_priority_class(psutil.HIGH_PRIORITY_CLASS) else "it is not allowed. Ask an administrator."

    def can_limit_retransmission(self) -> bool:
        return _accepts_tcp_option(_TCP_MAXRT)

    def expanded(self, arguments: list[str]) -> list[str]:
        return windows_names.expanded(arguments)

    def quoted(self, word: object) -> str:
        """Both cmd and PowerShell take double quotes, and no file's name has one."""
        return str(word) if re.fullmatch(r"[\w.:\\/=-]+", str(word)) else f'"{word}"'

    def speaker(self, language: str) -> list[str]:
        voice = "Add-Type -AssemblyName System.Speech; (New-Object Speech.Synthesis.SpeechSynthesizer).Speak($text)"
        return [*_POWERSHELL, _READ_INPUT + voice]

    def copier(self) -> list[str]:
        return [*_POWERSHELL, _READ_INPUT + "Set-Clipboard $text"]
