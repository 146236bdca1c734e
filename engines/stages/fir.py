"""A filter with a finite impulse response."""

import numpy as np
import scipy.signal

from craniux import Array, Block, CraniuxError, Param, Signal, Stage
from craniux.numerics.filters import convolve_valid

from .edges import pass_band

_MAX_TAPS = 16385
_MAX_VALUES = 10_000_000


class Fir(Stage):
    """A causal FIR filter, designed with a Hamming window or given by its coefficients.

    With linear phase, every frequency is delayed by half the length. Minimum phase has the same gain and less delay.
    """

    low: Param[float | None] = Param(
        None, "Lower edge, where the gain is a half; by default none.", unit="Hz", minimum=0, kind=float | None
    )
    high: Param[float | None] = Param(
        None, "Upper edge, where the gain is a half; by default none.", unit="Hz", minimum=0, kind=float | None
    )
    taps = Param(101, "Length of the filter. An edge is about 3.3 x rate / taps wide.", minimum=3, maximum=_MAX_TAPS)
    phase = Param("linear", "Kind of phase.", choices=["linear", "minimum"])
    coefficients: Param[list[float]] = Param(
        [], "An impulse response of your own, in place of the design.", kind=list[float]
    )

    def preflight(self, signal: Signal) -> Signal:
        self._taps = np.array(self.coefficients or self._design(signal), float)
        if len(self._taps) * signal.size > _MAX_VALUES:
            raise CraniuxError(f"The filter would hold over the limit of {_MAX_VALUES:,} values. Shorten it.", "taps")
        self.history = np.zeros((len(self._taps) - 1, signal.size))
        return signal

    def _design(self, signal: Signal) -> list[float]:
        edges, kind = pass_band(signal, self.low, self.high)
        if kind == "highpass" and self.taps % 2 == 0:
            raise CraniuxError(f"A high-pass needs an odd number of taps, such as {self.taps + 1}.", "taps")
        taps = scipy.signal.firwin(self.taps, edges, pass_zero=kind, fs=signal.rate)
        if self.phase == "minimum":
            # The method takes the root of the gain, so it is given the filter twice over.
            taps = scipy.signal.minimum_phase(np.convolve(taps, taps), n_fft=1 << (64 * self.taps).bit_length())
        return list(taps)

    def process(self, block: Block) -> Array:
        rows = block.signal.reshape(len(block.signal), self.input_signal.size)
        samples = np.ascontiguousarray(np.concatenate([self.history, rows]))
        self.history = samples[len(rows) :]
        return convolve_valid(self._taps, samples).reshape(block.signal.shape)
