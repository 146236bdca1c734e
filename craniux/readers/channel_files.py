"""Channels' names, and perhaps their positions, from a list, a table or a cap's own file."""

import csv
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from craniux.errors import CraniuxError, listing
from craniux.numerics import montage
from craniux.signals import channel_key
from craniux.text import read_text

MAX_BYTES = 2_000_000
_THROUGH_MNE = (".loc", ".locs", ".eloc", ".sfp", ".elc", ".elp", ".bvef", ".csd", ".xyz")
_NAME_COLUMNS = ("new name", "new", "name", "label", "labels", "electrode", "site", "channel name", "channel")
_OLD_COLUMNS = ("old name", "old", "source", "input", "channel", "number", "index")
# Caps and conventions differ by less than this. A file whose x points to the nose is off by far more.
_MOST_DEGREES = 30.0


@dataclass
class ChannelFile:
    """`names` has one for each of the source's channels. `caveat` says what of the file was not used."""

    names: list[str]
    positions: dict[str, list[float]] = field(default_factory=dict)
    caveat: str = ""


def read_channel_file(path: Path, own: Sequence[str]) -> ChannelFile:
    """`own` are the source's names. The file lists all channels in order, or says which of these each name is for."""
    olds, names, points = _through_mne(path) if path.suffix.casefold() in _THROUGH_MNE else _from_text(path, own)
    if not names:
        raise CraniuxError(f"{path} holds no channel's name. Write one on each line.")
    if not olds and len(names) != len(own):
        raise CraniuxError(
            f"{path} names {len(names)} channels, and the source has {len(own)}. List them all in order, or write "
            f"the source's name and the new one on each line, as in: {own[0]}, C3"
        )
    found = ChannelFile(list(own) if olds else names)
    for old, name in zip(olds, names, strict=False):
        if (place := _place_of(old, own)) is None:
            raise CraniuxError(f"{path}: the source has no channel '{old:.60}'. It has {listing(own)}.")
        found.names[place] = name
    found.positions = {name: at for name, at in zip(names, points, strict=False) if 0 < math.hypot(*at) < math.inf}
    if sites := [name for name in found.positions if montage.is_site(name)]:
        angles = montage.angles_between(montage.places(sites, found.positions), montage.positions(sites)).diagonal()
        if np.median(angles) > _MOST_DEGREES:
            found.positions = {}
            found.caveat = "Its positions are not used, since its x and y do not point to the right ear and the nose."
    return found


def _place_of(old: str, own: Sequence[str]) -> int | None:
    keys = [channel_key(name) for name in own]
    if channel_key(old) in keys:
        return keys.index(channel_key(old))
    return int(old) - 1 if old.isascii() and old.isdigit() and len(old) < 9 and 0 < int(old) <= len(own) else None


def _through_mne(path: Path) -> tuple[list[str], list[str], list[list[float]]]:
    import mne

    if path.is_file() and path.stat().st_size > MAX_BYTES:
        raise CraniuxError(f"{path} is over the limit of {MAX_BYTES:,} bytes for such a file. Is it the right one?")
    try:
        with mne.use_log_level("error"):
            places = mne.channels.read_custom_montage(path).get_positions()["ch_pos"]
    except Exception as error:
        raise CraniuxError(f"{path} cannot be read as a {path.suffix} file ({error!s:.200}).") from error
    return [], [str(name) for name in places], [[float(each) for each in at] for at in places.values()]


def _rows(path: Path) -> list[list[str]]:
    lines = [line for line in read_text(path, MAX_BYTES).split("\n") if line.strip(" \t,;")]
    lines = [line for line in lines if not line.lstrip().casefold().startswith(("#", "sep="))]
    delimiter = next((each for each in "\t;,=" if any(each in line for line in lines)), "")
    if not delimiter:
        # A name may hold a space, as "EOG left" does. Only if every line has one are they columns.
        split = [line.split() for line in lines]
        return split if len({len(row) for row in split}) == 1 else [[line.strip()] for line in lines]
    try:
        rows = [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True)]
    except csv.Error as error:
        raise CraniuxError(f"{path} is no table of channels ({error}).") from None
    return [row[: max((place + 1 for place, cell in enumerate(row) if cell), default=0)] for row in rows if any(row)]


def _from_text(path: Path, own: Sequence[str]) -> tuple[list[str], list[str], list[list[float]]]:
    rows = _rows(path)
    is_header = len(rows) == 1 and any(cell.casefold() in _NAME_COLUMNS for cell in rows[0])
    if len(rows) == 1 and not is_header and (len(rows[0]) != 2 or _place_of(rows[0][0], own) is None):
        rows = [[cell] for cell in rows[0]]
    for start, row in enumerate(rows[:3]):
        header = [cell.casefold().replace("_", " ") for cell in row]
        if named := [header.index(each) for each in _NAME_COLUMNS if each in header]:
            name = named[0]
            old = next(
                (header.index(each) for each in _OLD_COLUMNS if each in header and header.index(each) != name), None
            )
            axes = [header.index(each) for each in "xyz" if each in header]
            return _columns(path, rows[start + 1 :], old, name, axes if len(axes) == 3 else [])
    width = max(map(len, rows), default=1)
    if width not in (1, 2, 4, 5):
        raise CraniuxError(f"{path} has {width} columns. Head them with name, and perhaps old, x, y and z.")
    paired = width in (2, 5)
    return _columns(path, rows, 0 if paired else None, int(paired), list(range(width - 3, width)) if width > 2 else [])


def _columns(
    path: Path, rows: list[list[str]], old: int | None, name: int, axes: list[int]
) -> tuple[list[str], list[str], list[list[float]]]:
    def number(row: list[str], column: int) -> float:
        if (text := row[column].casefold() if column < len(row) else "") in ("", "n/a", "na"):
            return math.nan
        try:
            return float(text.replace(",", ".").replace("−", "-"))
        except ValueError:
            raise CraniuxError(f"{path}: the position of '{row[name]:.60}' is no number: '{text:.40}'.") from None

    for row in rows:
        if len(row) <= max(name, old or 0) or not row[name]:
            raise CraniuxError(f"{path}: the line '{', '.join(row):.80}' lacks a name. Give one, or remove the line.")
    points = [[number(row, column) for column in axes] for row in rows] if axes else []
    return [row[old] for row in rows] if old is not None else [], [row[name] for row in rows], points
