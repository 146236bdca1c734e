"""A run as a folder of CSV files."""

import csv
import itertools
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from craniux.engine.block import Array
from craniux.recording.annotations import distinct_names
from craniux.recording.columns import to_json
from craniux.recording.run import Run, Variable

from .streaming import Progress, Rows, descriptions, event_table

_PIECE_VALUES = 200_000


def to_csv(run: Run, path: Path, progress: Progress) -> None:
    """A folder with a table for the raw data, each sampled variable, the controls, the events and the trials."""
    path.mkdir()
    _write_raw(path / "raw.csv", run, progress)
    # In lower case, since Windows and macOS take names that differ only in case for one.
    names = distinct_names(run.sampled, lambda key: re.sub(r"[^\w.-]", "_", key).lower(), 100)
    files = {key: f"{name}.csv" for key, name in zip(run.sampled, names, strict=True)}
    for key, variable in run.sampled.items():
        _write_variable(path / files[key], variable, progress)
    changes = [
        (block, time, key, value, each.unit)
        for key, each in run.controls.items()
        for block, time, value in zip(each.blocks, each.times, each.values, strict=True)
    ]
    write_table(
        path / "controls.csv", ["block", "time", "name", "value", "unit"], sorted(changes, key=lambda row: row[0])
    )
    for name, table in (("events", event_table(run)), ("trials", run.trials()), ("timing", run.timing)):
        write_table(path / f"{name}.csv", list(table), zip(*table.values(), strict=True))
    write_table(path / "metadata.csv", ["name", "value"], {**run.attributes, "rate": run.rate}.items())
    described = [(key, files[key], each.unit, descriptions(each).get("help")) for key, each in run.sampled.items()]
    channels = [(name, "raw.csv", unit, "") for name, unit in zip(run.channels, run.channel_units, strict=True)]
    write_table(path / "variables.csv", ["name", "file", "unit", "help"], [*described, *channels])


def cell(value: Any) -> Any:
    """Text that a spreadsheet would compute gets an apostrophe in front, as does text that starts with one."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, str):
        return f"'{value}" if re.match(r"['\t\r\n]|\s*[=+\-@＝＋－＠]", value) else value
    if isinstance(value, bool):
        return int(value)
    if isinstance(value, np.ndarray | list | dict):
        return "" if isinstance(value, dict) and not value else to_json(value)
    return value


@contextmanager
def _table(path: Path, header: Sequence[str]) -> Iterator[IO[str]]:
    # Without the byte-order mark, Excel garbles µ.
    with path.open("w", encoding="utf-8-sig", errors="replace", newline="") as file:
        csv.writer(file).writerow(map(cell, header))
        yield file


def write_table(path: Path, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    with _table(path, header) as file:
        csv.writer(file).writerows(map(cell, row) for row in rows)


def _write_numbers(file: IO[str], counts: Array, times: Array, rows: Array) -> None:
    """With enough digits to read back exactly. One format for many rows is several times faster than `csv`."""
    rows = rows.reshape(len(rows), -1)
    digits = "%d" if rows.dtype.kind in "biu" else "%.9g" if rows.dtype == np.float32 else "%r"
    cells = np.empty((len(rows), 2 + rows.shape[1]), object)
    cells[:, 0], cells[:, 1], cells[:, 2:] = counts, times, rows
    line = ",".join(["%d", "%r", *[digits] * rows.shape[1]]) + "\r\n"
    file.write(line * len(rows) % tuple(cells.ravel()))


def _write_raw(path: Path, run: Run, progress: Progress) -> None:
    signal = Rows(run.raw, progress, None if (run.scale == 1).all() else run.scale)
    with _table(path, ["sample", "time", *run.channels]) as file:
        for first, rows in signal.pieces(max(1, _PIECE_VALUES // run.raw.shape[1])):
            samples = np.arange(first, first + len(rows))
            _write_numbers(file, samples, samples / run.rate, rows)


def _write_variable(path: Path, variable: Variable, progress: Progress) -> None:
    values, blocks, times = Rows(variable, progress), variable.blocks, variable.times
    if values.dtype is None:
        write_table(path, ["block", "time", "value"], zip(blocks, times, values, strict=True))
        return
    with _table(path, ["block", "time", *_column_names(variable, values.shape[1:])]) as file:
        for first, rows in values.pieces(max(1, _PIECE_VALUES // math.prod(values.shape[1:]))):
            _write_numbers(file, blocks[first : first + len(rows)], times[first : first + len(rows)], rows)


def _column_names(variable: Variable, shape: tuple[int, ...]) -> list[str]:
    axes = [
        variable.attributes.get("channel_names", []),
        [f"{hz:g} Hz" for hz in variable.attributes.get("frequencies", [])],
    ]
    axes = [axis for axis in axes if axis]
    if shape and tuple(map(len, axes)) == shape:
        return [" ".join(names) for names in itertools.product(*axes)]
    return ["_".join(["value", *map(str, index)]) for index in np.ndindex(shape)]
