"""The levels of the source's channels, which are stored with a model so that later signal can be compared with them."""

import zlib
from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from craniux.engine.block import Array

MEASURES = ("level", "hiss", "mains", "nearest")
_READINGS_KEPT = 60


@dataclass
class LevelReading:
    """`values` is `MEASURES` x channels, in µV RMS. It is NaN for a channel that was unusable."""

    channels: list[str]
    values: Array


@dataclass
class TrainedLevels:
    """The median readings before a model was made. Of a role's models, that with the highest `number` is the newest.

    `renewal` is the action that renews the baseline of whichever parts follow these levels.
    """

    channels: list[str]
    values: Array
    number: int = 1
    renewal: str = ""

    @property
    def checksum(self) -> int:
        return zlib.crc32(self.values.tobytes() + self.renewal.encode()) + 1

    def to_settings(self) -> dict[str, Any]:
        return {"channels": self.channels, "values": self.values, "number": self.number}

    @classmethod
    def from_settings(cls, saved: dict[str, Any]) -> "TrainedLevels":
        channels, values = [str(name) for name in saved["channels"]], np.asarray(saved["values"], np.float32)
        if values.shape != (len(MEASURES), len(channels)):
            raise ValueError("the levels do not fit their channels")
        return cls(channels, values, int(saved["number"]))


class LevelHistory:
    """The last minute of readings."""

    def __init__(self) -> None:
        self._readings: deque[LevelReading] = deque(maxlen=_READINGS_KEPT)
        self._median: Array | None = None

    def add(self, reading: LevelReading) -> None:
        if self._readings and self._readings[-1].channels != reading.channels:
            self.clear()
        self._readings.append(reading)
        self._median = None

    def clear(self) -> None:
        self._readings.clear()

    def median(self, number: int) -> TrainedLevels | None:
        """A channel that was unusable in most of the readings has no level."""
        if not self._readings:
            return None
        if self._median is None:
            ordered = np.sort([each.values for each in self._readings], axis=0)
            known = np.isfinite(ordered).sum(axis=0)
            middle = np.take_along_axis(ordered, known[None] // 2, axis=0)[0]
            self._median = np.where(2 * known >= len(ordered), middle, np.nan).astype(np.float32)
        return TrainedLevels(self._readings[-1].channels, self._median, number)
