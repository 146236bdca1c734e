"""Reading a run in pieces, so that memory does not grow with its length.

An entry point of `craniux.converters` is a function of an open run, the path to write and a `Progress`. It is also
given those of the options `channel_type` and `all_events` that it takes.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from craniux.engine.block import Array
from craniux.recording.run import Event, Run, Variable

Progress = Callable[[int], None]
"""It is given the count of numbers that were just read."""

PIECE_VALUES = 2_000_000
_PIECE_OBJECTS = 256


class Rows:
    """The raw data or a variable, times `scale`. `dtype` is None unless the rows are numbers of one shape."""

    def __init__(self, source: Any, progress: Progress, scale: Array | None = None) -> None:
        self._source, self._progress, self._scale = source, progress, scale
        sample = self._read(0, 0)
        self.dtype: np.dtype[Any] | None = sample.dtype if isinstance(sample, np.ndarray) else None
        self.shape: tuple[int, ...] = (len(source), *np.shape(sample)[1:])

    def __len__(self) -> int:
        return self.shape[0]

    def _read(self, start: int, stop: int) -> Any:
        rows = self._source[start:stop]
        return rows if self._scale is None else np.multiply(rows, self._scale, dtype=np.float64)

    def pieces(self, rows: int = 0, counted: bool = True) -> Iterator[tuple[int, Any]]:
        """The first row of each piece, and its rows. A pass that only looks is not `counted` as progress."""
        row_size = max(1, math.prod(self.shape[1:]))
        rows = rows or (_PIECE_OBJECTS if self.dtype is None else max(1, PIECE_VALUES // row_size))
        for start in range(0, len(self), rows):
            piece = self._read(start, start + rows)
            yield start, piece
            self._progress(len(piece) * row_size * counted)

    def __iter__(self) -> Iterator[Any]:
        for _, piece in self.pieces():
            yield from piece


def descriptions(variable: Variable) -> dict[str, Any]:
    """A variable's unit, help, axes and the like, without how the run file stores it."""
    return {
        "unit": "",
        **{name: each for name, each in variable.attributes.items() if name not in ("layout", "boolean")},
    }


def event_table(run: Run, events: list[Event] | None = None) -> dict[str, Any]:
    events = run.events() if events is None else events
    numbers = {name: np.array([getattr(each, name) for each in events], np.int64) for name in ("block", "sample")}
    return {
        **numbers,
        "time": numbers["sample"] / run.rate,
        "duration": np.array([each.duration for each in events], np.int64),
        **{name: [getattr(each, name) for each in events] for name in ("kind", "source", "text", "data")},
    }
