"""Binned threshold crossings of broadband signals."""

import numpy as np
import scipy.signal

from craniux import Array, Block, Model, Output, Param, Signal, Stage, action
from craniux.errors import listing
from craniux.numerics.filters import steady_state
from craniux.numerics.spikes import count_crossings

from .edges import check_edge
from .waveforms import WaveformCatcher

_NO_SQUARES = np.empty(0)
# Less than this share of a channel's level is the filter's rounding, and not signal.
_ROUNDING = 1e-5
_MOST_SHOWN, _SHOWN_EVERY_SECONDS = 8, 0.2


class SpikeCounts(Stage):
    """High-passes each channel, and counts in bins how often it crosses a multiple of its RMS.

    The RMS is measured on the first signal, during which the counts are zero. It then stays until `measure_rms`.
    """

    record = Param(True, "Record the counts, under this stage's id.")
    high_pass = Param(250.0, "Edge of the Butterworth high-pass.", unit="Hz", minimum=1)
    order = Param(2, "Order of the high-pass.", minimum=1, maximum=8)
    threshold = Param(
        -4.5, "In multiples of the RMS. Below 0, falling crossings count.", minimum=-1000, maximum=1000, live=True
    )
    refractory_seconds = Param(
        0.001, "Least time between two crossings that count.", unit="s", minimum=0, maximum=10, live=True
    )
    bin_seconds: Param[float | None] = Param(
        None, "Length of a bin; by default one block.", unit="s", minimum=1e-5, maximum=60, kind=float | None
    )
    rms_seconds = Param(1.0, "Length of a measurement of the RMS.", unit="s", minimum=0.001, maximum=3600, live=True)
    shown_channels: Param[list[str]] = Param(
        [], "Up to 8 channels whose spikes a window draws; by default the first.", kind=list[str], live=True
    )
    waveforms = Output("The newest spikes of those channels, and their thresholds.", plot="spikes", view_only=True)
    noise = Model("The `rms` of each channel after the high-pass.")

    def preflight(self, signal: Signal) -> Signal:
        signal.require_samples()
        check_edge(signal, self.high_pass, "high_pass")
        sections = scipy.signal.butter(self.order, self.high_pass, "highpass", fs=signal.rate, output="sos")
        self._sections = sections.astype(np.float32)
        self._bin = max(1, round(self.bin_seconds * signal.rate)) if self.bin_seconds else signal.block_size
        self.state = np.zeros((len(sections), 2, signal.size), np.float32)
        self.tally = np.zeros((3, signal.size), np.int32)
        self.spoilt: list[str] = []
        self.squares, self.measured, self.remeasuring, self.seen = np.zeros(signal.size), 0, False, 0
        return signal.replace(rate=signal.rate / self._bin, unit="spikes")

    def configure(self) -> None:
        levels = self.threshold * self.noise["rms"] if self.noise else np.zeros(self.input_signal.size)
        self._scales = (1 / np.where(np.abs(levels) > 1e-30, levels, np.inf)).astype(np.float32)
        self._refractory = round(self.refractory_seconds * self.input_signal.rate)
        shown = self.input_signal.pick(self.shown_channels, "shown_channels") or list(range(self.input_signal.size))
        self._levels, self._catcher = (
            levels,
            WaveformCatcher(shown[:_MOST_SHOWN], self._sections, self.input_signal.rate),
        )

    def _show_waveforms(self, block: Block) -> None:
        catcher = self._catcher
        catcher.add(block.signal, self._levels, self._refractory)
        if int(block.time / _SHOWN_EVERY_SECONDS) != int((block.time + block.seconds) / _SHOWN_EVERY_SECONDS):
            shown = {"channels": catcher.channels, "levels": self._levels[catcher.channels], "before": catcher.before}
            self.waveforms = {**shown, "shapes": catcher.shapes.copy()}

    @action
    def measure_rms(self) -> None:
        """Measure each channel's RMS again. The old thresholds serve until it has ended."""
        self.squares, self.measured, self.remeasuring = np.zeros_like(self.squares), 0, True
        self.spoilt = []
        self.set_progress("measure_rms", 0)

    def process(self, block: Block) -> Array:
        samples, bins = np.ascontiguousarray(block.signal, float), []
        if self.watched and len(samples):
            self._show_waveforms(block)
        if len(samples) and not self.seen:
            self.state = steady_state(self._sections.astype(float), samples[0].clip(-1e15, 1e15)).astype(np.float32)
        while len(samples):
            count = min(len(samples), self._bin - self.seen % self._bin)
            if (self.remeasuring or not self.noise) and not block.invalid:
                self.spoilt = sorted({*self.spoilt, *(block.bad_channels if block.verdicts else ())})
                count = self._measure(samples[:count])
            else:
                self._count(samples[:count], _NO_SQUARES)
            samples, self.seen = samples[count:], self.seen + count
            if self.seen % self._bin == 0:
                bins.append(self.tally[0].astype(float))
                self.tally[0] = 0
        return bins[0][None] if len(bins) == 1 else np.reshape(bins, (len(bins), len(self._scales)))

    def _count(self, samples: Array, squares: Array) -> None:
        count_crossings(samples, self._sections, self.state, self._scales, self._refractory, self.tally, squares)

    def _measure(self, samples: Array) -> int:
        """Take as many of the samples as the measurement still needs, and say how many."""
        needed = max(self.measured + 1, round(self.rms_seconds * self.input_signal.rate))
        samples = samples[: needed - self.measured]
        self._count(samples, self.squares)
        self.measured += len(samples)
        self.set_progress("measure_rms", self.measured / needed)
        if self.measured == needed:
            rms = np.sqrt(self.squares / needed)
            flat = rms <= _ROUNDING * np.abs(samples[-1]) + 1e-12
            flat |= np.isin(self.input_signal.channels, self.spoilt)
            self.noise, self.remeasuring = {"rms": np.where(flat, 0.0, rms)}, False
            self.squares, self.measured, self.spoilt = np.zeros_like(rms), 0, []
            self.configure()
            if flat.any():
                names = listing(np.array(self.input_signal.channels)[flat], 16)
                self.warn(
                    f"These channels were flat or bad, and count nothing until the RMS is measured again: {names}."
                )
        return len(samples)
