"""Normalising against a baseline (Degenhart et al. 2011, equation 2)."""

import numpy as np

from craniux import Array, Block, Model, Param, Signal, Stage, action
from craniux.engine.verdicts import DETECTION_SECONDS
from craniux.errors import listing
from craniux.numerics.moments import Checkpoints, add_row

# A decoder goes on while no more than this share of the channels is bad.
_SPARE_SHARE = 0.25


class ZScore(Stage):
    """(value - mean) / SD of a baseline, for each feature.

    It puts out zeros until there is a baseline, for a channel that is bad, and for a feature that did not vary in
    the baseline. What a channel gives while it is bad, and in the second before, is left out of the baseline.
    """

    baseline_seconds = Param(180.0, "Length of a baseline.", unit="s", minimum=0.01, maximum=1e6, live=True)
    log = Param(False, "Take the logarithm first, which makes power more nearly normal.")
    limit: Param[float | None] = Param(
        None,
        "Scores are held within this many SD; by default none.",
        unit="SD",
        minimum=1,
        live=True,
        kind=float | None,
    )
    baseline = Model("The `mean` and `sd` of each feature.", renewed_by="start_baseline")

    def preflight(self, signal: Signal) -> Signal:
        self.count = -1
        self.mean, self.squares = np.zeros(signal.shape), np.zeros(signal.shape)
        # For each channel, the rows of `count` that it was left out of.
        self.missed = np.zeros((len(signal.channels), *(1,) * (len(signal.shape) - 1)))
        self.checkpoints = Checkpoints(DETECTION_SECONDS)
        self._positions = {name: position for position, name in enumerate(signal.channels)}
        # Zeros can stand in for a bad electrode only if it is known which channels rest on it.
        electrodes = {name.strip(" .") for name in signal.electrodes}
        traced = all(name.strip(" .") in electrodes or {*name.split("-")} <= electrodes for name in signal.channels)
        return signal.replace(unit="z", spare_electrodes=int(_SPARE_SHARE * len(signal.channels)) * traced)

    def configure(self) -> None:
        self._mean = self._factor = np.zeros(self.input_signal.shape)
        if self.baseline:
            self._mean = self.baseline["mean"]
            self._factor = 1 / np.where(self.baseline["sd"] > 0, self.baseline["sd"], np.inf)

    @action
    def start_baseline(self) -> None:
        """Measure a new baseline while the subject rests. The old one serves until it has ended."""
        self.count, self.checkpoints = 0, Checkpoints(DETECTION_SECONDS)
        self.mean, self.squares, self.missed = (np.zeros_like(each) for each in (self.mean, self.squares, self.missed))
        self.set_progress("start_baseline", 0)

    @action
    def end_baseline(self) -> None:
        """End a baseline early, with what it has so far."""
        counts = self.count - self.missed
        enough = counts >= max(2, self.count / 4)
        if self.count < 2:
            self.fail(
                "start_baseline" if self.count >= 0 else "end_baseline",
                "No baseline has been collected. Start one, and wait.",
            )
        elif not enough.any():
            self.fail("start_baseline", "Every channel was bad for most of the baseline. Mend them, and repeat it.")
        else:
            sd = np.sqrt(self.squares / np.maximum(counts - 1, 1)) * enough
            self.baseline = {"mean": self.mean, "sd": sd}
            self.configure()
            self.set_progress("start_baseline", 1)
            channels = zip(self.input_signal.channels, sd, strict=True)
            if constant := [name for name, each in channels if not np.any(each)]:
                self.warn(
                    "These channels were bad or did not vary in the baseline, and count as zero until the next: "
                    f"{listing(constant, 16)}."
                )
        self.count, self.checkpoints = -1, Checkpoints(DETECTION_SECONDS)

    def process(self, block: Block) -> Array:
        rows = np.log(np.maximum(block.signal, 1e-30)) if self.log else block.signal
        bad = [self._positions[name] for name in block.bad_channels if name in self._positions]
        if self.count < 0 or block.invalid:
            scores = (rows - self._mean) * self._factor
        else:
            wanted = self._leave_out(bad if block.verdicts else [], block.time)
            scores = np.array([self._score_and_collect(row, wanted) for row in rows]).reshape(rows.shape)
        if bad:
            scores[:, bad] = 0
        return np.asarray(scores if self.limit is None else scores.clip(-self.limit, self.limit))

    def _leave_out(self, bad: list[int], time: float) -> Array:
        counts, wanted = self.count - self.missed, np.ones_like(self.missed)
        if bad:
            self.checkpoints.go_back(bad, counts, self.mean, self.squares)
            self.missed, wanted[bad] = self.count - counts, 0
        self.checkpoints.keep(time, counts, self.mean, self.squares)
        return wanted

    def _score_and_collect(self, row: Array, wanted: Array) -> Array:
        score: Array = (row - self._mean) * self._factor
        if self.count >= 0:
            add_row(self.count - self.missed, self.mean, self.squares, row, wanted)
            self.count, self.missed = self.count + 1, self.missed + 1 - wanted
            needed = max(2, round(self.baseline_seconds * self.input_signal.rate))
            self.set_progress("start_baseline", self.count / needed)
            if self.count >= needed:
                self.end_baseline()
        return score
