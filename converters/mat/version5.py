"""The MAT-file format of level 5, uncompressed."""

import io
import math
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from .values import LONGEST_NAME, Cell, Matrix, matlab_value

MOST_BYTES = 2**31 - 1
"""Of one variable, and a whole struct is one."""

_FEW_COLUMNS, _BAND_BYTES = 1024, 16 << 20
_INT8, _UINT16, _INT32, _UINT32, _MATRIX, _UTF16 = 1, 4, 5, 6, 14, 17
_CELL, _STRUCT, _CHAR = 1, 2, 4
_LOGICAL, _COMPLEX = 0x200, 0x800
# The code of each class with its flags, and that of the type in which its numbers are stored.
_CODES = {
    "double": (6, 9),
    "single": (7, 7),
    "int8": (8, 1),
    "uint8": (9, 2),
    "int16": (10, 3),
    "uint16": (11, 4),
    "int32": (12, 5),
    "uint32": (13, 6),
    "int64": (14, 12),
    "uint64": (15, 13),
    "logical": (9 | _LOGICAL, 2),
}


def header(text: str, version: int) -> bytes:
    return text.encode().ljust(116) + bytes(8) + struct.pack("<H", version) + b"IM"


def _element(code: int, data: bytes) -> bytes:
    return struct.pack("<II", code, len(data)) + data + bytes(-len(data) % 8)


def _array_header(flags: int, shape: tuple[int, ...], name: str) -> bytes:
    dimensions = struct.pack(f"<{len(shape)}i", *shape)
    return (
        _element(_UINT32, struct.pack("<II", flags, 0)) + _element(_INT32, dimensions) + _element(_INT8, name.encode())
    )


def _text(text: str, name: str) -> bytes:
    """A MATLAB character is a unit of UTF-16, so one beyond the basic plane counts twice.

    The format lists UTF-8 and UTF-32 too, but Octave cuts the one short, and MATLAB does not load the other as it is.
    SciPy refuses a whole file for one pair that is marked as UTF-16, so a text with pairs is marked as plain units.
    """
    units = text.encode("utf-16-le", "replace")
    code, shape = _UINT16 if len(units) > 2 * len(text) else _UTF16, (min(1, len(text)), len(units) // 2)
    return _element(_MATRIX, _array_header(_CHAR, shape, name) + _element(code, units))


class _Writer:
    def __init__(self, file: IO[bytes]) -> None:
        self.file = file

    def value(self, given: Any, name: str = "") -> None:
        value = matlab_value(given)
        if isinstance(value, str):
            self.file.write(_text(value, name))
        elif isinstance(value, Cell):
            with self.array(_CELL, (value.length, 1), name):
                for item in value.items:
                    self.value(item)
        elif isinstance(value, dict):
            with self.array(_STRUCT, (1, 1), name):
                # The width of a name must be in the short form of an element.
                self.file.write(struct.pack("<HHi", _INT32, 4, LONGEST_NAME + 1))
                self.file.write(
                    _element(_INT8, b"".join(each.encode().ljust(LONGEST_NAME + 1, b"\0") for each in value))
                )
                for item in value.values():
                    self.value(item)
        else:
            with self.array(_CODES[value.matlab_class][0] | _COMPLEX * (value.dtype.kind == "c"), value.shape, name):
                for part in ("real", "imag")[: 1 + (value.dtype.kind == "c")]:
                    self.numbers(value, part)

    @contextmanager
    def array(self, flags: int, shape: tuple[int, ...], name: str) -> Iterator[None]:
        """An array starts with its size, which is filled in afterwards."""
        start = self.file.tell()
        self.file.write(bytes(8) + _array_header(flags, shape, name))
        yield
        end = self.file.tell()
        self.file.seek(start)
        self.file.write(struct.pack("<II", _MATRIX, end - start - 8))
        self.file.seek(end)

    def numbers(self, value: Matrix, part: str) -> None:
        width = np.empty(0, value.dtype).real.itemsize
        size = width * math.prod(value.shape)
        self.file.write(struct.pack("<II", _CODES[value.matlab_class][1], size))
        start = self.file.tell()
        if size:
            self._columns(value, part, start, width)
        self.file.seek(start + size)
        self.file.write(bytes(-size % 8))

    def _columns(self, value: Matrix, part: str, start: int, width: int) -> None:
        """MATLAB stores column after column, so a piece of the rows belongs in one place of each.

        With many columns those places are tiny. So a band of columns takes each piece whole, and is then put in order.
        """
        length, count = value.shape[0], math.prod(value.shape[1:])
        band, heights = 1 if count <= _FEW_COLUMNS else max(1, _BAND_BYTES // (width * length)), []
        for first, rows in value.pieces():
            columns = np.ascontiguousarray(getattr(rows, part).T).reshape(count, len(rows))
            heights.append(len(rows))
            for left in range(0, count, band):
                self.file.seek(start + width * (left * length + first * min(band, count - left)))
                self.file.write(columns[left : left + band].data)
        for left in range(0, count if band > 1 and len(heights) > 1 else 0, band):
            shapes = [(min(band, count - left), height * width) for height in heights]
            self.file.seek(start + width * left * length)
            tiles = [np.frombuffer(self.file.read(math.prod(shape)), np.uint8).reshape(shape) for shape in shapes]
            self.file.seek(start + width * left * length)
            self.file.write(np.hstack(tiles).data)


class _Measurer(_Writer):
    """It adds up sizes, and reads no large array."""

    def __init__(self) -> None:
        super().__init__(io.BytesIO())
        self.size = 0

    def value(self, given: Any, name: str = "") -> None:
        super().value(given, name)
        self.size += self.file.tell()
        self.file.seek(0)

    @contextmanager
    def array(self, flags: int, shape: tuple[int, ...], name: str) -> Iterator[None]:
        self.size += 8 + len(_array_header(flags, (0,) * len(shape), name))
        yield

    def numbers(self, value: Matrix, part: str) -> None:
        self.size += 8 + 8 * math.ceil(np.empty(0, value.dtype).real.itemsize * math.prod(value.shape) / 8)


def size_of(value: Any, name: str) -> int:
    measurer = _Measurer()
    measurer.value(value, name)
    return measurer.size


def write(path: Path, variables: dict[str, Any]) -> None:
    with path.open("w+b") as file:
        file.write(header("MATLAB 5.0 MAT-file, written by Craniux", 0x0100))
        for name, value in variables.items():
            _Writer(file).value(value, name)
