"""A simulated subject with two leads over the hand area. The simulator and the emulated telemeter share it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import scipy.signal

from craniux import Array
from craniux.numerics.filters import filter_sections, pink_sections, with_unit_gain

from .packets import MICROVOLTS_PER_COUNT, POWER_RATE, RATE

_BACKGROUND_MICROVOLTS = 20.0
_BETA_MICROVOLTS = np.array([30.0, 22.0])
_EFFORT_SECONDS, _WAXING_SECONDS = 0.1, 3.0


@cache
def _filters() -> tuple[Array, Array, Array]:
    beta, power = (scipy.signal.butter(2, band, "bandpass", fs=RATE, output="sos") for band in ((12, 25), (4, 36)))
    return with_unit_gain(pink_sections(RATE)), with_unit_gain(beta), power


@dataclass
class Cortex:
    """Pink noise, and a rhythm from 12 to 25 Hz that imagined movement weakens by `depth`.

    `waxing` is the SD of the rhythm's log amplitude, and `swell` where that stands now.
    """

    effort: float = 0.0
    waxing: float = 0.0
    swell: float = 0.0
    states: list[Array] = field(default_factory=lambda: [np.zeros((len(each), 2, 2)) for each in _filters()])

    def record(
        self, moving: Array, depth: float, rng: np.random.Generator, spoil: Callable[[Array], Array] | None = None
    ) -> tuple[Array, Array]:
        """For whether the subject means to move at each sample: the counts, and the power of each whole 200 ms."""
        pink, beta, band = _filters()
        keep = np.exp(-1 / (_EFFORT_SECONDS * RATE))
        effort, _ = scipy.signal.lfilter([1 - keep], [1, -keep], moving.astype(float), zi=[keep * self.effort])
        self.effort = float(effort[-1])
        noise = rng.standard_normal((2, len(moving), 2))
        rhythm = filter_sections(beta, noise[1], self.states[1]) * _BETA_MICROVOLTS * (1 - depth * effort[:, None])
        if self.waxing:
            kept = np.exp(-len(moving) / RATE / _WAXING_SECONDS)
            self.swell = float(kept * self.swell + np.sqrt(1 - kept**2) * self.waxing * rng.standard_normal())
            rhythm *= np.exp(self.swell)
        microvolts = _BACKGROUND_MICROVOLTS * filter_sections(pink, noise[0], self.states[0]) + rhythm
        counts = np.round(microvolts / MICROVOLTS_PER_COUNT).astype(np.int16)
        if spoil and (spoilt := spoil(counts)) is not counts:
            counts, microvolts = spoilt, spoilt * MICROVOLTS_PER_COUNT
        squares, step = filter_sections(band, microvolts, self.states[2]) ** 2, round(RATE / POWER_RATE)
        power = squares[: len(squares) // step * step].reshape(-1, step, 2).mean(axis=1)
        return counts, power.astype(np.float32)
