"""Simulated ECoG whose high-gamma band is tuned to direction (Degenhart et al. 2011, section 3.1)."""

import numpy as np

from craniux import Array, Block, Param, Signal
from craniux.numerics.filters import band_sections, filter_sections, pink_sections, with_unit_gain

from .aiming import AimingSource

_GAMMA_HZ = (70.0, 120.0)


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

    def preflight(self) -> Signal:
        signal = Signal(
            tuple(f"ch{number + 1}" for number in range(self.channels)), self.rate, self.block_size / self.rate
        )
        self.prepare_subject(self.channels, signal.block_seconds)
        pink = pink_sections(self.rate)
        band = band_sections(*_GAMMA_HZ, self.rate, 4)
        self._filters = [with_unit_gain(pink), with_unit_gain(np.vstack([pink, band]))]
        self.filter_states = [np.zeros((len(sections), 2, self.channels)) for sections in self._filters]
        return signal

    def read(self, block: Block) -> Array:
        background, gamma = (
            filter_sections(sections, self.rng.standard_normal((block.samples, self.channels)), state)
            for sections, state in zip(self._filters, self.filter_states, strict=True)
        )
        gamma *= self.gamma * (1 + self.depth * self.alignment(block))
        return (self.pink * background + gamma).astype(np.float32)
