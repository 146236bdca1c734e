"""The covariance of the channels in each band of a filter bank."""

import numpy as np
import scipy.signal

from craniux import Array, Block, CraniuxError, Param, Signal
from craniux.numerics.filters import filter_sections, steady_state
from craniux.numerics.windows import SlidingWindow

from .windowed import WindowedStage

_MAX_CHANNELS, _MAX_BANDS = 128, 16


class BandCovariance(WindowedStage):
    """The mean product of each pair of channels over the window, after a Butterworth band-pass for each band.

    A row is the upper triangle by bands. `C3*C4` names a pair, `C3` a channel with itself, and a band its centre.
    """

    bands: Param[list[list[float]]] = Param(
        [[8.0, 13.0], [13.0, 30.0]], "The lower and upper edge of each band.", unit="Hz", minimum=0.01
    )
    order = Param(4, "Order of each band-pass.", minimum=1, maximum=8)

    def preflight(self, signal: Signal) -> Signal:
        if not 0 < len(self.bands) <= _MAX_BANDS or any(len(band) != 2 or band[0] >= band[1] for band in self.bands):
            raise CraniuxError(f"Give 1 to {_MAX_BANDS} bands by their edges, as in [[8, 13], [13, 30]].", "bands")
        if max(high for _, high in self.bands) >= signal.rate / 2:
            raise CraniuxError(f"A band must end below the Nyquist frequency, {signal.rate / 2:g} Hz.", "bands")
        names, count = signal.channels, len(signal.channels)
        if count > _MAX_CHANNELS:
            raise CraniuxError(f"{count} channels are over the limit of {_MAX_CHANNELS}. Put a `pick` stage first.")
        stepped = self.prepare_window(signal)
        self.window = SlidingWindow.of(self.window.ring.shape[1], self.window.step, count * len(self.bands))
        self._filters = [
            scipy.signal.butter(self.order, band, "bandpass", fs=signal.rate, output="sos") for band in self.bands
        ]
        self._pairs = np.triu_indices(count)
        self.states: list[Array] = []
        pairs = [
            names[one] if one == other else f"{names[one]}*{names[other]}" for one, other in np.transpose(self._pairs)
        ]
        return stepped.replace(channels=pairs, frequencies=np.mean(self.bands, axis=1), unit=f"{signal.unit}²")

    def process(self, block: Block) -> Array:
        if not len(block.signal):
            return np.empty((0, *self.row_shape()))
        # Starting from the first level keeps an electrode's offset from ringing.
        self.states = self.states or [steady_state(sections, block.signal[0]) for sections in self._filters]
        bank = [
            filter_sections(each, block.signal, state) for each, state in zip(self._filters, self.states, strict=True)
        ]
        return super().process(Block(np.hstack(bank)))

    def row_shape(self) -> tuple[int, ...]:
        return (len(self._pairs[0]), len(self.bands))

    def row(self) -> Array:
        windows = self.window.ring.reshape(len(self.bands), -1, self.window.ring.shape[1])
        products = windows @ windows.transpose(0, 2, 1) / windows.shape[2]
        return np.asarray(products[:, *self._pairs].T)
