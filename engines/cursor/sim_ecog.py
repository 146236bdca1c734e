"""Simulated ECoG whose high-gamma band is tuned to direction (Degenhart et al. 2011, section 3.1)."""

from contextlib import closing

import numpy as np

from craniux import Array, Block, CraniuxError, Param, Signal
from craniux.numerics.filters import band_sections, filter_sections, pink_sections, with_unit_gain
from craniux.readers.recording import open_recording

from .aiming import AimingSource

_GAMMA_HZ = (70.0, 120.0)
# When realistic, the band's log amplitude varies: the SD of a part that all channels share, and of each channel's own.
_SHARED_WAXING, _OWN_WAXING, _WAXING_SECONDS = 0.8, 0.24, 2.0
_MAX_BACKGROUND_VALUES = 50_000_000


class SimulatedEcog(AimingSource):
    """Simulated ECoG: S = S1 + (1 + depth cos θ) S2.

    S1 is pink noise, S2 is pink noise from 70 to 120 Hz, and θ is the angle from a channel's preferred direction to
    the subject's aim. The paper's equation 1 has no `1 +`; power then follows cos², which cannot tell a direction
    from its opposite.
    """

    channels = Param(32, "Number of channels.", minimum=1, maximum=16384)
    rate = Param(1200.0, "Samples a second.", unit="Hz", minimum=250, maximum=100_000)
    block_size = Param(40, "Samples in a block.", minimum=1, maximum=100_000)
    depth = Param(0.5, "Depth of the tuning; 0 for none.", minimum=0, maximum=1, live=True)
    pink = Param(50.0, "RMS of S1.", unit="µV", minimum=0, maximum=1e6, live=True)
    gamma = Param(20.0, "RMS of S2.", unit="µV", minimum=0, maximum=1e6, live=True)

    background_file = Param(
        "", "A recording to use in place of S1, forward and backward in turn. Set `rate` to its own.", path=True
    )

    def preflight(self) -> Signal:
        signal = Signal(
            tuple(f"ch{number + 1}" for number in range(self.channels)), self.rate, self.block_size / self.rate
        )
        self.prepare_subject(self.channels, signal.block_seconds)
        pink = pink_sections(self.rate)
        band = band_sections(*_GAMMA_HZ, self.rate, 4)
        self._filters = [with_unit_gain(pink), with_unit_gain(np.vstack([pink, band]))]
        self.filter_states = [np.zeros((len(sections), 2, self.channels)) for sections in self._filters]
        self.waxing = np.zeros(self.channels + 1)
        self._background = self._read_background() if self.background_file else None
        return self.prepare_faults(signal)

    def _read_background(self) -> Array:
        try:
            recording = open_recording(self.background_file)
        except CraniuxError as error:
            raise CraniuxError(str(error), "background_file") from error
        with closing(recording):
            if recording.rate != self.rate:
                raise CraniuxError(f"The background has {recording.rate:g} samples a second. Set it to that.", "rate")
            if len(recording.channels) < self.channels:
                raise CraniuxError(f"The background has only {len(recording.channels)} channels.", "channels")
            rows = recording.read(0, min(len(recording), _MAX_BACKGROUND_VALUES // len(recording.channels)))
        return np.asarray((rows * np.array(recording.scale))[:, : self.channels], np.float32)

    def read(self, block: Block) -> Array:
        background, gamma = (
            filter_sections(sections, self.rng.standard_normal((block.samples, self.channels)), state)
            for sections, state in zip(self._filters, self.filter_states, strict=True)
        )
        gamma *= self.gamma * (1 + self.depth * self.alignment(block))
        if self.realistic:
            kept = np.exp(-block.seconds / _WAXING_SECONDS)
            self.waxing = kept * self.waxing + np.sqrt(1 - kept**2) * self.rng.standard_normal(len(self.waxing))
            gamma *= np.exp(_SHARED_WAXING * self.waxing[0] + _OWN_WAXING * self.waxing[1:])
        background *= self.pink
        if self._background is not None:
            # Backward in turn, so that no jump parts its end from its start.
            places = (block.sample + np.arange(block.samples)) % (2 * len(self._background))
            background = self._background[np.minimum(places, 2 * len(self._background) - 1 - places)]
        return self.with_faults(block, (background + gamma).astype(np.float32))
