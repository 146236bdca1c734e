"""A source to start from. For an amplifier that sends at its own pace, subclass `craniux.LiveSource`."""

import numpy as np

from craniux import Acquisition, Array, Block, Param, Signal


class Template(Acquisition):
    """A sine wave in noise on every channel."""

    channels = Param(4, "Number of channels.", minimum=1, maximum=8192)
    frequency = Param(10.0, "Frequency of the wave.", unit="Hz", minimum=0, maximum=125, live=True)
    amplitude = Param(20.0, "Height of the wave.", unit="µV", minimum=0, live=True)

    def preflight(self) -> Signal:
        names = tuple(f"ch{number + 1}" for number in range(self.channels))
        return Signal(names, rate=250, block_seconds=0.04, unit="µV")

    def read(self, block: Block) -> Array:
        seconds = (block.sample + np.arange(block.samples)) / block.rate
        wave = self.amplitude * np.sin(2 * np.pi * self.frequency * seconds)
        return self.rng.standard_normal((block.samples, self.channels)) + wave[:, None]
