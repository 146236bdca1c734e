"""Opt-in updates from a git remote, with a self-check and a way back.

While an update is unproven, the git reference `BEFORE` names the commit to go back to. So a power cut in the middle is
undone at the next start, by the unit's own call of git if the new code cannot even start.
"""

import logging
import os
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path

from craniux.errors import CraniuxError

from .settings import Home

BEFORE, _OFFERED, _REJECTED = (f"refs/craniux/{name}" for name in ("before-update", "offered", "rejected"))
_SECONDS_FOR_GIT, _SECONDS_FOR_CHECK = 300.0, 1200.0

log = logging.getLogger("craniux.home")


def _run(command: list[str], folder: Path, timeout: float) -> str:
    try:
        done = subprocess.run(
            command,
            cwd=folder,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            timeout=timeout,
            env={**os.environ, "GIT_TERMINAL_PROMPT": "0"},
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise CraniuxError(str(error)) from None
    if done.returncode:
        raise CraniuxError(done.stderr.strip()[-300:] or f"{Path(command[0]).name} ended with {done.returncode}.")
    return done.stdout.strip()


class Updater(threading.Thread):
    """The thread only fetches. `waiting` is then the new commit, and the service calls `apply` between two runs."""

    def __init__(self, home: Home) -> None:
        super().__init__(name="updater", daemon=True)
        self._home, self._table, self._checkout = home, home.update, home.path(home.update.checkout)
        self._closing, self._lock = threading.Event(), threading.Lock()
        self.waiting = self.problem = ""

    def _git(self, *arguments: str) -> str:
        return _run(["git", *arguments], self._checkout, _SECONDS_FOR_GIT)

    def _commit(self, reference: str) -> str:
        with suppress(CraniuxError):
            return self._git("rev-parse", "--verify", "--quiet", reference)
        return ""

    def run(self) -> None:
        while self._table.remote and not self._closing.is_set():
            self.look()
            self._closing.wait(3600 * self._table.hours)

    def look(self) -> None:
        try:
            self._git("fetch", "--quiet", "--", self._table.remote, f"+{self._table.branch}:{_OFFERED}")
            with self._lock:
                offered = self._commit(_OFFERED)
                is_new = offered != self._commit(_REJECTED) and self._git("rev-list", "-1", f"HEAD..{offered}")
                self.waiting = offered if is_new else ""
        except CraniuxError as error:
            # Being offline is usual at home.
            log.info("No update could be fetched. %s", error)

    def apply(self) -> bool:
        """True if the new code is in place and has passed the check. Else the old code is in place."""
        with self._lock:
            offered, self.waiting = self.waiting, ""
            try:
                if self._git("status", "--porcelain", "--untracked-files=no"):
                    raise CraniuxError(f"{self._checkout} has changes of its own. Commit or undo them.")
                self._git("update-ref", BEFORE, "HEAD")
                self._git("merge", "--quiet", "--ff-only", offered)
                self._install()
                own_check = [sys.executable, "-P", "-m", "craniux", "home", "check", "--dir", str(self._home.folder)]
                _run(self._table.check or own_check, self._checkout, _SECONDS_FOR_CHECK)
                self._git("update-ref", "-d", BEFORE)
            except CraniuxError as error:
                self.problem = f"The update to {offered[:8]} failed, so the earlier version goes on. {error}"
                log.error("%s", self.problem)
                if self.roll_back():
                    self._git("update-ref", _REJECTED, offered)
                return False
        log.info("Updated to %s.", offered[:8])
        return True

    def _install(self) -> None:
        if self._table.install:
            _run(self._table.install, self._checkout, _SECONDS_FOR_CHECK)

    def roll_back(self) -> bool:
        """Undo an update that is unproven. False if there is none."""
        if not (self._table.remote and self._commit(BEFORE)):
            return False
        self._git("reset", "--quiet", "--hard", BEFORE)
        try:
            self._install()
        except CraniuxError as error:
            log.error("The earlier version is back, but update.install failed on it. %s", error)
        self._git("update-ref", "-d", BEFORE)
        return True

    def close(self) -> None:
        self._closing.set()
        self.join(2)
