"""Rows of equal size in a binary file, read when they are asked for."""

from typing import IO, Any

import numpy as np

from craniux.engine.block import Array
from craniux.errors import CraniuxError


class StoredRows:
    """`count` items of `dtype` from byte `offset` on. Unlike a memory map, it leaves nothing in the process."""

    def __init__(self, file: IO[bytes], dtype: np.dtype[Any], count: int, offset: int = 0) -> None:
        self._file, self._dtype, self._count, self._offset = file, dtype, count, offset

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, rows: slice) -> Array:
        start, stop, _ = rows.indices(self._count)
        size = max(0, stop - start) * self._dtype.itemsize
        self._file.seek(self._offset + start * self._dtype.itemsize)
        content = self._file.read(size)
        if len(content) < size:
            raise CraniuxError(f"{self._file.name} became shorter while it was read. Play a copy that nothing changes.")
        return np.frombuffer(content, self._dtype)

    def close(self) -> None:
        self._file.close()
