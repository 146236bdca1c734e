"""The newest raw samples that a window has, their spectra, and what is wrong with each channel. No Qt."""

import numpy as np

from craniux import Array

_MOST_VALUES = 3_000_000
_MAINS_HZ = (50, 60)


class RecentSamples:
    """Up to `seconds` of samples x channels. Where views were dropped, the last sample is held, so time stays true."""

    def __init__(self, channels: int, rate: float, seconds: float) -> None:
        self.rate = rate
        self.length = max(8, min(round(seconds * rate), _MOST_VALUES // channels))
        # Twice the length, so that the newest samples are always in one piece and seldom have to move.
        self._store = np.zeros((2 * self.length, channels), np.float32)
        self._stop = self.count = self.end = 0

    def add(self, rows: Array, first: int) -> None:
        gap = first - self.end
        if not 0 <= gap < self.length:
            self.count = 0
        elif gap and self.count:
            self._append(np.broadcast_to(self._store[self._stop - 1].copy(), (gap, rows.shape[1])))
        self._append(rows[-self.length :])
        self.end = first + len(rows)

    def _append(self, rows: Array) -> None:
        if self._stop + len(rows) > len(self._store):
            self._store[: self.count] = self.newest()
            self._stop = self.count
        self._store[self._stop : self._stop + len(rows)] = rows
        self._stop += len(rows)
        self.count = min(self.length, self.count + len(rows))

    def newest(self, count: int | None = None) -> Array:
        return self._store[self._stop - min(self.count, self.count if count is None else count) : self._stop]

    def envelope(self, channels: slice, columns: int) -> tuple[Array, Array]:
        """At most `columns` pairs of extremes: their ages as shares of the length, and points x channels."""
        step = -(-self.length // max(1, columns))
        rows = self.newest()[:, channels]
        # Bins keep to the same samples as they scroll, so that the trace does not shimmer.
        late = self.end % step
        bins = max(0, len(rows) - late) // step
        points = rows[len(rows) - late - bins * step : len(rows) - late] if bins else rows[:0]
        ages = (late + step * np.arange(bins)[::-1]) / self.length
        if step > 1:
            binned = points.reshape(bins, step, rows.shape[1])
            points = np.stack([binned.min(axis=1), binned.max(axis=1)], axis=1).reshape(2 * bins, rows.shape[1])
            ages = np.repeat(ages, 2)
        return ages, points


def power_density(rows: Array, rate: float) -> Array:
    """The Hann periodogram of samples x channels: frequencies x channels, in unit²/Hz, from 0 in steps of rate / n."""
    taper = np.hanning(len(rows))
    spectrum = np.fft.rfft((rows - rows.mean(axis=0, dtype=float)) * taper[:, None], axis=0)
    return np.asarray(2 * (spectrum.real**2 + spectrum.imag**2) / (rate * (taper**2).sum()))


def channel_faults(rows: Array, density: Array, rate: float) -> list[str]:
    """For each channel: `flat`, `saturated`, `mains` or nothing. `density` is of rows as many as these."""
    low, high = rows.min(axis=0), rows.max(axis=0)
    # Clipping holds a signal at its extreme, which a live one only touches.
    held = (rows[1:] == rows[:-1]) & ((rows[1:] == low) | (rows[1:] == high))
    hz = np.fft.rfftfreq(len(rows), 1 / rate)
    mains = np.zeros(rows.shape[1], bool)
    for line in _MAINS_HZ:
        width = max(1.5, 2 * hz[1])
        on, near = abs(hz - line) <= width, (abs(hz - line) > width) & (abs(hz - line) <= 4 * width)
        if on.any() and near.any():
            stands_out = density[on].mean(axis=0) > 10 * density[near].mean(axis=0)
            mains |= stands_out & (density[on].sum(axis=0) > 2 / 3 * density[hz >= 2].sum(axis=0))
    return list(np.select([low == high, held.mean(axis=0) > 0.05, mains], ["flat", "saturated", "mains"], "").tolist())
