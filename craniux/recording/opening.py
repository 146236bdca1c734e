"""Opens a run's HDF5 file, or says why that cannot be done."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from craniux.errors import CraniuxError
from craniux.recording.journal import SUFFIX
from craniux.recording.writer import FORMAT_VERSION
from craniux.system import system
from craniux.text import path_advice


def damaged(path: Path, error: Exception) -> CraniuxError:
    return CraniuxError(f"{path} is damaged ({error!s:.200}). Copy it again from where it was recorded.")


def runs_beneath(folder: Path) -> list[Path]:
    """Unfinished ones too, but no hidden file, such as the `._` one that a Mac leaves beside each on a stick."""
    return sorted(each for each in folder.rglob("[!.]*") if each.suffix.lower() in (".h5", SUFFIX))


def identity_of(attributes: Mapping[str, Any]) -> tuple[Any, ...]:
    """What a run shares with its copies alone."""
    return tuple(map(attributes.get, ("subject", "session_id", "run_in_session", "run", "start_time")))


def open_file(path: Path) -> h5py.File:
    unfinished = path.suffix in (SUFFIX, ".partial") or (not path.exists() and path.with_suffix(SUFFIX).exists())
    if unfinished:
        raise CraniuxError(
            f"{path} is still being written, or its session crashed. Wait for the run to close; "
            f"if no session is running, run: craniux recover {system.quoted(path.parent)}"
        )
    if path.is_dir():
        raise CraniuxError(f"{path} is a folder. Give one of the .h5 files in it.")
    if not path.is_file():
        raise CraniuxError(f"There is no file {path}. {path_advice(path)}")
    try:
        if not h5py.is_hdf5(path):
            raise CraniuxError(f"{path} is not a Craniux run. Give an .h5 file that a session recorded.")
        try:
            # As h5py does by default, since one process cannot hold a file both with and without a lock.
            file = h5py.File(path, "r")
        except OSError:
            file = h5py.File(path, "r", locking=False)
    except OSError as error:
        cause = "was cut short" if "truncated" in str(error) else f"cannot be opened ({error})"
        raise CraniuxError(f"{path} {cause}. Copy it again from where it was recorded.") from error
    try:
        version, has_raw = file.attrs.get("format_version"), "acquisition/raw" in file
    except (OSError, KeyError, RuntimeError) as error:
        file.close()
        raise damaged(path, error) from error
    if isinstance(version, np.integer) and version > FORMAT_VERSION:
        file.close()
        raise CraniuxError(f"{path} has format {version}, and this Craniux reads up to {FORMAT_VERSION}. Update it.")
    if version is None or not has_raw:
        file.close()
        raise CraniuxError(f"{path} is an HDF5 file, but not a Craniux run. Give one that a session recorded.")
    return file
