"""Causal smoothing."""

import numpy as np

from craniux import Array, Block, CraniuxError, Param, Signal, Stage

_MAX_VALUES = 20_000_000


class Smoothing(Stage):
    """The mean of each feature's newest rows, or an exponential average with that time constant."""

    seconds = Param(0.25, "Length of the mean, or the time constant.", unit="s", minimum=0, maximum=600)
    method = Param("mean", "Kind of average.", choices=["mean", "exponential"])

    def preflight(self, signal: Signal) -> Signal:
        rows = self.seconds * signal.rate
        length = max(1, round(rows)) if self.method == "mean" else 1
        if length * signal.size > _MAX_VALUES:
            raise CraniuxError(
                f"The mean would be over the limit of {_MAX_VALUES:,} values. Use the exponential.", "seconds"
            )
        self._weight = -np.expm1(-1 / rows) if rows else 1.0
        self.history, self.seen = np.zeros((length, *signal.shape)), 0
        return signal

    def process(self, block: Block) -> Array:
        smoothed = np.empty(block.signal.shape)
        for position, row in enumerate(block.signal):
            if self.method == "mean":
                self.history[self.seen % len(self.history)] = row
                smoothed[position] = self.history.sum(axis=0) / min(self.seen + 1, len(self.history))
            else:
                self.history[0] += (self._weight if self.seen else 1.0) * (row - self.history[0])
                smoothed[position] = self.history[0]
            self.seen += 1
        return smoothed
