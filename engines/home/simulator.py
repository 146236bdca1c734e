"""A simulated subject with an implant, who follows MOVE and REST prompts."""

import numpy as np

from craniux import Array, Block, Output, Param, Signal

from ..sources.faults import SimulatedSubject
from .cortex import Cortex
from .packets import POWER_RATE, SIGNAL

_REAL_RESPONSE, _REAL_WAXING = 0.5, 0.3


class SimulatedImplant(SimulatedSubject):
    """The telemeter's packets without a serial port: two leads whose beta rhythm weakens while MOVE is shown."""

    depth = Param(0.6, "How much imagined movement weakens the rhythm; 0 for none.", minimum=0, maximum=1, live=True)
    reaction_seconds = Param(0.3, "From a prompt to the subject's response.", unit="s", minimum=0, maximum=5, live=True)
    power = Output("Each lead's power from 4 to 36 Hz.", unit="µV²", axes=["sample", "channel"], rate=POWER_RATE)

    def preflight(self) -> Signal:
        self.cortex = Cortex(waxing=_REAL_WAXING * self.realistic)
        # The first and last sample of each movement that is not over.
        self.movements: list[list[int]] = []
        return self.prepare_faults(SIGNAL)

    def read(self, block: Block) -> Array:
        for marker in block.markers:
            if marker.kind == "stimulus" and marker.label == "MOVE":
                start = marker.sample + round(self.reaction_seconds * block.rate)
                self.movements.append([start, start + marker.duration])
        self.movements = [each for each in self.movements if each[1] > block.sample]
        samples, moving = block.sample + np.arange(block.samples), np.zeros(block.samples, bool)
        for start, end in self.movements:
            moving |= (samples >= start) & (samples < end)
        depth = self.depth * _REAL_RESPONSE if self.realistic else self.depth
        counts, power = self.cortex.record(moving, depth, self.rng, lambda sound: self.with_faults(block, sound))
        if len(power):
            self.power = power
        return counts
