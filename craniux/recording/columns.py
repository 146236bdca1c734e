"""Growing HDF5 datasets that can prove what was written, and the layouts of a variable's values."""

import json
import zlib
from typing import Any

import h5py
import numpy as np

from craniux.engine.block import Array

TEXT = h5py.string_dtype()
BYTES = h5py.vlen_dtype(np.uint8)

_CHUNK_BYTES = 64 * 1024
_FLUSH_BYTES = 1 << 20
_FLUSH_ROWS = 512
_VERIFY_BYTES = 8 << 20


def to_json(value: Any) -> str:
    def plain(item: Any) -> Any:
        return item.tolist() if isinstance(item, np.ndarray | np.generic) else str(item)

    return json.dumps(value, ensure_ascii=False, default=plain)


def storable(text: str) -> str:
    """HDF5 text ends at a NUL."""
    return text.replace("\0", "\ufffd")


def joined(pieces: list[Array]) -> Array:
    """A block of many channels comes alone, and is not copied."""
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)


def _objects(values: list[Any], dtype: Any) -> Array:
    rows = np.empty(len(values), dtype)
    for position, value in enumerate(values):
        rows[position] = value
    return rows


def _checksum(rows: Array, running: int) -> int:
    if rows.dtype.kind != "O":
        return zlib.crc32(np.ascontiguousarray(rows).data, running)
    for row in rows:
        running = zlib.crc32(row.encode() if isinstance(row, str) else bytes(row), running)
    return running


class Column:
    """One dataset that grows by rows. Rows of numbers widen its type if they must."""

    def __init__(self, group: h5py.Group, name: str, dtype: Any, row_shape: tuple[int, ...] = ()) -> None:
        self._group, self._name = group, name
        self._create(np.dtype(dtype), row_shape)
        self._pending: list[Any] = []

    def _create(self, dtype: np.dtype[Any], row_shape: tuple[int, ...]) -> None:
        row_bytes = dtype.itemsize * int(np.prod(row_shape))
        chunks = (
            max(1, min(_FLUSH_ROWS, _CHUNK_BYTES // row_bytes) if row_bytes < 64 else _CHUNK_BYTES // row_bytes),
            *row_shape,
        )
        self.dataset = self._group.create_dataset(
            self._name, (0, *row_shape), dtype, maxshape=(None, *row_shape), chunks=chunks
        )
        self.path: str = self.dataset.name
        self.length = self.checksum = 0

    def add(self, value: Any) -> None:
        """Add one small row. It is written later, with others."""
        self._pending.append(value)
        if len(self._pending) >= _FLUSH_ROWS:
            self.flush()

    def flush(self) -> None:
        pending, self._pending = self._pending, []
        if pending:
            dtype = self.dataset.dtype
            self.write(_objects(pending, dtype) if dtype.kind == "O" else np.array(pending, dtype))

    def write(self, rows: Array) -> None:
        if rows.dtype.kind != "O":
            wide = np.result_type(self.dataset.dtype, rows.dtype)
            if wide != self.dataset.dtype:
                self._widen(wide)
            rows = np.ascontiguousarray(rows, wide)
        if len(rows):
            self.dataset.resize(self.length + len(rows), axis=0)
            self.dataset.write_direct(rows, dest_sel=np.s_[self.length :])
            self.length += len(rows)
            self.checksum = _checksum(rows, self.checksum)

    def _widen(self, dtype: np.dtype[Any]) -> None:
        old = self.dataset
        del self._group[self._name]
        self._create(dtype, old.shape[1:])
        self.dataset.attrs.update(old.attrs)
        for start in range(0, len(old), 64 * old.chunks[0]):
            self.write(old[start : start + 64 * old.chunks[0]])

    def verify(self, file: h5py.File) -> bool:
        """Whether a newly opened file holds what was written."""
        dataset, running = file[self.path], 0
        step = 64 if dataset.dtype.kind == "O" else max(1, _VERIFY_BYTES * len(dataset) // max(1, dataset.nbytes))
        for start in range(0, len(dataset), step):
            running = _checksum(dataset[start : start + step], running)
        return len(dataset) == self.length and running == self.checksum


def _as_numbers(value: Any) -> Array | None:
    if isinstance(value, np.ndarray):
        return value
    if value is None or isinstance(value, str | bytes | dict):
        return None
    try:
        array = np.asarray(value)
    except ValueError:
        return None
    return array if array.dtype.kind in "biufc" else None


class Series:
    """A variable: `block` and `value`, one row for each time that it was produced.

    The `layout` attribute is `numbers` (one shape throughout), `text`, `ragged` (each row flat, with its shape in
    `shape`) or `json` (anything else). When a value does not fit the layout so far, all are written again.
    With `stream`, each value is several rows, and its block number is repeated for each.
    """

    def __init__(self, group: h5py.Group, stream: bool = False) -> None:
        self.group, self._stream = group, stream
        self.columns = {"block": Column(group, "block", np.int64)}
        self._layout: tuple[Any, ...] | None = None
        self._values: list[Any] = []
        self._pieces: list[tuple[int, Array]] = []
        self._pending_bytes = 0

    def add(self, block: int, value: Any) -> None:
        if self._stream and self._is_like_the_rest(value):
            self._pieces.append((block, value))
            self._pending_bytes += value.nbytes
            if len(self._pieces) >= _FLUSH_ROWS or self._pending_bytes >= _FLUSH_BYTES:
                self.flush()
            return
        self._write_pieces()
        rows = value if self._stream and isinstance(value, np.ndarray | list) and np.ndim(value) else [value]
        for row in rows:
            self.columns["block"].add(block)
            self._values.append(row)
        self._pending_bytes += getattr(value, "nbytes", 0)
        if len(self._values) >= _FLUSH_ROWS or self._pending_bytes >= _FLUSH_BYTES:
            self.flush()

    def _is_like_the_rest(self, value: Any) -> bool:
        """Then its rows need not be looked at one by one, which a stream of 30 kHz could not afford."""
        if self._values or not (isinstance(value, np.ndarray) and value.ndim and value.dtype.kind == "f"):
            return False
        return self._layout == ("numbers", value.shape[1:], False)

    def _write_pieces(self) -> None:
        if pieces := self._pieces:
            self._pieces = []
            self.columns["block"].write(np.repeat([block for block, _ in pieces], [len(rows) for _, rows in pieces]))
            self.columns["value"].write(joined([rows for _, rows in pieces]))

    def flush(self) -> None:
        self._write_pieces()
        self.columns["block"].flush()
        values, self._values, self._pending_bytes = self._values, [], 0
        if not values:
            return
        arrays = [_as_numbers(value) for value in values]
        layouts = {self._layout_of(value, array) for value, array in zip(values, arrays, strict=True)}
        layout = self._common(layouts | ({self._layout} if self._layout else set()))
        if layout != self._layout:
            if self._layout:
                values = [*read_values(self.group), *values]
                arrays = [_as_numbers(value) for value in values]
            self._start(layout, arrays)
        self._write(values, arrays)

    @staticmethod
    def _layout_of(value: Any, array: Array | None) -> tuple[Any, ...]:
        if array is None:
            return ("text",) if isinstance(value, str) and "\0" not in value else ("json",)
        return ("numbers", array.shape, array.dtype.kind == "b") if array.size else ("ragged", array.dtype.kind == "c")

    def _common(self, layouts: set[tuple[Any, ...]]) -> tuple[Any, ...]:
        if len(layouts) == 1:
            return next(iter(layouts))
        if not all(layout[0] in ("numbers", "ragged") for layout in layouts):
            return ("json",)
        shapes = {layout[1] if layout[0] == "numbers" else None for layout in layouts}
        return ("numbers", *shapes, False) if len(shapes) == 1 and None not in shapes else ("ragged", False)

    def _start(self, layout: tuple[Any, ...], arrays: list[Any]) -> None:
        for name in ("value", "shape"):
            if self.columns.pop(name, None):
                del self.group[name]
        self._layout = layout
        self.group.attrs["layout"] = layout[0]
        # MATLAB reads HDF5's own booleans as words.
        self.group.attrs["boolean"] = int(layout[0] == "numbers" and layout[2])
        if layout[0] == "numbers":
            dtype = np.result_type(*{array.dtype for array in arrays})
            self.columns["value"] = Column(self.group, "value", np.uint8 if layout[2] else dtype, layout[1])
        elif layout[0] == "ragged":
            self.columns["value"] = Column(self.group, "value", h5py.vlen_dtype(np.float64))
            self.columns["shape"] = Column(self.group, "shape", h5py.vlen_dtype(np.int64))
        else:
            self.columns["value"] = Column(self.group, "value", TEXT)

    def _write(self, values: list[Any], arrays: list[Any]) -> None:
        column, layout = self.columns["value"], self._layout and self._layout[0]
        if layout == "numbers":
            column.write(np.array(arrays))
        elif layout == "ragged":
            column.write(_objects([array.ravel().astype(np.float64) for array in arrays], column.dataset.dtype))
            shapes = self.columns["shape"]
            shapes.write(_objects([np.array(array.shape, np.int64) for array in arrays], shapes.dataset.dtype))
        else:
            column.write(_objects(values if layout == "text" else [to_json(value) for value in values], TEXT))


def read_values(group: h5py.Group, rows: slice = slice(None)) -> Any:
    """Rows of a `Series`: one array if its layout is `numbers`, else a list."""
    if "value" not in group:
        return []
    layout = group.attrs["layout"]
    if layout == "numbers":
        values = group["value"][rows]
        return values.astype(bool) if group.attrs["boolean"] else values
    if layout == "ragged":
        return [flat.reshape(shape) for flat, shape in zip(group["value"][rows], group["shape"][rows], strict=True)]
    texts = list(group["value"].asstr()[rows])
    return texts if layout == "text" else [json.loads(text) for text in texts]
