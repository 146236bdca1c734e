"""Normalising against a baseline (Degenhart et al. 2011, equation 2)."""

import numpy as np

from craniux import Array, Block, Model, Param, Signal, Stage, action
from craniux.errors import listing


class ZScore(Stage):
    """(value - mean) / SD of a baseline, for each feature.

    It puts out zeros until there is a baseline, for a channel that is flat or excluded, and for a feature that did
    not vary in the baseline.
    """

    baseline_seconds = Param(180.0, "Length of a baseline.", unit="s", minimum=0.01, maximum=1e6, live=True)
    log = Param(False, "Take the logarithm first, which makes power more nearly normal.")
    baseline = Model("The `mean` and `sd` of each feature.")

    def preflight(self, signal: Signal) -> Signal:
        self.count = -1
        self.mean, self.squares = np.zeros(signal.shape), np.zeros(signal.shape)
        self._positions = {name: position for position, name in enumerate(signal.channels)}
        return signal.replace(unit="z")

    def configure(self) -> None:
        self._mean = self._factor = np.zeros(self.input_signal.shape)
        if self.baseline:
            self._mean = self.baseline["mean"]
            self._factor = 1 / np.where(self.baseline["sd"] > 0, self.baseline["sd"], np.inf)

    @action
    def start_baseline(self) -> None:
        """Measure a new baseline while the subject rests. The old one serves until it has ended."""
        self.count = 0
        self.mean, self.squares = np.zeros_like(self.mean), np.zeros_like(self.squares)
        self.set_progress("start_baseline", 0)

    @action
    def end_baseline(self) -> None:
        """End a baseline early, with what it has so far."""
        if self.count < 2:
            self.fail(
                "start_baseline" if self.count >= 0 else "end_baseline",
                "No baseline has been collected. Start one, and wait.",
            )
        else:
            sd = np.sqrt(self.squares / (self.count - 1))
            self.baseline = {"mean": self.mean, "sd": sd}
            self.configure()
            self.set_progress("start_baseline", 1)
            channels = zip(self.input_signal.channels, sd, strict=True)
            if constant := [name for name, each in channels if not np.any(each)]:
                self.warn(f"These channels did not vary in the baseline, and count as zero: {listing(constant, 16)}.")
        self.count = -1

    def process(self, block: Block) -> Array:
        rows = np.log(np.maximum(block.signal, 1e-30)) if self.log else block.signal
        if self.count < 0 or block.invalid:
            scores = (rows - self._mean) * self._factor
        else:
            scores = np.array([self._score_and_collect(row) for row in rows]).reshape(rows.shape)
        if block.bad_channels:
            scores[:, [self._positions[name] for name in block.bad_channels if name in self._positions]] = 0
        return np.asarray(scores)

    def _score_and_collect(self, row: Array) -> Array:
        score: Array = (row - self._mean) * self._factor
        if self.count >= 0:
            self.count += 1
            deviation = row - self.mean
            self.mean = self.mean + deviation / self.count
            self.squares += deviation * (row - self.mean)
            needed = max(2, round(self.baseline_seconds * self.input_signal.rate))
            self.set_progress("start_baseline", self.count / needed)
            if self.count >= needed:
                self.end_baseline()
        return score
