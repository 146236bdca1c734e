"""A run read block by block, in bounded memory."""

from collections.abc import Iterator
from typing import Any

from craniux.recording.run import Run, Variable
from craniux.wire import Array

_READ_BYTES = 4 << 20


class Cursor:
    """Hands out the rows of a stream of (block, value), for block numbers that only rise."""

    def __init__(self, rows: Iterator[tuple[int, Any]]) -> None:
        self._rows = rows
        self._next = next(rows, None)

    def take(self, block: int) -> list[Any]:
        found = []
        while self._next and self._next[0] <= block:
            if self._next[0] == block:
                found.append(self._next[1])
            self._next = next(self._rows, None)
        return found


def variable_rows(variable: Variable) -> Iterator[tuple[int, Any]]:
    first = variable[:1]
    step = max(1, min(1024, _READ_BYTES // max(1, getattr(first, "nbytes", 1))))
    for start in range(0, len(variable), step):
        yield from zip(variable.blocks[start : start + step].tolist(), variable[start : start + step], strict=True)


def raw_blocks(run: Run) -> Iterator[tuple[int, int, Array]]:
    """Each block's index, first sample in the session, and raw samples."""
    step = max(1, _READ_BYTES // (run.raw.dtype.itemsize * run.raw.shape[1]))
    held, held_from = run.raw[:0], 0
    for index, start, count in zip(
        *(run.timing[name].tolist() for name in ("block", "sample", "samples")), strict=True
    ):
        if start + count > held_from + len(held):
            held, held_from = run.raw[start : start + max(step, count)], start
        yield index, start + run.attributes["first_sample"], held[start - held_from : start - held_from + count]
