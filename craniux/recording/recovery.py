"""Turns the journals that a crash left behind into run files."""

from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py

from craniux.errors import CraniuxError
from craniux.messages.to_recorder import Position
from craniux.places import remove, rename, second_places
from craniux.recording.journal import HELD_SUFFIX, SUFFIX, is_being_written, journals_in, read_header, rescued_journals
from craniux.recording.writer import RunWriter
from craniux.system import system

# They are the last events of a run.
_MOST_FLAWS = 8


@dataclass
class Recovered:
    path: Path
    blocks: int
    damaged_bytes: int
    flaws: list[str] = field(default_factory=list)


@dataclass
class Summary:
    """`flaws` are why the run is not complete, and `end` is where its samples end."""

    session_id: str
    run_in_session: int
    flaws: list[str]
    end: Position


def summarise(path: Path) -> Summary | None:
    """None if it is no run that can be read."""
    with suppress(OSError, KeyError, ValueError, RuntimeError), h5py.File(path, "r", locking=False) as file:
        attributes, timing, flaws, end = file.attrs, file["timing"], [], Position()
        if not attributes["complete"]:
            kinds, texts = (file["events"][name].asstr()[-_MOST_FLAWS:] for name in ("kind", "text"))
            flaws = list(texts[kinds == "incomplete"]) or ["It was not closed by every role, or was damaged."]
        if len(timing["block"]):
            block, row, samples, time_ns = (
                int(timing[name][-1]) for name in ("block", "sample", "samples", "arrived_ns")
            )
            end = Position(block + 1, int(attributes["first_sample"]) + row + samples, time_ns)
        return Summary(attributes.get("session_id", ""), int(attributes.get("run_in_session", 0)), flaws, end)
    return None


def find_journals(folder: Path) -> list[Path]:
    if not folder.is_dir():
        raise CraniuxError(f"There is no folder {folder}. Give the folder that the session recorded into.")
    return journals_in(folder)


def _went_on_in(journal: Path, header: dict[str, Any]) -> Path | None:
    """Its copy in a later second place. A run that had to begin anew there has another start time, and is no copy."""
    for place in reversed(second_places() if "session_id" in header else []):
        if (folder := place / str(header["session_id"])).resolve() == journal.parent.resolve():
            break
        for path in (folder / f"{journal.stem}.h5", folder / journal.name):
            if header.get("start_time", "") == _start_time(path):
                return path
    return None


def _start_time(path: Path) -> str | None:
    with suppress(OSError, KeyError):
        if path.suffix == SUFFIX:
            return str(read_header(path)["start_time"])
        with h5py.File(path, "r", locking=False) as file:
            return str(file.attrs["start_time"])
    return None


def recover(journal: Path) -> Recovered:
    """Build a run from every good record. A damaged journal is kept beside the run; a whole one is removed.

    What the engines still held of that run is taken in too.
    """
    try:
        if system.patiently(lambda: is_being_written(journal)):
            raise CraniuxError(f"{journal} is being recorded now. Its session closes it when it stops.")
    except OSError as error:
        raise CraniuxError(
            f"{journal} cannot be read ({error.strerror}). Close any program that has it open."
        ) from error
    header = read_header(journal)
    if whole := _went_on_in(journal, header):
        raise CraniuxError(
            f"{journal} is only the beginning of a run that went on in {whole.parent}, when this folder failed. "
            f"Take {whole.name} from there, and then remove this journal."
        )
    path = journal.with_suffix(".h5")
    copies = 0
    while path.exists():
        copies += 1
        path = journal.with_name(f"{journal.stem}-recovered{copies}.h5")
    try:
        writer = RunWriter(journal, path)
    except OSError as error:
        raise CraniuxError(
            f"Cannot write into {journal.parent}. Copy the journal elsewhere, and recover it there."
        ) from error
    try:
        writer.catch_up()
        if not writer.records:
            raise CraniuxError(f"{journal} holds no good record. It is left as it is.")
        others = rescued_journals(header["session_id"], journal.parent) if "session_id" in header else []
        taken_in = [
            other
            for other in others
            if not other.samefile(journal) and writer.go_on_with(other, header.get("run_in_session", 0))
        ]
        writer.finish(recovered=True)
    except (OSError, RuntimeError) as error:
        writer.discard()
        raise CraniuxError(f"Cannot write {path}: {error}. The journal is kept; make room and try again.") from error
    except BaseException:
        writer.discard()
        raise
    try:
        if writer.damaged_bytes or writer.refused:
            rename(journal, path.with_suffix(".damaged"))
        elif "rescued" in header:
            for each in (journal, *taken_in):
                rename(each, each.with_suffix(HELD_SUFFIX))
        else:
            for each in (journal, *taken_in):
                remove(each)
    except OSError as error:
        raise CraniuxError(
            f"{path} is recovered, but {error.filename} stays beside it ({error.strerror}). Close any program that "
            "has it open, and move it away."
        ) from error
    return Recovered(path, writer.blocks, writer.damaged_bytes, writer.flaws)
