"""MAT-files of version 7.3: HDF5 behind a MAT header, with every array's dimensions reversed."""

import math
from itertools import count
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .values import Cell, Matrix, matlab_value
from .version5 import header

_CHUNK_BYTES = 1 << 20
_REMEMBERED_TEXTS = 10_000
# An attribute holds 64 kB, and each name takes 16 bytes of it.
_MOST_LISTED_FIELDS = 4000


class _Writer:
    def __init__(self, file: h5py.File) -> None:
        self._references = file.create_group("#refs#")
        self._numbers = count()
        # A cell costs a dataset for each item, and most text of a run repeats.
        self._texts: dict[str, h5py.Reference] = {}

    def value(self, group: h5py.Group, name: str, given: Any) -> Any:
        value = matlab_value(given)
        if isinstance(value, dict):
            node, matlab_class = self._struct(group, name, value), "struct"
        elif isinstance(value, Cell):
            node, matlab_class = self._cell(group, name, value), "cell"
        elif isinstance(value, Matrix):
            node, matlab_class = _matrix(group, name, value), value.matlab_class
        else:
            units = np.frombuffer(value.encode("utf-16-le", "replace"), "<u2")
            node = group.create_dataset(name, data=units[:, None]) if value else _empty(group, name, (0, 0))
            matlab_class = "char"
        node.attrs["MATLAB_class"] = np.bytes_(matlab_class)
        if matlab_class in ("logical", "char"):
            node.attrs["MATLAB_int_decode"] = np.int32(1 if matlab_class == "logical" else 2)
        return node

    def _struct(self, group: h5py.Group, name: str, fields: dict[str, Any]) -> Any:
        node = group.create_group(name)
        # It gives the fields their order. Each name is an array of single letters.
        letters = np.empty(len(fields), h5py.vlen_dtype(np.dtype("S1")))
        for place, field in enumerate(fields):
            letters[place] = np.frombuffer(field.encode(), "S1")
        if 0 < len(fields) <= _MOST_LISTED_FIELDS:
            node.attrs["MATLAB_fields"] = letters
        for field, item in fields.items():
            self.value(node, field, item)
        return node

    def _cell(self, group: h5py.Group, name: str, cell: Cell) -> Any:
        if not cell.length:
            return _empty(group, name, (0, 1))
        references = np.empty((1, cell.length), h5py.ref_dtype)
        for position, item in enumerate(cell.items):
            references[0, position] = self._reference(item)
        return group.create_dataset(name, data=references)

    def _reference(self, item: Any) -> h5py.Reference:
        if isinstance(item, str) and item in self._texts:
            return self._texts[item]
        reference = self.value(self._references, f"r{next(self._numbers)}", item).ref
        if isinstance(item, str) and len(self._texts) < _REMEMBERED_TEXTS:
            self._texts[item] = reference
        return reference


def _empty(group: h5py.Group, name: str, shape: tuple[int, ...]) -> h5py.Dataset:
    """An empty array is stored as its dimensions."""
    dataset = group.create_dataset(name, data=np.array(shape, np.uint64))
    dataset.attrs["MATLAB_empty"] = np.uint8(1)
    return dataset


def _matrix(group: h5py.Group, name: str, value: Matrix) -> h5py.Dataset:
    if not math.prod(value.shape):
        return _empty(group, name, value.shape)
    stored = np.dtype(np.uint8) if value.dtype.kind == "b" else value.dtype
    if value.dtype.kind == "c":
        stored = np.dtype([(part, f"<f{value.dtype.itemsize // 2}") for part in ("real", "imag")])
    height = max(1, _CHUNK_BYTES // (stored.itemsize * math.prod(value.shape[1:])))
    if height >= value.shape[0]:
        whole = np.concatenate([rows for _, rows in value.pieces()])
        return group.create_dataset(name, data=np.ascontiguousarray(whole.T).view(stored))
    dataset = group.create_dataset(name, value.shape[::-1], stored, chunks=(*value.shape[:0:-1], height))
    # Whole chunks, each turned within the processor's cache. HDF5 would scatter a piece over them value by value.
    chunk, corner = np.zeros(dataset.chunks, value.dtype), (0,) * (len(value.shape) - 1)
    for first, rows in value.pieces():
        while len(rows):
            filled = first % height
            taken, rows = rows[: height - filled], rows[height - filled :]
            chunk[..., filled : filled + len(taken)] = taken.T
            first += len(taken)
            if first % height == 0 or first == value.shape[0]:
                dataset.id.write_direct_chunk((*corner, first - len(taken) - filled), chunk)
    return dataset


def write(path: Path, variables: dict[str, Any]) -> None:
    with h5py.File(path, "w", userblock_size=512, libver=("earliest", "v108"), locking=False) as file:
        writer = _Writer(file)
        for name, value in variables.items():
            writer.value(file, name, value)
    with path.open("r+b") as written:
        written.write(header("MATLAB 7.3 MAT-file, written by Craniux, HDF5 schema 1.00 .", 0x0200))
