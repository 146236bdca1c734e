"""Filters and a reference for the eye alone. Nothing here reaches a decoder or a run. No Qt."""

from dataclasses import dataclass

import numpy as np

# It loads `signal` at the first use. That takes a second, and most windows never filter.
import scipy

from craniux import Array

from .samples import RecentSamples

LONGEST_SECONDS = 30.0
AVERAGE = -1
# Wide, so that the notch settles at once and follows a grid that drifts.
_NOTCH_HALF_WIDTH_HZ = 3.0


@dataclass(frozen=True)
class ViewSettings:
    """An edge of 0 is off. `reference` is a channel's place, `AVERAGE`, or None for the signal as it came."""

    high_pass: float = 0.0
    low_pass: float = 0.0
    notches: tuple[float, ...] = ()
    reference: int | None = None
    seconds: float = 5.0


def design(settings: ViewSettings, rate: float) -> Array:
    """Second-order sections. What lies at or above the Nyquist frequency is left out."""
    wanted = [(2, settings.high_pass, "highpass"), (4, settings.low_pass, "lowpass")]
    bands = [(order, edge, kind) for order, edge, kind in wanted if 0 < edge < 0.49 * rate]
    stops = [[hz - _NOTCH_HALF_WIDTH_HZ, hz + _NOTCH_HALF_WIDTH_HZ] for hz in settings.notches]
    sections = [scipy.signal.butter(*each, fs=rate, output="sos") for each in bands]
    sections += [
        scipy.signal.butter(2, each, "bandstop", fs=rate, output="sos") for each in stops if each[1] < rate / 2
    ]
    return np.concatenate([np.empty((0, 6)), *sections])


class FilteredSamples:
    """`raw` is kept longer than is `shown`, so that other settings apply to the past too.

    `comparable` marks the channels that take a reference, and `usable` those that count in their average.
    """

    def __init__(self, channels: int, rate: float, settings: ViewSettings) -> None:
        self.raw = RecentSamples(channels, rate, LONGEST_SECONDS)
        self.comparable, self.usable = np.ones(channels, bool), np.ones(channels, bool)
        self.configure(settings)

    def configure(self, settings: ViewSettings) -> None:
        raw, self.settings = self.raw, settings
        self._sections = design(settings, raw.rate)
        self._state: Array | None = None
        self.shown = RecentSamples(len(self.usable), raw.rate, settings.seconds)
        if rows := min(raw.count, self.shown.length + round(3 * raw.rate)):
            self.shown.add(self._filtered(raw.newest(rows)), raw.end - rows)

    def add(self, rows: Array, first: int) -> None:
        raw, end = self.raw, self.raw.end
        raw.add(rows, first)
        if 0 <= first - end < raw.length and raw.end - end < raw.count:
            # With whatever stands in for dropped views.
            if fresh := raw.end - end:
                self.shown.add(self._filtered(raw.newest(fresh)), end)
        else:
            self.configure(self.settings)

    def _filtered(self, raw: Array) -> Array:
        rows = raw.astype(float)
        if len(self._sections):
            if self._state is None:
                # As if it had always been at this level, or an offset of 30 mV would ring for many seconds.
                self._state = scipy.signal.sosfilt_zi(self._sections)[:, :, None] * rows[
                    : round(self.raw.rate / 10) + 1
                ].mean(axis=0)
            rows, self._state = scipy.signal.sosfilt(self._sections, rows, axis=0, zi=self._state)
        reference, counted = self.settings.reference, self.usable & self.comparable
        if reference == AVERAGE and counted.any():
            rows[:, self.comparable] -= rows[:, counted].mean(axis=1, keepdims=True)
        elif reference is not None and reference != AVERAGE:
            rows[:, self.comparable] -= rows[:, [reference]]
        return rows
