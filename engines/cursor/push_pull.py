"""One control signal from the difference of two electrodes (Degenhart et al. 2011, equation 4)."""

import math

import numpy as np

from craniux import Block, CraniuxError, Model, Output, Param, Processing, Signal, action
from craniux.numerics.moments import Checkpoints
from craniux.toolkit import verdicts

_PATIENCE_SECONDS = 5.0


class PushPull(Processing):
    """y = a (s1 - s2) - b, where a and b give y zero mean and unit variance over a baseline.

    s1 and s2 are the means of the features of the `push` and `pull` channels. Until there is a baseline, y is zero.
    """

    push: Param[list[str]] = Param([], "The channels that raise y; by default the first.", kind=list[str])
    pull: Param[list[str]] = Param(
        [], "The channels that lower y. If neither list is given, the second.", kind=list[str]
    )
    baseline_seconds = Param(180.0, "Length of a baseline.", unit="s", minimum=0.01, maximum=1e6, live=True)
    gain = Param(1.0, "Multiplies the control signal.", minimum=-1e9, maximum=1e9, live=True)
    difference = Output("s1 - s2, in the unit of the features.", send=False)
    scaling = Model("`a` and `b`, and the `channels` that they were measured on.", renewed_by="start_baseline")

    def preflight(self, signal: Signal) -> Signal:
        self._push, self._pull = signal.pick(self.push, "push") or [0], signal.pick(self.pull, "pull")
        if not self.push and not self.pull and len(signal.channels) > 1:
            self._pull = [1]
        if set(self._push) & set(self._pull):
            raise CraniuxError("A channel cannot both push and pull. Name different ones.", "pull")
        self._names = [[signal.channels[each] for each in side] for side in (self._push, self._pull)]
        self.count, self.mean, self.squares = -1, 0.0, 0.0
        self.checkpoints, self.lost_seconds = Checkpoints(verdicts.DETECTION_SECONDS), 0.0
        return signal.control("y", unit="z")

    def configure(self) -> None:
        # A baseline of other electrodes says nothing about these.
        self._scaling = self.scaling if self.scaling and self.scaling["channels"] == self._names else None

    def needed_electrodes(self) -> list[str]:
        names = [name for side in self._names for name in side]
        return names if set(names) <= set(self.input_signal.electrodes) else [*self.input_signal.electrodes]

    @action
    def start_baseline(self) -> None:
        """Measure a and b while the subject rests. The old ones serve until it has ended."""
        self.count, self.mean, self.squares = 0, 0.0, 0.0
        self.checkpoints, self.lost_seconds = Checkpoints(verdicts.DETECTION_SECONDS), 0.0
        self.set_progress("start_baseline", 0)

    def process(self, block: Block) -> None:
        # With one side gone, the difference would be a large and steady command.
        if lost := [name for side in self._names for name in side if name in block.bad_channels]:
            block.invalid, self.control = "", [0.0]
            block.mark_lost(lost[:1])
            if self.count >= 0:
                self._interrupt_baseline(lost[0], block)
        elif len(block.signal):
            row = block.signal[-1]
            self.difference = float(row[self._push].mean() - (row[self._pull].mean() if self._pull else 0.0))
            scaling = self._scaling or {"a": 0.0, "b": 0.0}
            self.control = [self.gain * (scaling["a"] * self.difference - scaling["b"])]
            if self.count >= 0 and not block.invalid:
                self.lost_seconds = 0.0
                self.checkpoints.keep(block.time, np.array([self.count, self.mean, self.squares]))
                self._collect(self.difference)

    def _interrupt_baseline(self, channel: str, block: Block) -> None:
        sums = np.array([self.count, self.mean, self.squares])
        self.checkpoints.go_back(slice(None), sums)
        self.count, self.mean, self.squares = int(sums[0]), float(sums[1]), float(sums[2])
        self.lost_seconds += block.seconds
        if self.lost_seconds >= _PATIENCE_SECONDS:
            self.count, cause = -1, block.verdicts.get(channel, f"bad or {verdicts.EXCLUDED}")
            self.fail("start_baseline", f"{channel} is {cause}. Mend it, or choose another channel.")

    def _collect(self, value: float) -> None:
        self.count += 1
        deviation = value - self.mean
        self.mean += deviation / self.count
        self.squares += deviation * (value - self.mean)
        rate = min(self.input_signal.rate, 1 / self.input_signal.block_seconds)
        needed = max(2, round(self.baseline_seconds * rate))
        self.set_progress("start_baseline", self.count / needed)
        if self.count >= needed:
            sd, self.count = math.sqrt(self.squares / (self.count - 1)), -1
            if sd > 0:
                self.scaling = {"a": 1 / sd, "b": self.mean / sd, "channels": self._names}
                self.configure()
            else:
                self.fail("start_baseline", "The difference did not vary in the baseline. Check the two channels.")
