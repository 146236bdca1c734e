"""Band power and spectra by Fourier transform."""

import math

import numpy as np
import scipy.signal
from numpy.lib.stride_tricks import sliding_window_view

from craniux import Array, CraniuxError, Param, Signal
from craniux.numerics.spectra import band_weights, tapered_density

from .windowed import WindowedStage, upper_edge

_TAPERS = ["hann", "hamming", "boxcar"]
_MAX_VALUES = 10_000_000


class FourierStage(WindowedStage):
    """In its preflight, a subclass calls `prepare_tapers` and sets `_weights` (frequencies x outputs)."""

    log = Param(False, "Put out the logarithm to base 10.")

    _weights: Array

    def prepare_tapers(self, tapers: Array, hop: int = 1) -> None:
        """`tapers` is tapers x samples. If they are shorter than the window, a segment starts every `hop` samples."""
        channels, length = self.window.ring.shape
        self._tapers, self._hop = tapers, hop
        self.check_size(channels * tapers.size * ((length - tapers.shape[1]) // hop + 1))

    def check_size(self, values: int) -> None:
        if values > _MAX_VALUES:
            raise CraniuxError(
                f"A spectrum would need over the limit of {_MAX_VALUES:,} values. Shorten the window.", "window_seconds"
            )

    def samples_in_window(self) -> int:
        length = int(self.window.ring.shape[1])
        if length < 4:
            raise CraniuxError(f"The window holds {length} samples, and needs 4. Lengthen it.", "window_seconds")
        return length

    def weigh(self, bands: Array) -> Array:
        length = self._tapers.shape[1]
        self.check_size(length // 2 * len(bands))
        return band_weights(length, self.input_signal.rate, bands)

    def row_shape(self) -> tuple[int, ...]:
        return (len(self.window.ring), self._weights.shape[1])

    def row(self) -> Array:
        window, length = self.window.ordered(), self._tapers.shape[1]
        # Where the segments do not fill the window, the oldest samples are the ones left out.
        first = (window.shape[1] - length) % self._hop
        segments = sliding_window_view(window, length, axis=1)[:, first :: self._hop]
        power = tapered_density(segments, self._tapers, self.input_signal.rate) @ self._weights
        return np.asarray(np.log10(np.maximum(power, 1e-30)) if self.log else power)


class BandPower(FourierStage):
    """The power in each band, from the periodogram of each channel's window. A band is named by its centre."""

    record = Param(True, "Record the power, under this stage's id.")
    bands: Param[list[list[float]]] = Param(
        [[8.0, 12.0], [13.0, 30.0]], "The lower and upper edge of each band.", unit="Hz", minimum=0
    )
    taper = Param("hann", "Shape of the window.", choices=_TAPERS)

    def preflight(self, signal: Signal) -> Signal:
        stepped = self.prepare_window(signal)
        if not self.bands or any(len(band) != 2 or band[0] >= band[1] for band in self.bands):
            raise CraniuxError("Give each band as its lower and upper edge, as in [[8, 12], [13, 30]].", "bands")
        bands = np.array(self.bands)
        signal.require_frequency(bands.max(), "bands")
        self.prepare_tapers(scipy.signal.get_window(self.taper, self.samples_in_window())[None])
        self._weights = self.weigh(bands)
        return stepped.replace(frequencies=bands.mean(axis=1), unit=f"{'log10 ' * self.log}{signal.unit}²")


class DensityStage(FourierStage):
    """Power density, at the transform's own frequencies or in bins."""

    record = Param(True, "Record the spectrum, under this stage's id.")
    low = Param(0.0, "Lowest frequency, or the lower edge of the first bin.", unit="Hz", minimum=0)
    high: Param[float | None] = Param(
        None,
        "Highest frequency, or the upper edge of the last bin; by default 200 Hz, or Nyquist if that is lower.",
        unit="Hz",
        minimum=0,
        kind=float | None,
    )
    bin_width: Param[float | None] = Param(
        None, "Average over bins of this width; by default no bins.", unit="Hz", minimum=0.01, kind=float | None
    )

    def prepare_frequencies(self, stepped: Signal) -> Signal:
        signal, length = self.input_signal, self._tapers.shape[1]
        high = upper_edge(signal, self.low, self.high)
        if self.bin_width:
            lower = self.low + self.bin_width * np.arange(math.floor((high - self.low) / self.bin_width + 1e-9))
            frequencies = lower + self.bin_width / 2
            self._weights = self.weigh(np.column_stack([lower, lower + self.bin_width])) / self.bin_width
        else:
            grid = np.arange(length // 2 + 1) * signal.rate / length
            frequencies = grid[(grid >= self.low - 1e-9) & (grid <= high + 1e-9)]
            self.check_size(len(grid) * len(frequencies))
            self._weights = (grid[:, None] == frequencies).astype(float)
        if not len(frequencies):
            raise CraniuxError(f"From {self.low:g} to {high:g} Hz there is no frequency or bin. Widen that.", "high")
        return stepped.replace(frequencies=frequencies, unit=f"{'log10 ' * self.log}{signal.unit}²/Hz")


class Welch(DensityStage):
    """Power density by Welch's method: the mean periodogram of overlapping segments of each channel's window."""

    segment_seconds: Param[float | None] = Param(
        None, "Length of a segment; by default half the window.", unit="s", minimum=0, maximum=600, kind=float | None
    )
    overlap = Param(0.5, "Share of a segment that the next one repeats.", minimum=0, maximum=0.95)
    taper = Param("hann", "Shape of a segment's window.", choices=_TAPERS)

    def preflight(self, signal: Signal) -> Signal:
        stepped = self.prepare_window(signal)
        most = self.samples_in_window()
        length = round(self.segment_seconds * signal.rate) if self.segment_seconds else most // 2
        if not 2 <= length <= most:
            raise CraniuxError(
                f"A segment has {length} samples, and must have from 2 to the window's {most}.", "segment_seconds"
            )
        self.prepare_tapers(scipy.signal.get_window(self.taper, length)[None], length - int(self.overlap * length))
        return self.prepare_frequencies(stepped)


class Multitaper(DensityStage):
    """Power density by Thomson's method: the mean periodogram of each channel's window under Slepian tapers."""

    time_bandwidth = Param(
        2.5, "NW. Power is smoothed over this / window_seconds Hz to each side.", minimum=1, maximum=100
    )
    tapers: Param[int | None] = Param(
        None, "Number of tapers; by default 2 NW - 1.", minimum=1, maximum=200, kind=int | None
    )

    def preflight(self, signal: Signal) -> Signal:
        stepped = self.prepare_window(signal)
        length, count = self.samples_in_window(), self.tapers or int(2 * self.time_bandwidth) - 1
        if 2 * self.time_bandwidth >= length:
            raise CraniuxError(f"It must be below {length / 2:g}, half the window's samples.", "time_bandwidth")
        if count > 2 * self.time_bandwidth:
            raise CraniuxError(f"More than 2 NW = {2 * self.time_bandwidth:g} tapers leak. Use fewer.", "tapers")
        self.check_size(length * count)
        self.prepare_tapers(scipy.signal.windows.dpss(length, self.time_bandwidth, count))
        return self.prepare_frequencies(stepped)
