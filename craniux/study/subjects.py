"""Who a study is of, and which recordings train and which test."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from unicodedata import normalize

import numpy as np

from craniux.errors import CraniuxError, listing, unknown
from craniux.offline.evaluation import Played
from craniux.readers.bids import events_beside, read_events
from craniux.readers.recording import why_bad
from craniux.readers.records import OTHERS, read_records
from craniux.recording.opening import identity_of, runs_beneath
from craniux.recording.run import Run
from craniux.text import resolve_path

# A lone recording is cut into so many parts. A choice of settings has at most so many folds.
PARTS = 4
_COLUMNS = {"subject": ("participant", "participant_id"), "file": ("path", "filename"), "use": ("split",)}
_USES = {"train": "train", "training": "train", "test": "test", "testing": "test", "": ""}
_BIDS_RECORDING = re.compile(r"sub-([^_]+)_.*_i?eeg\.(edf|bdf|vhdr|set|nwb|mefd)")
_BAD = "It is marked as bad: "

# Each recording's subject, task and path; the files that do not open; and why others are left out.
_Found = tuple[list[tuple[str, str, Path]], list["Subject"], dict[str, str]]


@dataclass
class Fold:
    train: list[Played]
    test: list[Played]

    def inner(self) -> list["Fold"]:
        """The folds within its training data."""
        return _left_out_in_turn(self.train, PARTS) if self.train else []


def _left_out_in_turn(recordings: list[Played], most: int) -> list[Fold]:
    if len(recordings) == 1:
        recordings = [Played(recordings[0].path, (number, PARTS)) for number in range(1, PARTS + 1)]
    groups = np.array_split(np.arange(len(recordings)), min(most, len(recordings)))
    return [
        Fold(recordings[: group[0]] + recordings[group[-1] + 1 :], recordings[group[0] : group[-1] + 1])
        for group in groups
    ]


@dataclass
class Subject:
    """`files` has the `use` of each, which is empty for all or for none. One with an `error` is not evaluated."""

    name: str
    files: dict[str, str] = field(default_factory=dict)
    error: str = ""

    @property
    def split(self) -> str:
        if any(self.files.values()):
            return "as given"
        return "one run left out" if len(self.files) > 1 else f"one of {PARTS} parts of a run left out"

    def folds(self) -> list[Fold]:
        if self.error:
            return []
        if not any(self.files.values()):
            return _left_out_in_turn([*map(Played, self.files)], max(PARTS, len(self.files)))
        train, test = ([Played(path) for path, use in self.files.items() if use == each] for each in ("train", "test"))
        return [Fold(train, test)]


def find_subjects(table: Path, tasks: Sequence[str] = ()) -> tuple[list[Subject], dict[str, str]]:
    """From a CSV file, a BIDS data set or a folder of runs. The second is why each file was left out."""
    if not table.is_dir():
        if tasks:
            raise CraniuxError("--task chooses among a folder's recordings. With a table, leave the others out of it.")
        return _from_table(table), {}
    is_bids = (table / "dataset_description.json").is_file()
    found, unreadable, left_out = (_in_bids if is_bids else _in_folder)(table)
    if not found:
        raise CraniuxError(
            f"{table} holds no {'EEG or iEEG recording' if is_bids else 'usable run, and is no BIDS data set'}. "
            "For other recordings, give a CSV file with the columns subject and file."
        )
    known = list(dict.fromkeys(task for _, task, _ in found))
    for task in (each for each in tasks if each not in known):
        raise unknown("task", task, known)
    if len(known) > 1 and not tasks:
        raise CraniuxError(
            f"{table} holds recordings of several tasks: {listing(known, 24)}. Give --task for each that belongs in "
            "this study."
        )
    subjects: dict[str, Subject] = {}
    for name, task, path in sorted(found, key=lambda each: (_in_order(each[0]), _in_order(str(each[2])))):
        if task in (tasks or known):
            subjects.setdefault(name, Subject(name)).files[str(path)] = ""
    return [*subjects.values(), *unreadable], left_out


def _in_order(text: str) -> str:
    """So that run 10 follows run 9."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), text)


def _in_bids(root: Path) -> _Found:
    found, left_out = [], dict[str, str]()
    for path in (path for pattern in ("sub-*/*eeg/*", "sub-*/ses-*/*eeg/*") for path in root.glob(pattern)):
        subject, task = _BIDS_RECORDING.fullmatch(path.name), re.search("_task-([^_]+)", path.name)
        if subject and (reason := _why_bad_in_bids(path)):
            left_out[str(path)] = _BAD + reason
        elif subject:
            found.append((subject[1], task[1] if task else "", path))
    return found, [], left_out


def _why_bad_in_bids(recording: Path) -> str:
    """Events that cannot be read will spoil the subject's row."""
    with suppress(CraniuxError):
        return why_bad(read_events(events, 1.0)) if (events := events_beside(recording)) else ""
    return ""


def _in_folder(folder: Path) -> _Found:
    """A file that does not open cannot tell whose it is, so it gets a row of its own."""
    found, unreadable, left_out = [], [], dict[str, str]()
    copies: dict[tuple[Any, ...], dict[Path, dict[str, Any]]] = {}
    for path in runs_beneath(folder):
        try:
            with Run(path) as run:
                copies.setdefault(identity_of(run.attributes), {})[path] = run.attributes
        except CraniuxError as error:
            unreadable.append(Subject(path.name, error=str(error)))
    for same in copies.values():
        first = min(same, key=lambda path: len(str(path)))
        left_out |= {str(path): f"It is a copy of {first}" for path in same if path != first}
        if reason := next((about["bad"] for about in same.values() if about.get("bad")), ""):
            left_out[str(first)] = _BAD + reason
        else:
            found.append((same[first].get("subject", ""), same[first].get("session_name", ""), first))
    return found, unreadable, dict(sorted(left_out.items()))


def _from_table(table: Path) -> list[Subject]:
    """A relative path starts at the table's folder, or else at the working folder."""
    subjects: dict[str, Subject] = {}
    for line, row in read_records(table, _COLUMNS, ["subject", "file"]):
        # A name that was copied from a Mac's file has its accents as characters of their own.
        name = normalize("NFC", row["subject"])
        where, use = f"{table}, line {line}", _USES.get(row["use"].casefold())
        if not (name and row["file"]):
            raise CraniuxError(f"{where}: the subject or the file is missing. Fill in both on every line.")
        if not use and any(_USES.get(cell) for cell in row[OTHERS].casefold().split("\t")):
            raise CraniuxError(f"{where}: a column says train or test, but is not called 'use'. Rename it.")
        if use is None:
            raise CraniuxError(f"{where}: '{row['use']:.40}' is no use. Write train or test.")
        places = [resolve_path(row["file"], folder) for folder in (table.parent, "")]
        path = str(next(filter(os.path.exists, places), places[0]))
        subject = subjects.setdefault(name.casefold(), Subject(name))
        if subject.name != name:
            raise CraniuxError(f"{where}: '{name}' is also written as '{subject.name}'. Write it in one way.")
        if path in subject.files:
            raise CraniuxError(
                f"{where}: {name} has {row['file']} already, and it would be tested on itself. Remove it."
            )
        if subject.files and bool(use) != any(subject.files.values()):
            raise CraniuxError(f"{where}: only some files of {name} have a use. Give it for all, or for none.")
        subject.files[path] = use
    for subject in (each for each in subjects.values() if {*each.files.values()} == {"train"}):
        raise CraniuxError(f"{table} gives {subject.name} no file to test. Mark one as test.")
    paths = [path for each in subjects.values() for path in each.files]
    if not any(map(os.path.exists, paths)):
        example = f", such as {paths[0]}. A relative path starts at the table's folder" if paths else ". Add some rows"
        raise CraniuxError(f"{table} names no file that exists{example}.")
    return list(subjects.values())
