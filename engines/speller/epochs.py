"""Cuts an epoch after each marker from a stream of blocks."""

import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from craniux import Array, Block, Marker, Signal

LATEST_MARKER_SECONDS = 2.5
_EPOCH_RATE = 60.0
_MOST_WAITING = 10_000


@dataclass
class EpochCutter:
    """Epochs may overlap, and a marker may come long before its samples or up to 2.5 s after its epoch.

    An epoch is channels x `length` points, each the mean of `step` rows, so that its rate is near 60 Hz.
    """

    rate: float
    rows_per_sample: float
    step: int
    length: int
    rows: Array
    end_sample: int = 0
    # How many of the newest rows follow each other with no gap.
    unbroken: int = 0
    waiting: list[Marker] = field(default_factory=list)

    @classmethod
    def of(cls, signal: Signal, seconds: float) -> Self:
        step = max(1, math.floor(signal.rate / _EPOCH_RATE))
        length = round(seconds * signal.rate / step)
        return cls(signal.rate, signal.rate / signal.source_rate, step, length, np.zeros((0, signal.size), np.float32))

    def push(self, block: Block, markers: list[Marker], delay: float) -> list[tuple[Marker, Array | None]]:
        """The epochs that this block completes, `delay` seconds after their markers. None for one that is not whole."""
        kept = self.step * self.length + math.ceil(LATEST_MARKER_SECONDS * self.rate)
        self.rows = np.concatenate([self.rows[-kept:], block.signal], dtype=np.float32)
        if block.invalid in ("gap", "non-finite"):
            self.unbroken = 0
        elif block.sample != self.end_sample or any(marker.kind == "file" for marker in block.markers):
            self.unbroken = len(block.signal)
        else:
            self.unbroken = min(len(self.rows), self.unbroken + len(block.signal))
        self.end_sample = block.sample + block.samples
        due, self.waiting = [*self.waiting, *markers][-_MOST_WAITING:], []
        done = []
        for marker in due:
            rows_back = round((self.end_sample - marker.sample) * self.rows_per_sample - delay * self.rate)
            if rows_back < self.step * self.length:
                self.waiting.append(marker)
            else:
                done.append((marker, self._cut(rows_back)))
        return done

    def window(self, seconds_ago: float = 0.0) -> Array | None:
        """A window like an epoch, which ended then."""
        return self._cut(self.step * self.length + round(seconds_ago * self.rate))

    def _cut(self, rows_back: int) -> Array | None:
        if rows_back > self.unbroken:
            return None
        rows = self.rows[-rows_back:][: self.step * self.length]
        return np.asarray(rows.reshape(self.length, self.step, -1).mean(axis=1, dtype=float).T)
