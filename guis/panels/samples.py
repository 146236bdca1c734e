"""The newest raw samples that a window has, and their spectra. No Qt."""

import numpy as np

from craniux import Array

_MOST_VALUES = 3_000_000


class RecentSamples:
    """Up to `seconds` of samples x channels. Where views were dropped, the last sample is held, so time stays true."""

    def __init__(self, channels: int, rate: float, seconds: float) -> None:
        self.rate = rate
        self.length = max(8, min(round(seconds * rate), _MOST_VALUES // channels))
        # Twice the length, so that the newest samples are always in one piece and seldom have to move.
        self._store = np.full((2 * self.length, channels), 0, np.float32)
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
