"""Python values as MATLAB holds them: text, a struct (dict), a `Cell` or a `Matrix`."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from craniux.engine.block import Array
from craniux.recording.annotations import distinct_names

from ..streaming import Rows

LONGEST_NAME = 63

_KEYWORDS = re.compile(
    "break|case|catch|classdef|continue|else|elseif|end|for|function|global|if|otherwise|parfor|persistent|return"
    "|spmd|switch|try|while"
)
_EXACT_IN_DOUBLE = 2**53


@dataclass
class Matrix:
    """`pieces` gives the first row of each piece, and its rows."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    pieces: Callable[[], Iterable[tuple[int, Array]]]

    @property
    def matlab_class(self) -> str:
        real = np.empty(0, self.dtype).real.dtype.name
        return {"bool": "logical", "float64": "double", "float32": "single"}.get(real, real)


@dataclass
class Cell:
    """A column of any values."""

    length: int
    items: Iterable[Any]


def _legal(name: str) -> str:
    name = re.sub(r"\W", "_", name, flags=re.ASCII)
    return name if name[:1].isalpha() and not _KEYWORDS.fullmatch(name) else f"x{name}"


def field_names(names: Iterable[str]) -> list[str]:
    return distinct_names(names, _legal, LONGEST_NAME)


def matrix(source: Rows | Array, native: bool = False) -> Matrix:
    """Unless `native`, 64-bit integers become doubles where that is exact, since MATLAB's integers round results."""
    assert source.dtype is not None
    dtype = np.dtype(np.float32) if source.dtype == np.float16 else source.dtype.newbyteorder("<")
    shape = (*source.shape, 1, 1)[: max(2, len(source.shape))]

    def read(counted: bool) -> Iterable[tuple[int, Array]]:
        return source.pieces(counted=counted) if isinstance(source, Rows) else [(0, source.reshape(shape))]

    if dtype.kind in "iu" and dtype.itemsize == 8 and not native:
        extremes = [abs(int(each)) for _, rows in read(False) for each in (rows.min(initial=0), rows.max(initial=0))]
        if max(extremes, default=0) <= _EXACT_IN_DOUBLE:
            dtype = np.dtype(np.float64)

    def pieces() -> Iterator[tuple[int, Array]]:
        for start, rows in read(True):
            yield start, rows.astype(dtype, copy=False).reshape(len(rows), *shape[1:])

    return Matrix(shape, dtype, pieces)


def matlab_value(value: Any) -> str | dict[str, Any] | Cell | Matrix:
    """One level of a value. A struct whose names had to change lists the old ones in `original_names`."""
    if isinstance(value, str | Cell | Matrix):
        return value
    if isinstance(value, dict):
        names = [str(name) for name in value]
        *fields, extra = field_names([*names, "original_names"])
        changed = {field: name for field, name in zip(fields, names, strict=True) if field != name}
        return dict(zip(fields, value.values(), strict=True)) | ({extra: changed} if changed else {})
    if isinstance(value, Rows):
        return Cell(len(value), value) if value.dtype is None else matrix(value)
    if value is None:
        return matrix(np.empty((0, 0)))
    if isinstance(value, list | tuple) and not (value and _is_numbers(value)):
        return Cell(len(value), value)
    return matrix(np.asarray(value)) if _is_numbers(value) else str(value)


def _is_numbers(value: Any) -> bool:
    # An array of texts would give each the room of the longest.
    if isinstance(value, list) and any(isinstance(item, str) for item in value):
        return False
    try:
        return np.asarray(value).dtype.kind in "biufc"
    except ValueError:
        return False
