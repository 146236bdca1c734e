"""The features of the at-home implant decoder (Davis et al. 2022), and its two leads from scalp EEG."""

import numpy as np
import scipy.fft
import scipy.signal

from craniux import Array, Block, CraniuxError, Param, Signal

from ..stages.references import Bipolar
from ..stages.windowed import WindowedStage

POWER_BAND_HZ = (4.0, 36.0)
_FLOOR = 1e-12


class ImplantFeatures(WindowedStage):
    """Each channel's log spectrum, and then each channel's log power from 4 to 36 Hz: 644 values for two channels.

    The powers are the source's own `power` stream if it has one, and else are summed from the spectrum.
    The paper names no window and no method, so the defaults are ours.
    """

    window_seconds = Param(0.8, "Length of the window. A longer one answers later.", unit="s", minimum=0.1, maximum=30)
    points = Param(640, "The window is padded with zeros to this length.", minimum=16, maximum=4096)
    method = Param(
        "hann",
        "A periodogram with one of these tapers, or the mean over three Slepian tapers.",
        choices=["hann", "boxcar", "multitaper"],
    )

    def preflight(self, signal: Signal) -> Signal:
        stepped = self.prepare_window(signal)
        signal.require_frequency(POWER_BAND_HZ[1])
        length = self.window.ring.shape[1]
        if length > self.points:
            raise CraniuxError(f"The window holds {length} samples. Use at least that many points.", "points")
        if self.method == "multitaper":
            tapers = scipy.signal.windows.dpss(length, 2, 3)
        else:
            tapers = scipy.signal.get_window(self.method, length)[None]
        self._tapers = tapers / np.sqrt(signal.rate * (tapers**2).sum(axis=1, keepdims=True))
        frequencies = scipy.fft.rfftfreq(self.points, 1 / signal.rate)
        self._sides = np.where((frequencies == 0) | (frequencies == signal.rate / 2), 1.0, 2.0)
        self._band = ((frequencies >= POWER_BAND_HZ[0]) & (frequencies <= POWER_BAND_HZ[1])) * frequencies[1]
        self.source_power: Array | None = None
        names = [f"{channel} {frequency:g} Hz" for channel in signal.channels for frequency in frequencies]
        self._size = len(names) + signal.size
        return stepped.replace(channels=(*names, *(f"{each} power" for each in signal.channels)), unit="log10")

    def process(self, block: Block) -> Array:
        rows = block.get("power")
        if rows is not None and len(rows) and np.shape(rows)[1:] == self.input_signal.shape:
            self.source_power = np.mean(rows, axis=0, dtype=float)
        return super().process(block)

    def row_shape(self) -> tuple[int, ...]:
        return (self._size,)

    def row(self) -> Array:
        transforms = scipy.fft.rfft(self.window.ordered()[:, None] * self._tapers, self.points)
        density = (transforms.real**2 + transforms.imag**2).mean(axis=1) * self._sides
        power = density @ self._band if self.source_power is None else self.source_power
        return np.asarray(np.log10(np.maximum(np.concatenate([density.ravel(), power]), _FLOOR)))


class ImplantLeads(Bipolar):
    """Bipolar pairs that stand in for an implant's two leads. A signal that has just two channels passes as it is."""

    def preflight(self, signal: Signal) -> Signal:
        return signal if signal.size == 2 else super().preflight(signal)

    def process(self, block: Block) -> Array:
        return block.signal if self.input_signal.size == 2 else super().process(block)
