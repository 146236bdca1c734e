"""A simulated microelectrode array whose units are tuned to direction."""

import numpy as np

from craniux import Array, Block, CraniuxError, Output, Param, Signal
from craniux.numerics.spikes import plant_spikes

from .aiming import AimingSource

_MICROVOLTS_PER_BIT = 0.25
_WAVEFORM_SECONDS, _DEAD_SECONDS = 0.0012, 0.002
_FIELD_HZ = 8.0
_REAL_RESPONSE = 0.17
_BANK_VALUES, _MAX_BLOCK_VALUES = 1 << 19, 1 << 22


class SimulatedSpikes(AimingSource):
    """Broadband int16 signals: white noise, a slow field potential, and on each channel one unit.

    A unit fires at random, at firing_rate x (1 + depth cos θ), but never within 2 ms of its last spike.
    θ is the angle from its preferred direction to the subject's aim.
    """

    channels = Param(96, "Number of channels.", minimum=1, maximum=16384)
    rate = Param(30_000.0, "Samples a second.", unit="Hz", minimum=10_000, maximum=100_000)
    block_size = Param(600, "Samples in a block.", minimum=1, maximum=100_000)
    firing_rate = Param(20.0, "A unit's rate at rest.", unit="Hz", minimum=0, maximum=250, live=True)
    depth = Param(0.8, "Depth of the tuning; 0 for none.", minimum=0, maximum=1, live=True)
    amplitude = Param(120.0, "Depth of a spike's trough.", unit="µV", minimum=0, maximum=2000, live=True)
    noise = Param(10.0, "RMS of the noise.", unit="µV", minimum=0, maximum=500)
    field = Param(200.0, "Height of an 8 Hz wave on every channel.", unit="µV", minimum=0, maximum=2000, live=True)
    report_spikes = Param(False, "Put out and record each spike that is planted.", live=True)
    spikes = Output("The first sample and the channel of each spike.", axes=["spike", "field"], plot="", send=False)

    def preflight(self) -> Signal:
        values = self.block_size * self.channels
        if values > _MAX_BLOCK_VALUES:
            raise CraniuxError(f"A block would be over the limit of {_MAX_BLOCK_VALUES:,} values.", "block_size")
        names = tuple(f"ch{number + 1}" for number in range(self.channels))
        signal = Signal(names, self.rate, self.block_size / self.rate, scale=(_MICROVOLTS_PER_BIT,))
        self.prepare_subject(self.channels, signal.block_seconds)
        # Fresh noise would take most of a block's time, so each block copies a random stretch of this.
        bank = np.random.default_rng(0).standard_normal(_BANK_VALUES + values, np.float32)
        self._bank = np.rint(bank * (self.noise / _MICROVOLTS_PER_BIT)).astype(np.int16)
        self._dead = round(_DEAD_SECONDS * self.rate)
        self.latest = np.full(self.channels, -self._dead, np.int64)
        return self.prepare_faults(signal)

    def configure(self) -> None:
        super().configure()
        self._depth = self.depth * _REAL_RESPONSE if self.realistic else self.depth
        milliseconds = 1000 * np.arange(round(_WAVEFORM_SECONDS * self.rate)) / self.rate
        shape = 0.35 * np.exp(-(((milliseconds - 0.7) / 0.22) ** 2)) - np.exp(-(((milliseconds - 0.3) / 0.12) ** 2))
        self._waveform = np.rint(shape / -shape.min() * self.amplitude / _MICROVOLTS_PER_BIT).astype(np.int16)

    def read(self, block: Block) -> Array:
        start = int(self.rng.random() * _BANK_VALUES)
        noise = self._bank[start : start + block.samples * self.channels].reshape(block.samples, self.channels)
        phases = np.arange(block.sample, block.sample + block.samples) * (2 * np.pi * _FIELD_HZ / self.rate)
        samples: Array = noise + (np.sin(phases) * (self.field / _MICROVOLTS_PER_BIT)).astype(np.int16)[:, None]
        times, channels = self._draw_spikes(block)
        planted = plant_spikes(samples, self._waveform, times, channels, self.latest, self._dead)
        if self.report_spikes and planted.any():
            self.spikes = np.column_stack([block.sample + times, channels])[planted]
        return self.with_faults(block, samples)

    def _draw_spikes(self, block: Block) -> tuple[Array, Array]:
        """Candidates come at the highest rate, and each is kept by its unit's share of that."""
        peak = 1 + self._depth
        when, where, luck = self.rng.random(
            (3, self.rng.poisson(peak * self.firing_rate * block.seconds * self.channels))
        )
        when.sort()
        channels = (where * self.channels).astype(np.int64)
        kept = luck * peak < 1 + self._depth * self.alignment(block)[channels]
        return (when[kept] * block.samples).astype(np.int64), channels[kept]
