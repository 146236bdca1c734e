"""A browser of the user's own, with the extension. Whenever it is closed or crashes, it is started again."""

import shutil
import subprocess
import threading
from contextlib import suppress
from pathlib import Path

import psutil

from craniux import CraniuxError
from craniux.system import system

_FLAGS = (
    "--no-first-run",
    "--no-default-browser-check",
    "--hide-crash-restore-bubble",
    "--start-maximized",
    "--deny-permission-prompts",
    # Nobody can click to allow a voice.
    "--autoplay-policy=no-user-gesture-required",
)
_RESTART_SECONDS = 3.0


def browser_command(program: list[str], profile: Path, extension: Path, url: str) -> list[str]:
    if not shutil.which(program[0]):
        raise CraniuxError(
            f"companions.web.browser: there is no program '{program[0]:.100}'. Name one, such as chromium."
        )
    as_root = ["--no-sandbox"] * (system.user_number() == 0)
    return [*program, *_FLAGS, *as_root, f"--user-data-dir={profile}", f"--load-extension={extension}", url]


def keep_open(command: list[str], ended: threading.Event) -> None:
    while not ended.is_set():
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as browser:
            while browser.poll() is None and not ended.wait(0.2):
                pass
            browser.terminate()
            with suppress(subprocess.TimeoutExpired):
                browser.wait(1)
            browser.kill()
        # If that profile is open already, a new start only adds a tab to it, and ends.
        while not ended.wait(_RESTART_SECONDS) and _is_in_use(command):
            pass


def _is_in_use(command: list[str]) -> bool:
    profile = next(each for each in command if each.startswith("--user-data-dir="))
    return any(profile in " ".join(each.info["cmdline"] or ()) for each in psutil.process_iter(["cmdline"]))
