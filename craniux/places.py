"""Where Craniux keeps a user's own files, and how it writes them."""

import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from craniux.errors import CraniuxError
from craniux.system import system


def user_folder() -> Path:
    """Keys, the list of live sessions and rescued records: `CRANIUX_HOME`, or `.craniux` in the home folder."""
    return Path(os.environ.get("CRANIUX_HOME") or Path.home() / ".craniux")


def second_places() -> list[Path]:
    """Where records go that cannot reach the output folder, the best first."""
    user = "" if (number := system.user_number()) is None else f"-{number}"
    return [user_folder().absolute() / "rescued", Path(tempfile.gettempdir()) / f"craniux-rescued{user}"]


def subject_stem(subject: str) -> str:
    return re.sub(r"[^\w-]+", "_", subject).strip("_-")[:48] or "subject"


def run_stem(subject: str, session: int) -> str:
    """How the names of a session's files begin, as in `P07_S001`."""
    return f"{subject_stem(subject)}_S{session:03}"


def sync_file(path: Path) -> None:
    """Make a closed file's content outlive a power cut."""
    with system.patiently(lambda: path.open("rb+")) as written:
        system.sync(written.fileno())


def rename(path: Path, new: Path) -> None:
    """It replaces any file of that name. Like `remove`, it outlasts another program's short hold on either."""
    system.patiently(lambda: os.replace(path, new))


def remove(path: Path) -> None:
    """One that is gone already is no error."""
    system.patiently(lambda: path.unlink(missing_ok=True))


def require_legal(path: Path) -> None:
    if problem := system.name_problem(path):
        raise CraniuxError(f"Cannot write {path}. {problem}")


def cannot_write(path: Path, error: OSError) -> CraniuxError:
    return CraniuxError(f"Cannot write {path}: {error.strerror or error}. {system.advice_on_writing(path, error)}")


@contextmanager
def trial_file(folder: Path) -> Iterator[IO[bytes]]:
    """A file to find out whether a folder takes one. On Windows, `tempfile` would try for ever where it may not."""
    path = folder / f".craniux-trial-{os.urandom(6).hex()}"
    file = path.open("xb", buffering=0)
    try:
        with file:
            yield file
    finally:
        remove(path)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path that takes the place of `path` only if the block succeeds, so no half file is left."""
    partial = path.with_name(f".{path.stem}.{os.getpid()}.partial{path.suffix}")
    require_legal(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        sync_file(partial)
        rename(partial, path)
    except OSError as error:
        raise cannot_write(path, error) from error
    finally:
        if os.path.exists(partial):
            with suppress(OSError):
                remove(partial)


def write_private(path: Path, text: str) -> None:
    """Write a file that only its owner can read."""
    with replacing(path) as partial:
        system.create_private_file(partial)
        partial.write_text(text, encoding="utf-8")
