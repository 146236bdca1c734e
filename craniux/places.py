"""Where Craniux keeps a user's own files, and how it writes them."""

import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from craniux.errors import CraniuxError


def user_folder() -> Path:
    """Keys, the list of live sessions and rescued records: `CRANIUX_HOME`, or `.craniux` in the home folder."""
    return Path(os.environ.get("CRANIUX_HOME") or Path.home() / ".craniux")


def second_places() -> list[Path]:
    """Where records go that cannot reach the output folder, the best first."""
    user = f"-{os.getuid()}" if hasattr(os, "getuid") else ""
    return [user_folder().absolute() / "rescued", Path(tempfile.gettempdir()) / f"craniux-rescued{user}"]


def subject_stem(subject: str) -> str:
    return re.sub(r"[^\w-]+", "_", subject).strip("_-")[:48] or "subject"


def run_stem(subject: str, session: int) -> str:
    """How the names of a session's files begin, as in `P07_S001`."""
    return f"{subject_stem(subject)}_S{session:03}"


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path that takes the place of `path` only if the block succeeds, so no half file is left."""
    partial = path.with_name(f".{path.stem}.{os.getpid()}.partial{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        os.replace(partial, path)
    except OSError as error:
        raise CraniuxError(
            f"Cannot write {path}: {error.strerror or error}. Check the folder and its space."
        ) from error
    finally:
        if os.path.exists(partial):
            partial.unlink()


def write_private(path: Path, text: str) -> None:
    """Write a file that only its owner can read."""
    with replacing(path) as partial:
        partial.touch(mode=0o600)
        partial.write_text(text, encoding="utf-8")


def release_pages(path: Path, end: int = 0) -> None:
    """Have a file written out from now on, and its pages used again: up to byte `end`, or all of it. It never waits.

    Otherwise a large file fills the memory, and is then written in one burst that holds everything else up.
    """
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError), path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, end, os.POSIX_FADV_DONTNEED)


def sync_folder(folder: Path) -> None:
    """Make a new or renamed file outlive a power cut. Windows cannot open a folder, and does not need to."""
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
