"""Finds engines, stages, devices and other plug-ins: by entry point, or as `file.py:Class`."""

import hashlib
from collections.abc import Sequence
from functools import cache
from importlib import metadata
from pathlib import Path
from types import ModuleType
from typing import Any

from craniux.engine import user_files
from craniux.errors import CraniuxError, listing, unknown
from craniux.text import path_advice

_GROUPS = {
    "acquisition": "craniux.acquisition",
    "processing": "craniux.processing",
    "application": "craniux.applications",
    "stage": "craniux.stages",
    "device": "craniux.devices",
    "scorer": "craniux.scorers",
    "reader": "craniux.readers",
    "companion": "craniux.companions",
    "panel": "craniux.panels",
    "converter": "craniux.converters",
    "page": "craniux.pages",
    "command": "craniux.commands",
    "preset": "craniux.presets",
    "bench": "craniux.benches",
}
COMPONENT_KINDS = ("acquisition", "stage", "processing", "application", "device")

_allowed_folders: list[Path] | None = None


def restrict_files(folders: Sequence[str] | None) -> None:
    """Let this process load engine files from these folders only. A host agent's children call it."""
    global _allowed_folders
    _allowed_folders = None if folders is None else [Path(folder).resolve() for folder in folders]


@cache
def _all_entry_points() -> Any:
    return metadata.entry_points()


@cache
def installed(kind: str) -> dict[str, metadata.EntryPoint]:
    """The entry points of one kind, by name. Nothing is imported."""
    return {point.name: point for point in sorted(_all_entry_points().select(group=_GROUPS[kind]))}


def split_file_reference(reference: str) -> tuple[str, str] | None:
    """The path and class of `file.py` or `file.py:Class`; None for the name of an entry point."""
    if reference.lower().endswith(".py"):
        return reference, ""
    path, _, name = reference.rpartition(":")
    return (path, name) if path.lower().endswith(".py") else None


def load(kind: str, reference: str) -> Any:
    """The class or function that a session names."""
    if in_file := split_file_reference(reference):
        return _class_in_file(kind, *in_file)
    points = installed(kind)
    name = reference.strip().casefold()
    if name not in points:
        what = f"{kind} engine" if kind in ("acquisition", "processing", "application") else kind
        raise unknown(what, reference, points)
    try:
        return points[name].load()
    except ImportError as error:
        raise CraniuxError(f"'{name}' is installed, but cannot be imported: {error}") from error


def source_hash(loaded: type) -> str:
    """The SHA-256 of the file that a class was loaded from; empty for an installed one."""
    return next((each.hash for each in user_files.sources_of(loaded.__module__)), "")


def file_hash(path: str | Path) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()


def load_file(path: str) -> ModuleType:
    """Run a Python file as a module. A file that has changed is run again, as a new module."""
    return user_files.load(locate(path))


def locate(path: str) -> Path:
    """A file that holds code, if this process may run it."""
    file = Path(path).expanduser().resolve()
    if _allowed_folders is None:
        if not file.is_file():
            raise CraniuxError(f"There is no file {file}. {path_advice(file)}")
        return file
    # The launcher's path need not exist on this host, so a file of that name in a named folder serves too.
    name = path.replace("\\", "/").rpartition("/")[2]
    for candidate in [file, *((folder / name).resolve() for folder in _allowed_folders)]:
        if candidate.is_file() and any(candidate.is_relative_to(folder) for folder in _allowed_folders):
            return candidate
    raise CraniuxError(
        f"This host runs engine files only from the folders that its owner named "
        f"({listing(_allowed_folders) or 'none'}), and {name} is not in one. "
        "Copy it there, or start the agent with: craniux host --allow FOLDER"
    )


def classes_in_file(path: str) -> dict[str, Any]:
    """The engines, stages, devices and scorers that a file defines itself, by class name."""
    module = load_file(path)
    return {
        name: member
        for name, member in vars(module).items()
        if isinstance(member, type) and member.__module__ == module.__name__ and getattr(member, "kind", "") in _GROUPS
    }


def _class_in_file(kind: str, path: str, name: str) -> Any:
    classes = {each: member for each, member in classes_in_file(path).items() if member.kind == kind}
    if name:
        if name not in classes:
            raise unknown(f"{kind} class", name, classes)
        return classes[name]
    if not classes:
        raise CraniuxError(f"{path} defines no subclass of craniux.{kind.capitalize()}.")
    if len(classes) > 1:
        raise CraniuxError(f"{path} defines {listing(classes)}. Name one, as in {path}:{next(iter(classes))}")
    return next(iter(classes.values()))
