"""A stream of a run at the samples of the main signal, for formats that have one rate."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.signal

from craniux.engine.block import Array
from craniux.signals import VOLTS

# Between rows that are so many of their steps apart, there is a hole.
_HOLE_STEPS = 3


@dataclass
class ResampledStream:
    """`samples` has each row's place among the main ones, and `step` their usual distance. Voltages become volts."""

    path: str
    names: list[str]
    units: list[str]
    samples: Array
    step: float

    @classmethod
    def of(cls, name: str, variable: Any, main_rate: float) -> "ResampledStream":
        count, described = math.prod(np.shape(variable[:1])[1:]), variable.attributes
        channels = described.get("channel_names") or [str(number + 1) for number in range(count)]
        names = [f"{name} {channel}" for channel in channels]
        units = described.get("channel_units") or [variable.unit] * count
        return cls(variable.group.name, names, units, variable.times * main_rate, main_rate / described["rate"])

    def read(self, file: Any, start: int, stop: int) -> Array:
        """A faster stream is low-passed first, without a delay."""
        taps = (
            scipy.signal.firwin(2 * math.ceil(10 / self.step) + 1, 0.9 * self.step) if self.step < 0.95 else np.ones(1)
        )
        first, last = np.searchsorted(self.samples, [start, stop])
        wanted = slice(max(0, first - len(taps)), last + len(taps))
        at, rows = self.samples[wanted], file[self.path]["value"][wanted].astype(float)
        rows = scipy.ndimage.convolve1d(rows.reshape(len(at), -1), taps, axis=0, mode="nearest")
        samples = np.arange(start, stop)
        values = np.column_stack([np.interp(samples, at, column) for column in rows.T])
        edges = np.r_[-np.inf, at, np.inf]
        after = np.searchsorted(edges, samples)
        nearest = np.minimum(samples - edges[after - 1], edges[after] - samples)
        values[(edges[after] - edges[after - 1] > _HOLE_STEPS * self.step) & (nearest > self.step)] = np.nan
        return np.asarray(values * [VOLTS.get(unit, 1.0) for unit in self.units])
