"""Recursive filters: band-pass and notch."""

import numpy as np

from craniux import Array, Block, CraniuxError, Param, Signal, Stage
from craniux.numerics.filters import filter_sections, notch_sections, steady_state

from .edges import check_edge, pass_band


class IirStage(Stage):
    """A causal filter in second-order sections. A subclass gives `design`."""

    channels: Param[list[str]] = Param(
        [], "The channels to filter; by default all. The others pass unchanged.", kind=list[str]
    )
    start = Param(
        "zero",
        "`steady` starts as if the first level had always been there, so that an offset does not ring.",
        choices=["zero", "steady"],
    )
    start_seconds = Param(
        0.0,
        "With `steady`: that level is the mean of this much signal, which is filtered as if it were constant. "
        "At 0 it is the first sample.",
        unit="s",
        minimum=0,
        maximum=60,
    )

    def design(self, signal: Signal) -> Array:
        """The sections, as SciPy gives them."""
        raise NotImplementedError

    def preflight(self, signal: Signal) -> Signal:
        self._sections = self.design(signal)
        columns = np.arange(signal.size).reshape(signal.shape)
        self._columns = np.unique(columns[signal.pick(self.channels, "channels")] if self.channels else columns)
        self._start_rows = max(1, round(self.start_seconds * signal.rate)) if self.start == "steady" else 0
        self.state = np.zeros((len(self._sections), 2, len(self._columns)))
        self.level, self.averaged = np.zeros(len(self._columns)), 0
        return signal

    def process(self, block: Block) -> Array:
        rows = block.signal.reshape(len(block.signal), self.input_signal.size)
        if not self.channels:
            return self._filter(rows).reshape(block.signal.shape)
        filtered = rows.astype(float)
        filtered[:, self._columns] = self._filter(rows[:, self._columns])
        return filtered.reshape(block.signal.shape)

    def _filter(self, rows: Array) -> Array:
        first = [self._settle(row) for row in rows[: self._start_rows - self.averaged]]
        rest = filter_sections(self._sections, rows[len(first) :], self.state)
        return np.concatenate([*first, rest]) if first else rest

    def _settle(self, row: Array) -> Array:
        self.averaged += 1
        self.level += (row - self.level) / self.averaged
        self.state = steady_state(self._sections, self.level)
        return filter_sections(self._sections, self.level[None], self.state)


class BandPass(IirStage):
    """A causal Butterworth filter. With only `low` it is a high-pass, and with only `high` a low-pass."""

    low: Param[float | None] = Param(
        None, "Lower edge, where half the power passes; by default none.", unit="Hz", minimum=0, kind=float | None
    )
    high: Param[float | None] = Param(
        None,
        "Upper edge, where half the power passes; by default none.",
        unit="Hz",
        minimum=0,
        kind=float | None,
    )
    order = Param(4, "Order of each edge.", minimum=1, maximum=16)

    def design(self, signal: Signal) -> Array:
        # Not at the top: it would add a second to the start of every session with a notch.
        import scipy.signal

        edges, kind = pass_band(signal, self.low, self.high)
        return np.asarray(scipy.signal.butter(self.order, edges, kind, fs=signal.rate, output="sos"))


class Notch(IirStage):
    """Takes out the mains frequency, and its harmonics."""

    frequency = Param(60.0, "The frequency to take out.", unit="Hz", minimum=0.01)
    harmonics = Param(1, "Number of multiples to take out, as far as they are below Nyquist.", minimum=1, maximum=100)
    width = Param(2.0, "Width of each notch, where half the power passes.", unit="Hz", minimum=0.01)

    def design(self, signal: Signal) -> Array:
        check_edge(signal, self.frequency, "frequency")
        if self.width >= self.frequency:
            raise CraniuxError(f"A notch at {self.frequency:g} Hz must be narrower than that.", "width")
        multiples = self.frequency * np.arange(1, self.harmonics + 1)
        return notch_sections(multiples[multiples < signal.rate / 2], self.width, signal.rate)
