"""Streaming IIR filters, compiled across channels."""

from collections.abc import Sequence

import numpy as np

from craniux.engine.block import Array
from craniux.numerics.compiled import compiled

# So that their states stay in the fastest cache.
_CHANNELS_AT_ONCE = 256


@compiled("void(f8[:, ::1], f8[:, ::1], f8[:, :, ::1])")
def _filter_in_place(sections: Array, samples: Array, state: Array) -> None:
    for start in range(0, samples.shape[1], _CHANNELS_AT_ONCE):
        stop = start + _CHANNELS_AT_ONCE
        for number in range(len(samples)):
            row = samples[number, start:stop]
            for section in range(len(sections)):
                b0, b1, b2, _, a1, a2 = sections[section]
                first, second = state[section, 0, start:stop], state[section, 1, start:stop]
                for channel in range(len(row)):
                    given = row[channel]
                    result = b0 * given + first[channel]
                    first[channel] = b1 * given - a1 * result + second[channel]
                    second[channel] = b2 * given - a2 * result
                    row[channel] = result


def filter_sections(sections: Array, samples: Array, state: Array) -> Array:
    """`scipy.signal.sosfilt` down samples x channels. `state` (sections x 2 x channels) is updated in place."""
    filtered = np.array(samples, np.float64, order="C")
    _filter_in_place(np.ascontiguousarray(sections, np.float64), filtered, state)
    return filtered


def band_sections(low: float, high: float, rate: float, order: int) -> Array:
    """A Butterworth band-pass of even order, up to its gain, as second-order sections."""
    # Importing SciPy's would add a second to every start.
    edges = np.tan(np.pi * np.array([low, high]) / rate)
    centres = np.exp(1j * np.pi * (0.5 + (np.arange(order // 2) + 0.5) / order)) * (edges[1] - edges[0]) / 2
    offsets = np.sqrt(centres**2 - edges.prod())
    analogue = np.concatenate([centres + offsets, centres - offsets])
    return np.array([[1, 0, -1, 1, -2 * pole.real, abs(pole) ** 2] for pole in (1 + analogue) / (1 - analogue)])


def high_pass_sections(edge: float, rate: float, order: int) -> Array:
    """A Butterworth high-pass of even order."""
    warped = np.tan(np.pi * edge / rate)
    dampings = 2 * np.sin(np.pi * (np.arange(order // 2) + 0.5) / order) * warped
    sections = np.array(
        [[1, -2, 1, 1 + each + warped**2, 2 * (warped**2 - 1), 1 - each + warped**2] for each in dampings]
    )
    return np.asarray(sections / sections[:, 3:4])


def notch_sections(frequencies: Sequence[float] | Array, width: float, rate: float) -> Array:
    """A section for each frequency, as `scipy.signal.iirnotch` designs it."""
    gain = 1 / (1 + np.tan(np.pi * width / rate))
    middles = -2 * gain * np.cos(2 * np.pi * np.asarray(frequencies) / rate)
    return np.array([[gain, middle, gain, 1, middle, 2 * gain - 1] for middle in middles]).reshape(-1, 6)


def pink_sections(rate: float, lowest: float = 0.5) -> Array:
    """A filter whose power falls as 1/f above `lowest` Hz: poles and zeros in turn, evenly spread in log frequency."""
    count = 2 * max(1, round(np.log10(rate / 2 / lowest)))
    corners = np.exp(-2 * np.pi / rate * np.geomspace(lowest, rate / 2, 2 * count))
    poles, zeros = corners[0::2].reshape(-1, 2), corners[1::2].reshape(-1, 2)
    return np.array([[*np.poly(zero), *np.poly(pole)] for zero, pole in zip(zeros, poles, strict=True)])


def with_unit_gain(sections: Array) -> Array:
    """The same filter, scaled so that white noise keeps its RMS."""
    impulse = np.zeros((1 << 15, 1))
    impulse[0] = 1
    response = filter_sections(sections, impulse, np.zeros((len(sections), 2, 1)))
    scaled = np.array(sections, np.float64)
    scaled[0, :3] /= np.linalg.norm(response)
    return scaled


def steady_state(sections: Array, level: Array) -> Array:
    """The state (sections x 2 x channels) of a filter whose input has always been `level`, one value a channel."""
    state = np.empty((len(sections), 2, len(level)))
    for section, (b0, b1, b2, _, a1, a2) in enumerate(sections):
        result = level * (b0 + b1 + b2) / (1 + a1 + a2)
        state[section] = result - b0 * level, b2 * level - a2 * result
        level = result
    return state


@compiled("f8[:, ::1](f8[::1], f8[:, ::1])")
def convolve_valid(taps: Array, samples: Array) -> Array:
    """An FIR filter down samples x channels, whose first `len(taps) - 1` rows are the history."""
    filtered = np.zeros((len(samples) - len(taps) + 1, samples.shape[1]))
    for row in range(len(filtered)):
        result = filtered[row]
        for delay in range(len(taps)):
            tap, given = taps[delay], samples[row + len(taps) - 1 - delay]
            for channel in range(len(result)):
                result[channel] += tap * given[channel]
    return filtered
