"""The autoregressive spectrum."""

import math
from typing import Any

import numpy as np

from craniux import Array, CraniuxError, Param, Signal
from craniux.errors import require
from craniux.numerics.burg import Binning, burg
from craniux.numerics.cores import MOST_CORES, usable_cores
from craniux.numerics.sliding_burg import GroupedWindow, SlidingBurg
from craniux.numerics.windows import SlidingWindow

from .windowed import WindowedStage, upper_edge

_MAX_BINS = 4096
_MAX_ORDER = 500
_CHANNELS_A_CORE = 512


class ArSpectrum(WindowedStage):
    """Power density in frequency bins, from Burg's fit to each channel's window without its mean."""

    record = Param(True, "Record the spectrum, under this stage's id.")
    order = Param(15, "Order of the model.", minimum=1, maximum=_MAX_ORDER)
    order_rate: Param[float | None] = Param(
        None, "If given, `order` holds at this rate, and is scaled at another.", unit="Hz", minimum=1, kind=float | None
    )
    bin_width = Param(10.0, "Width of a bin.", unit="Hz", minimum=0.01)
    low = Param(0.0, "Lower edge of the first bin.", unit="Hz", minimum=0)
    high: Param[float | None] = Param(
        None,
        "Upper edge of the last bin; by default 200 Hz, or Nyquist if that is lower.",
        unit="Hz",
        minimum=0,
        kind=float | None,
    )
    method = Param(
        "sliding",
        "`sliding` keeps sums from window to window. `lattice`, also called `compiled`, fits each window afresh. "
        "`spectrum` fits with that library: slow, for offline checks.",
        choices=["sliding", "lattice", "compiled", "spectrum"],
    )
    cores: Param[int | None] = Param(
        None,
        "Cores for `sliding`; by default one for each 512 channels, as far as there are any. No result depends on it.",
        minimum=1,
        maximum=MOST_CORES,
        live=True,
        kind=int | None,
    )

    def new_window(self, length: int, step: int, channels: int) -> Any:
        # A subclass may work on the window itself, which sums that are kept would not notice.
        is_plain = all(
            getattr(type(self), name) is getattr(ArSpectrum, name) for name in ("preflight", "process", "row")
        )
        return (GroupedWindow if self.method == "sliding" and is_plain else SlidingWindow).of(length, step, channels)

    def preflight(self, signal: Signal) -> Signal:
        stepped = self.prepare_window(signal)
        length = self._length
        self._order = max(1, round(self.order * signal.rate / (self.order_rate or signal.rate)))
        if self._order > _MAX_ORDER:
            raise CraniuxError(
                f"At this rate it is {self._order}, over the limit of {_MAX_ORDER}. Lower it, or decimate.", "order"
            )
        if 2 * self._order > length:
            raise CraniuxError(
                f"A window of {length} samples holds an order of at most {length // 2}, not {self._order}. "
                "Lower the order, or lengthen the window.",
                "order",
            )
        high = upper_edge(signal, self.low, self.high)
        self._count = math.floor((high - self.low) / self.bin_width + 1e-9)
        if not 1 <= self._count <= _MAX_BINS:
            raise CraniuxError(
                f"From {self.low:g} to {high:g} Hz there are {max(0, self._count)} bins of {self.bin_width:g} Hz. "
                f"There must be 1 to {_MAX_BINS}.",
                "bin_width",
            )
        self._binning = Binning(signal.rate, self._order, self.low, self.bin_width, self._count)
        self._library = require("spectrum", "reference") if self.method == "spectrum" else None
        self._sliding: SlidingBurg | None = None
        self._usual_cores = min(usable_cores(), max(1, signal.size // _CHANNELS_A_CORE))
        centres = self.low + self.bin_width * (np.arange(self._count) + 0.5)
        return stepped.replace(frequencies=centres, unit=f"{signal.unit}²/Hz")

    def row_shape(self) -> tuple[int, ...]:
        return (self.input_signal.size, self._count)

    def row(self) -> Array:
        if type(self.window) is GroupedWindow:
            # A snapshot brings a window of its own.
            if not self._sliding or self._sliding.window is not self.window:
                self._sliding = SlidingBurg(self.window, self._order, self._binning)
            return self._sliding.power(self.cores or self._usual_cores)
        if self._library:
            return self._binning.power(*self._fit_with_library())
        return self._binning.power(*burg(self.window.ring, self._order, True, self.window.oldest))

    def _fit_with_library(self) -> tuple[Array, Array]:
        assert self._library is not None
        polynomials, variances = (
            np.eye(1, self._order + 1).repeat(len(self.window.ring), 0),
            np.zeros(len(self.window.ring)),
        )
        for channel, samples in enumerate(self.window.ordered()):
            if np.ptp(samples):
                coefficients, variances[channel], _ = self._library.arburg(samples - samples.mean(), self._order)
                polynomials[channel, 1:] = coefficients.real
        return polynomials, variances
