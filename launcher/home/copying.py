"""Copies finished runs to the folder that the lab's storage synchronises. It never removes a run, here or there."""

import hashlib
import logging
import os
import shutil
import threading
from pathlib import Path

from craniux.errors import CraniuxError
from craniux.places import rename, replacing
from craniux.system import system

from .settings import Home

log = logging.getLogger("craniux.home")


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _write_checksum(path: Path, digest: str, name: str) -> None:
    """As `sha256sum -c` reads it."""
    with replacing(path.with_name(f"{path.name}.sha256")) as partial:
        partial.write_bytes(f"{digest}  {name}\n".encode())


def copy_run(run: Path, folder: Path) -> Path:
    """Go on where an earlier try ended. The copy gets its name only once it has been read back and is the same."""
    digest, target = checksum(run), folder / run.name
    if target.exists() and checksum(target) != digest:
        target = target.with_stem(f"{run.stem}-{digest[:8]}")
    if not target.exists():
        partial = folder / f".{target.name}.{digest[:8]}.partial"
        for mode in ("ab", "wb"):
            with run.open("rb") as source, partial.open(mode) as copy:
                source.seek(copy.tell())
                shutil.copyfileobj(source, copy)
                copy.flush()
                system.sync(copy.fileno())
            if checksum(partial) == digest:
                rename(partial, target)
                system.sync_folder(folder)
                break
    if not target.exists() or checksum(target) != digest:
        raise CraniuxError(f"The copy of {run.name} does not read back the same. Check the storage.")
    _write_checksum(target, digest, target.name)
    # The one beside the run marks it as done, so that the lab may move the copy away.
    _write_checksum(run, digest, run.name)
    return target


def copy_finished(runs: Path, folder: Path) -> str:
    """Copy each run that has not been. Returns the first problem, or nothing."""
    waiting = [run for run in sorted(runs.glob("[!.]*.h5")) if not run.with_name(f"{run.name}.sha256").exists()]
    # Making the folder would hide a disk that is not mounted.
    if waiting and not os.path.isdir(folder):
        return f"Runs wait to be copied, since {folder} is not there. They are safe on this computer."
    problem = ""
    for run in waiting:
        try:
            copy_run(run, folder)
        except (OSError, CraniuxError) as error:
            problem = problem or f"{run.name} is not copied yet, and is safe on this computer. {error}"
    return problem


class Copier(threading.Thread):
    def __init__(self, home: Home) -> None:
        super().__init__(name="copier", daemon=True)
        self._home, self._closing = home, threading.Event()
        self.problem = ""

    def run(self) -> None:
        home = self._home
        while home.storage.folder and not self._closing.is_set():
            problem = copy_finished(home.runs, home.path(home.storage.folder))
            if problem and problem != self.problem:
                log.warning("%s", problem)
            self.problem = problem
            self._closing.wait(home.storage.seconds)

    def close(self) -> None:
        self._closing.set()
        self.join(2)
