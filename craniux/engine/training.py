"""What background training needs: a bounded store of examples, and a way to report progress."""

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from craniux.engine.block import Array

_CHUNK_BYTES = 256 * 1024
_MAX_BYTES = 96 * 1024 * 1024

progress_listener: ContextVar[Callable[[float], None] | None] = ContextVar("progress_listener", default=None)


def report_progress(fraction: float) -> None:
    """From a background function: move its action's progress bar."""
    if listener := progress_listener.get():
        listener(fraction)


@dataclass
class Examples:
    """The newest `most` examples (and at most 96 MB of them), each a few named values of fixed shape.

    Adding one never copies the others, and neither does passing the store to `background`, so neither delays
    a block. Examples are part of a run's snapshots, but do not outlive a crash of their process.
    """

    most: int = 100_000
    chunks: list[dict[str, Array]] = field(default_factory=list)
    free_rows: int = 0
    chunk_rows: int = 0

    def add(self, **values: ArrayLike) -> None:
        if not self.free_rows:
            self._start_chunk({name: np.asarray(value) for name, value in values.items()})
        for name, column in self.chunks[-1].items():
            column[-self.free_rows] = values[name]
        self.free_rows -= 1

    def _start_chunk(self, example: dict[str, Array]) -> None:
        if self.chunks:
            for column in self.chunks[-1].values():
                column.flags.writeable = False
        example_bytes = max(8, sum(value.nbytes for value in example.values()))
        self.chunk_rows = self.free_rows = max(1, min(256, _CHUNK_BYTES // example_bytes))
        self.most = min(self.most, max(1, _MAX_BYTES // example_bytes))
        while (len(self.chunks) - 1) * self.chunk_rows >= self.most:
            del self.chunks[0]
        self.chunks.append(
            {
                # A first value of 0 must not make a column that rounds later ones.
                name: np.zeros((self.chunk_rows, *value.shape), value.dtype if value.dtype.kind in "fc" else float)
                for name, value in example.items()
            }
        )

    def __len__(self) -> int:
        return min(self.most, len(self.chunks) * self.chunk_rows - self.free_rows)

    def __getitem__(self, name: str) -> Array:
        """One value of all examples, oldest first. This copies them: call it in the background function."""
        if not self.chunks:
            return np.empty(0)
        rows = np.concatenate([chunk[name] for chunk in self.chunks])
        end = len(rows) - self.free_rows
        return rows[end - len(self) : end]

    def clear(self) -> None:
        self.chunks, self.free_rows = [], 0
