"""The folder of device classes: what each file defines, and whether its hardware is plugged in.

A file is first run in a process of its own and then watched by a thread of its own, so that neither an error, a crash
nor a hang in one touches the others.
"""

import inspect
import logging
import subprocess
import sys
import threading
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from craniux.engine import registry
from craniux.errors import CraniuxError, explain

_SIDES = {"acquisition": "input", "device": "output"}
_POLL_SECONDS = 0.4
_SECONDS_TO_LOAD = 120.0

log = logging.getLogger("craniux.home")


@dataclass(frozen=True)
class Entry:
    """`name` is `file.py:Class`, and `side` is `input` or `output`. `digest` changes with the file."""

    name: str
    side: str
    title: str
    reference: str
    digest: str
    decoder: str


def vet(path: Path) -> None:
    """Raise `CraniuxError` unless the file runs to its end."""
    command = [sys.executable, "-P", "-m", __name__, str(path)]
    try:
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, timeout=_SECONDS_TO_LOAD)
    except subprocess.TimeoutExpired:
        raise CraniuxError(f"It had not loaded after {_SECONDS_TO_LOAD:g} s.") from None
    if not done.stdout.rstrip().endswith(b"loaded"):
        raise CraniuxError(done.stderr.decode(errors="replace").strip() or "It ends the process that loads it.")


def load_entries(path: Path) -> dict[Entry, Any]:
    """Each device of a file, with an instance to ask whether it is plugged in."""
    vet(path)
    entries = {}
    for name, member in registry.classes_in_file(str(path)).items():
        if member.kind in _SIDES and not name.startswith("_"):
            title = inspect.cleandoc(member.__doc__ or name).partition("\n")[0].rstrip(".")[:80]
            decoder = str(getattr(member, "decoder", ""))
            if member.kind == "acquisition" and not decoder:
                raise CraniuxError(f'{name} names no decoder. Give it one, as in decoder = "home-grasp".')
            side, digest = _SIDES[member.kind], registry.source_hash(member)
            entries[Entry(f"{path.name}:{name}", side, title, f"{path}:{name}", digest, decoder)] = member()
    if not entries:
        raise CraniuxError("It defines no subclass of craniux.Acquisition or craniux.Device.")
    return entries


def device_files(folder: Path) -> list[Path]:
    return sorted(folder.glob("[!_.]*.py"))


class _WatchedFile(threading.Thread):
    def __init__(self, path: Path, stamp: tuple[int, int]) -> None:
        super().__init__(name=path.name, daemon=True)
        self.path, self.stamp = path, stamp
        self.plugged: dict[Entry, bool] = {}
        self.problem = ""
        self.retired = threading.Event()
        self.start()

    def run(self) -> None:
        instances: dict[Entry, Any] = {}
        while not self.retired.is_set():
            try:
                instances = instances or load_entries(self.path)
                self.plugged = {
                    entry: bool(getattr(each, "plugged_in", lambda: True)()) for entry, each in instances.items()
                }
                self.problem = ""
            except (Exception, SystemExit) as error:
                cause = explain(error)
                problem = f"The device file {self.path.name} is broken: {cause.splitlines()[-1][:200]}"
                if problem != self.problem:
                    log.error("%s is left out. %s", self.path, cause)
                self.plugged, self.problem = dict.fromkeys(instances, False), problem
            self.retired.wait(_POLL_SECONDS if instances else 600)


class Catalogue:
    """Call `scan` regularly. It never waits for a file."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._files: dict[Path, _WatchedFile] = {}

    def scan(self) -> None:
        stamps = {}
        for path in device_files(self._folder):
            with suppress(OSError):
                stamps[path] = (path.stat().st_mtime_ns, path.stat().st_size)
        for path in [path for path, each in self._files.items() if stamps.get(path) != each.stamp]:
            self._files.pop(path).retired.set()
        for path in stamps.keys() - self._files.keys():
            self._files[path] = _WatchedFile(path, stamps[path])

    def entries(self, side: str) -> dict[Entry, bool]:
        """The devices of one side, and whether each is plugged in."""
        found = (item for _, file in sorted(self._files.items()) for item in file.plugged.items())
        return {entry: plugged for entry, plugged in found if entry.side == side}

    def find(self, side: str, name: str) -> Entry | None:
        return next((entry for entry in self.entries(side) if entry.name == name), None)

    def problems(self) -> list[str]:
        return [file.problem for _, file in sorted(self._files.items()) if file.problem]

    def close(self) -> None:
        for file in self._files.values():
            file.retired.set()


if __name__ == "__main__":
    try:
        registry.classes_in_file(sys.argv[1])
    except CraniuxError as refusal:
        sys.exit(str(refusal))
    print("loaded")
