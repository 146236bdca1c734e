"""A run's signals side by side, for formats that have one rate."""

from collections.abc import Iterator

import numpy as np

from craniux.engine.block import Array
from craniux.recording.resampling import resampled_streams
from craniux.recording.run import Run

from .streaming import Progress, Rows


class Signals:
    """The main signal in its units, and beside it the further ones at its rate. Their outages are written as 0."""

    def __init__(self, run: Run, progress: Progress) -> None:
        self._run, self._raw, self.streams = run, Rows(run.raw, progress), resampled_streams(run)
        self.names = [*run.channels, *(name for each in self.streams for name in each.names)]
        self.units = [*run.channel_units, *(unit for each in self.streams for unit in each.units)]

    def pieces(self, length: int = 0, counted: bool = True) -> Iterator[tuple[int, Array]]:
        for first, rows in self._raw.pieces(length, counted=counted):
            further = [np.nan_to_num(each.read(self._run.file, first, first + len(rows))) for each in self.streams]
            scaled = np.multiply(rows, self._run.scale, dtype=np.float64)
            yield first, np.hstack([scaled, *further]) if further else scaled
