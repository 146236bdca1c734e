"""Takes out the mains where there is any, and leaves other signal exactly as it is."""

import math

import numpy as np

from craniux import Array, Block, Param, Signal, Stage
from craniux.numerics.compiled import compiled
from craniux.numerics.filters import notch_sections

_MAINS_HZ = (50.0, 60.0)
_NARROW_HZ, _WIDE_HZ, _POWER_SECONDS = 1.0, 16.0, 0.1
# Of the power within 8 Hz of a line, the share within half a hertz. Noise gives 1/16, and seldom more than a quarter.
_ON_SHARE, _OFF_SHARE = 0.55, 0.2
# What each channel keeps for a line: the state of both band-passes, the power out of each, and 1 while it is taken out.
_KEPT = 7


@compiled("void(f8[:, ::1], f8[:, ::1], f8[:, ::1], f8[:, :, ::1], f8)", reorder=True)
def _subtract_lines(samples: Array, narrow: Array, wide: Array, kept: Array, weight: float) -> None:
    """A band-pass is one less its notch, and has only three distinct coefficients."""
    for row in samples:
        for line in range(len(narrow)):
            gain, a1, a2 = 1 - narrow[line, 0], narrow[line, 4], narrow[line, 5]
            wide_gain, wide_a1, wide_a2 = 1 - wide[line, 0], wide[line, 4], wide[line, 5]
            first, second, wide_first, wide_second = kept[line, 0], kept[line, 1], kept[line, 2], kept[line, 3]
            power, wide_power, on = kept[line, 4], kept[line, 5], kept[line, 6]
            for channel in range(len(row)):
                given = row[channel] + 1e-30
                hum, near = gain * given + first[channel], wide_gain * given + wide_first[channel]
                first[channel], second[channel] = second[channel] - a1 * hum, -gain * given - a2 * hum
                wide_first[channel] = wide_second[channel] - wide_a1 * near
                wide_second[channel] = -wide_gain * given - wide_a2 * near
                power[channel] += weight * (hum * hum - power[channel])
                wide_power[channel] += weight * (near * near - wide_power[channel])
                share = _OFF_SHARE if on[channel] else _ON_SHARE
                on[channel] = 1.0 if power[channel] > share * wide_power[channel] else 0.0
                row[channel] -= on[channel] * hum


class MainsFilter(Stage):
    """Notches 50 and 60 Hz and their harmonics, each only on those channels and at those times at which it stands out.

    So it needs no setting for the country, and a decoder that was trained without it still fits.
    """

    harmonics = Param(2, "Number of multiples to watch, as far as they are below Nyquist.", minimum=1, maximum=20)

    def preflight(self, signal: Signal) -> Signal:
        signal.require_samples()
        lines = sorted({hz * (each + 1) for hz in _MAINS_HZ for each in range(self.harmonics)})
        lines = [hz for hz in lines if hz + _WIDE_HZ / 2 < signal.rate / 2]
        self._narrow, self._wide = (notch_sections(lines, width, signal.rate) for width in (_NARROW_HZ, _WIDE_HZ))
        self._weight = -math.expm1(-1 / (_POWER_SECONDS * signal.rate))
        self.kept = np.zeros((len(lines), _KEPT, signal.size))
        self.offset: Array | None = None
        return signal

    def process(self, block: Block) -> Array:
        samples = np.array(block.signal, np.float64, order="C")
        if len(samples) and self.offset is None:
            self.offset = samples[0].copy()
            # As if that level had always been there, so that an electrode's offset does not ring.
            for place, sections in ((0, self._narrow), (2, self._wide)):
                self.kept[:, place : place + 2] = -np.outer(1 - sections[:, 0], self.offset)[:, None]
        _subtract_lines(samples, self._narrow, self._wide, self.kept, self._weight)
        return samples
