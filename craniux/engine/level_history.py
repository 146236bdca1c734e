"""The recent levels of the source's channels, from which a new model gets its own."""

from collections import deque

import numpy as np

from craniux.messages.levels import LevelReading, TrainedLevels
from craniux.wire import Array

_READINGS_KEPT = 60


class LevelHistory:
    """The last minute of readings. `measuring` is whether an action was under way in the last block."""

    def __init__(self) -> None:
        self.readings: deque[LevelReading] = deque(maxlen=_READINGS_KEPT)
        self._median: Array | None = None
        self.measuring = False

    def add(self, reading: LevelReading) -> None:
        if self.readings and self.readings[-1].channels != reading.channels:
            self.clear()
        self.readings.append(reading)
        self._median = None

    def clear(self) -> None:
        self.readings.clear()

    def median(self, number: int) -> TrainedLevels | None:
        """A channel that was unusable in most of the readings has no level."""
        if not self.readings:
            return None
        if self._median is None:
            ordered = np.sort([each.values for each in self.readings], axis=0)
            known = np.isfinite(ordered).sum(axis=0)
            middle = np.take_along_axis(ordered, known[None] // 2, axis=0)[0]
            self._median = np.where(2 * known >= len(ordered), middle, np.nan).astype(np.float32)
        return TrainedLevels(self.readings[-1].channels, self._median, number)
