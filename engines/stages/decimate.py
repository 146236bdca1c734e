"""A lower sampling rate."""

import numpy as np
import scipy.signal

from craniux import Array, Block, CraniuxError, Param, Signal, Stage
from craniux.numerics.filters import filter_sections, steady_state


class Decimate(Stage):
    """Keeps the first sample and every `factor`-th after it, behind a causal low-pass.

    The low-pass is a Chebyshev filter of order 8, flat to 80% of the new Nyquist frequency. It starts from the steady
    state of the first sample.
    """

    factor = Param(2, "The rate is divided by this.", minimum=1, maximum=1000)
    rate: Param[float | None] = Param(
        None,
        "In place of `factor`: the lowest rate that will do. The largest factor that keeps it is taken.",
        unit="Hz",
        minimum=0.01,
        kind=float | None,
    )
    anti_alias = Param(True, "Low-pass first. Turn it off only if an earlier stage has done that.")

    def preflight(self, signal: Signal) -> Signal:
        self._factor = max(1, int(signal.rate / self.rate + 1e-9)) if self.rate else self.factor
        if self._factor > 1000:
            raise CraniuxError("One stage divides the rate by at most 1000. Use two.", "rate")
        self._sections = np.empty((0, 6))
        if self.anti_alias and self._factor > 1:
            self._sections = scipy.signal.cheby1(8, 0.05, 0.8 / self._factor, output="sos")
        self.state, self.seen = np.zeros((len(self._sections), 2, signal.size)), 0
        return signal.replace(rate=signal.rate / self._factor)

    def process(self, block: Block) -> Array:
        rows = block.signal.reshape(len(block.signal), self.input_signal.size)
        if len(rows) and not self.seen:
            self.state = steady_state(self._sections, rows[0])
        filtered = filter_sections(self._sections, rows, self.state).reshape(block.signal.shape)
        first = -self.seen % self._factor
        self.seen += len(rows)
        return filtered[first :: self._factor]
