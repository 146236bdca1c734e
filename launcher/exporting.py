"""Takes runs through a converter: each to a whole file or to none, and on past a bad one."""

import glob
import inspect
import math
import os
import platform
import re
import shutil
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from craniux.engine import registry
from craniux.errors import CraniuxError, unknown
from craniux.places import cannot_write, rename, require_legal, subject_stem, sync_file
from craniux.recording.annotations import distinct_names
from craniux.recording.anonymous import AnonymousRun
from craniux.recording.course import courses
from craniux.recording.journal import SUFFIX
from craniux.recording.opening import runs_beneath
from craniux.recording.run import Run
from craniux.system import system
from craniux.text import resolve_path

from .subjects import GivenDetails
from .terminal import printable, progress_bar

# Any other format ends in its own name. CSV is a folder.
_ENDINGS = {"mat73": ".mat", "fif": "_raw.fif", "csv": "_csv"}
_RAW_ONLY = ("edf", "fif", "bids")
_WRITE_SECONDS = 0.25
_STAGING = ".craniux-partial-"


def find_runs(given: Sequence[str]) -> list[tuple[Path, Path]]:
    """Each run, and the subfolder that it has in the folder that was given. An unfinished one is listed too."""
    found: dict[Path, Path] = {}
    for typed in given:
        path = resolve_path(typed)
        if path.is_dir():
            if not (files := runs_beneath(path)):
                raise CraniuxError(f"{path} holds no run. Give the folder that a session recorded into.")
            for file in files:
                found.setdefault(file, file.parent.relative_to(path))
        else:
            # The shells of Windows leave patterns to the program.
            matches = [] if path.exists() else sorted(map(Path, glob.glob(str(path))))
            found.update({each: Path() for each in matches or [path] if each not in found})
    return list(found.items())


@contextmanager
def staged(target: Path, overwrite: bool) -> Iterator[Path]:
    """A path in a hidden folder. What is written there moves beside `target` only if the block succeeds."""
    require_legal(target)
    _check_free(target, overwrite)
    target.parent.mkdir(parents=True, exist_ok=True)
    owner = f"{_STAGING}{re.sub(r'[^A-Za-z0-9]', '', platform.node())}-"
    for left in target.parent.glob(f"{owner}[0-9]*"):
        if not psutil.pid_exists(int(left.name.removeprefix(owner))):
            shutil.rmtree(left, ignore_errors=True)
    staging = target.parent / f"{owner}{os.getpid()}"
    staging.mkdir(exist_ok=True)
    try:
        with _written_as_it_comes(staging):
            yield staging / target.name
        # The named file goes last, since it refers to any others.
        written = sorted(staging.iterdir(), key=lambda each: each.name == target.name)
        for file in filter(Path.is_file, staging.rglob("*")):
            sync_file(file)
        for each in written:
            _check_free(target.with_name(each.name), overwrite)
        _move_all_or_none(written, target.parent)
        system.sync_folder(target.parent)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _move_all_or_none(written: list[Path], folder: Path) -> None:
    """On Windows an old file that is open cannot be replaced, and must not end up among new ones."""
    moved: list[tuple[Path, Path]] = []
    for each in written:
        place = folder / each.name
        is_in_the_way = place.is_dir() or (len(written) > 1 and place.exists())
        try:
            for source, goal in [*[(place, each.with_name(f".old-{each.name}"))] * is_in_the_way, (each, place)]:
                rename(source, goal)
                moved.append((source, goal))
        except OSError as error:
            for source, goal in reversed(moved):
                rename(goal, source)
            raise cannot_write(place, error) from error


@contextmanager
def _written_as_it_comes(folder: Path) -> Iterator[None]:
    """Otherwise the disk does all its work after the converter."""
    ended = threading.Event()

    def pass_on() -> None:
        while not ended.wait(_WRITE_SECONDS):
            with suppress(OSError):
                for path in filter(Path.is_file, folder.rglob("*")):
                    system.release_pages(path)

    (thread := threading.Thread(target=pass_on, daemon=True)).start()
    try:
        yield
    finally:
        ended.set()
        thread.join()


def _check_free(target: Path, overwrite: bool) -> None:
    if not os.path.lexists(target):
        return
    if target.suffix.lower() in (".h5", SUFFIX):
        raise CraniuxError(f"{target} may be a run, and a run is never overwritten. Choose another name with -o.")
    if target.is_dir() and not (
        (target / "metadata.csv").exists() and {each.suffix for each in target.iterdir()} == {".csv"}
    ):
        raise CraniuxError(f"{target} is a folder that holds more than an export. Choose another name with -o.")
    if not overwrite:
        raise CraniuxError(f"{target} exists already. Add --overwrite to replace it, or choose another with -o.")


@dataclass
class Batch:
    """`written` and `failed` map each run to its export, or to why it has none.

    A converter gets those of the `options` that it takes. `details` wins over what a run says of its subject.
    """

    format: str
    output: str = ""
    overwrite: bool = False
    anonymous: bool = False
    options: dict[str, Any] = field(default_factory=dict)
    details: GivenDetails = field(default_factory=GivenDetails)
    written: dict[str, str] = field(default_factory=dict)
    failed: dict[str, str] = field(default_factory=dict)
    courses: dict[str, str] = field(default_factory=dict)
    _interrupted: bool = False

    def run(self, given: Sequence[str]) -> None:
        self.format = self.format.strip(". ").casefold()
        if self.format not in registry.installed("converter"):
            raise unknown("format", self.format, registry.installed("converter"))
        runs = find_runs(given)
        convert = registry.load("converter", self.format)
        several = len(runs) > 1 or resolve_path(given[0]).is_dir()
        if several and self._names_a_file() and self.output.lower().endswith(Path(f"x{self._ending}").suffix or ".csv"):
            raise CraniuxError(f"-o {self.output} names one file. For a folder or several runs, give a folder.")
        self.details.check([path for path, _ in runs])
        first = resolve_path(given[0])
        root = resolve_path(self.output) if self.output else (first if first.is_dir() else first.parent) / self.format
        for count, (path, subfolder) in enumerate(runs, 1):
            label = printable(f"[{count}/{len(runs)}] {path.name}")
            try:
                with (AnonymousRun if self.anonymous else Run)(path) as run:
                    run.attributes |= self.details.of(path)
                    if hasattr(convert, "place"):
                        target = self._add_to_data_set(convert, run, root, label)
                    else:
                        self._write(convert, run, target := self._target(run, subfolder, several), label)
                    if not run.attributes.get("complete"):
                        label += " (it was not closed normally; `craniux info` says more)"
                self.written[str(path)] = str(target)
                print(f"{label} done", file=sys.stderr)
            except Exception as error:
                if self._interrupted:
                    raise KeyboardInterrupt from None
                self.failed[str(path)] = _explain(path, error)
                print(f"craniux: {printable(self.failed[str(path)])}", file=sys.stderr)

    def write_courses(self, given: Sequence[str]) -> None:
        """A page for each subject who has several runs in the given folders. It is renewed without being asked."""
        if not (folders := [each for each in given if resolve_path(each).is_dir()]):
            return
        by_subject, _ = courses([path for path, _ in find_runs(folders)])
        folder = resolve_path(self.output or folders[0])
        names = distinct_names(by_subject, lambda subject: subject_stem(subject).lower())
        for name, (subject, runs) in zip(names, by_subject.items(), strict=True):
            if len(runs := [each for each in runs if not each.copy_of]) > 1:
                target = folder / f"{subject_stem(subject)}{name[len(subject_stem(subject)) :]}_course.html"
                with staged(target, overwrite=True) as partial:
                    registry.load("page", "course")(subject, runs, partial)
                self.courses[subject] = str(target)

    def _taken_by(self, function: Callable[..., Any]) -> dict[str, Any]:
        return {name: value for name, value in self.options.items() if name in inspect.signature(function).parameters}

    def _write(self, convert: Any, run: Run, target: Path, label: str) -> None:
        with staged(target, self.overwrite) as partial, self._bar(label, run) as progress:
            convert(run, partial, progress, **self._taken_by(convert))
            progress(0)
            # Before the files take their place, so that a table which is open elsewhere leaves no run unlisted.
            if hasattr(convert, "place"):
                convert.enter(run, target)

    def _add_to_data_set(self, convert: Any, run: Run, root: Path, label: str) -> Path:
        target: Path = convert.place(run, root, **self._taken_by(convert.place))
        if str(target) in self.written.values():
            raise CraniuxError(f"{run.path} is a copy of a run that has just been exported, and is left out.")
        convert.begin(run, root)
        self._write(convert, run, target, label)
        return target

    def interrupt(self, *_: object) -> None:
        """A signal handler. It notes the signal too, since h5py can swallow the exception."""
        self._interrupted = True
        raise KeyboardInterrupt

    @property
    def _ending(self) -> str:
        return _ENDINGS.get(self.format, f".{self.format}")

    def _names_a_file(self) -> bool:
        path = resolve_path(self.output)
        return bool(path.suffix) and not self.output.endswith(("/", "\\")) and not path.is_dir()

    def _target(self, run: Run, subfolder: Path, several: bool) -> Path:
        about, stem = run.attributes, run.path.stem
        if self.anonymous:
            # File and folder names often hold the subject's.
            stem, subfolder = f"{about.get('session_id', 'run')}_S{about['session']:03}R{about['run']:02}", Path()
        if not self.output:
            target = run.path.with_name(stem + self._ending)
        elif self._names_a_file() and not several:
            target = resolve_path(self.output)
        else:
            target = resolve_path(self.output) / subfolder / (stem + self._ending)
        if str(target) in self.written.values():
            raise CraniuxError(f"{run.path} would replace {target}, made of another run. Convert it to another folder.")
        return target

    @contextmanager
    def _bar(self, label: str, run: Run) -> Iterator[Callable[[int], None]]:
        total = run.raw.size
        if self.format not in _RAW_ONLY:
            total += sum(len(each) * math.prod(np.shape(each[:0])[1:]) for each in run.sampled.values())
        with progress_bar() as bar:
            task = bar.add_task(label, total=total)

            def advance(values: int) -> None:
                if self._interrupted:
                    raise KeyboardInterrupt
                bar.advance(task, values)

            yield advance


def _explain(path: Path, error: Exception) -> str:
    if isinstance(error, CraniuxError):
        return str(error) if path.stem in str(error) else f"{path}: {error}"
    if isinstance(error, OSError) and error.errno:
        where = f" ({error.filename})" if error.filename else ""
        advice = system.advice_on_writing(Path(os.fsdecode(error.filename or "")), error)
        return f"{path} was not converted: {os.strerror(error.errno)}{where}. {advice}"
    # Libraries raise every kind of exception on a damaged file.
    return f"{path} was not converted ({error!r:.300}). If it is damaged, copy it again from where it was recorded."
