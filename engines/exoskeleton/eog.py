"""The branch of a chain that carries eye movements."""

import numpy as np
import scipy.signal

from craniux import Array, Block, CraniuxError, Output, Param, Signal, Stage
from craniux.numerics.filters import filter_sections


class Eog(Stage):
    """Takes the eye electrodes out of the signal, and puts out their filtered differences as the variable `eye`.

    The other channels go on to the next stage. The first-order Butterworth band-pass starts from the mean of the
    first samples, as it would otherwise take a minute to settle. It starts again once a bad electrode is back.
    """

    horizontal = Param(
        ["EOGR", "EOGL"], "Electrodes beside the eyes: the first minus the second, or one bipolar channel."
    )
    vertical: Param[list[str]] = Param(
        [], "The same above and below an eye, to tell blinks from looks.", kind=list[str]
    )
    low = Param(0.02, "Lower corner of the band.", unit="Hz", minimum=1e-4)
    high = Param(3.0, "Upper corner of the band.", unit="Hz", minimum=1e-3)
    start_seconds = Param(0.04, "The filter starts from the mean of this time.", unit="s", minimum=0, maximum=10)
    eye = Output("Horizontal, and then any vertical, eye signal.", unit="µV", axes=["sample", "direction"], plot="")

    def preflight(self, signal: Signal) -> Signal:
        signal.require_samples()
        if not self.low < self.high < signal.rate / 2:
            raise CraniuxError(f"It must be above {self.low:g} Hz, and below {signal.rate / 2:g} Hz.", "high")
        self._pairs = [self._find(signal, "horizontal"), *([self._find(signal, "vertical")] if self.vertical else [])]
        taken = {each for pair in self._pairs for each in pair}
        self._electrodes = {signal.channels[each] for each in taken}
        self._others = [each for each in range(signal.size) if each not in taken]
        if not self._others:
            raise CraniuxError("No channel is left for the next stage. The source needs EEG too.", "horizontal")
        self._sections = scipy.signal.butter(1, (self.low, self.high), "bandpass", fs=signal.rate, output="sos")
        self._start_samples = max(1, round(self.start_seconds * signal.rate))
        self._restart()
        return signal.replace(channels=[signal.channels[each] for each in self._others])

    def _find(self, signal: Signal, key: str) -> list[int]:
        positions = signal.pick(getattr(self, key), key)
        if len(positions) not in (1, 2) or len(set(positions)) < len(positions):
            raise CraniuxError("Name two different electrodes, or one bipolar channel.", key)
        return positions

    def _restart(self) -> None:
        self.filter_state = np.zeros((1, 2, len(self._pairs)))
        self.start_sum, self.start_count = np.zeros(len(self._pairs)), 0

    def process(self, block: Block) -> Array:
        rows = block.signal
        eye = np.empty((len(rows), len(self._pairs)))
        for column, (first, *second) in enumerate(self._pairs):
            eye[:, column] = rows[:, first] - rows[:, second[0]] if second else rows[:, first]
        starting = min(len(eye), self._start_samples - self.start_count)
        if starting:
            self.start_sum, self.start_count = self.start_sum + eye[:starting].sum(axis=0), self.start_count + starting
        # To filter the distance from the mean is to start the filter as if the mean had always been there.
        eye -= self.start_sum / self._start_samples
        eye[:starting] = 0.0
        self.eye = filter_sections(self._sections, eye, self.filter_state)
        if lost := sorted(self._electrodes.intersection(block.bad_channels)):
            block.invalid = ""
            block.mark_lost(lost)
            self._restart()
        return rows[:, self._others]
