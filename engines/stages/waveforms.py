"""The newest spikes' shapes on a few channels, for a window. Nothing that is recorded rests on them."""

import numpy as np
import scipy.signal

from craniux import Array

_BEFORE_SECONDS, _AFTER_SECONDS = 0.0005, 0.0012
_KEPT = 24


class WaveformCatcher:
    """It filters these `channels` again, since the counting kernel keeps no filtered sample."""

    def __init__(self, channels: list[int], sections: Array, rate: float) -> None:
        self.channels, self._sections = channels, sections.astype(float)
        self.before, self._after = max(1, round(_BEFORE_SECONDS * rate)), max(2, round(_AFTER_SECONDS * rate))
        self._state: Array | None = None
        self._tail = np.zeros((0, len(channels)))
        self._last = np.full(len(channels), -(10**9))
        # Channels x spikes x samples, the newest last; NaN where there is none yet.
        self.shapes = np.full((len(channels), _KEPT, self.before + self._after), np.nan, np.float32)

    def add(self, samples: Array, levels: Array, refractory: int) -> None:
        """`levels` are the signed thresholds of all channels; 0 for none."""
        chosen = samples[:, self.channels]
        if self._state is None:
            self._state = scipy.signal.sosfilt_zi(self._sections)[:, :, None] * chosen[0]
        filtered, self._state = scipy.signal.sosfilt(self._sections, chosen, axis=0, zi=self._state)
        rows = np.concatenate([self._tail, filtered])
        levels = levels[self.channels]
        beyond = rows * np.sign(levels) > np.abs(levels)
        for sample, place in zip(*np.nonzero(beyond[1:] & ~beyond[:-1]), strict=True):
            onset = sample + 1
            if self.before <= onset <= len(rows) - self._after and onset - self._last[place] >= max(1, refractory):
                self._last[place] = onset
                self.shapes[place, :-1] = self.shapes[place, 1:]
                self.shapes[place, -1] = rows[onset - self.before : onset + self._after, place].clip(-1e30, 1e30)
        self._tail = rows[-(self.before + self._after - 1) :]
        self._last -= len(rows) - len(self._tail)
