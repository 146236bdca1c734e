"""Threshold crossings of broadband signals, compiled across channels.

The work is in float32, which doubles the channels that one instruction takes and is exact for 24-bit samples.
"""

import numpy as np

from craniux.engine.block import Array
from craniux.numerics.compiled import compiled, inlined

_LARGEST = 1e15
# Keeps a silent channel's filter out of the subnormal numbers, on which processors are a hundred times slower.
_TRICKLE = np.float32(1e-18)


@inlined
def _filter_row(row: Array, sections: Array, state: Array, filtered: Array) -> None:
    for channel in range(len(filtered)):
        filtered[channel] = min(max(row[channel], -_LARGEST), _LARGEST)
    for section in range(len(sections)):
        b0, b1, b2 = sections[section, 0], sections[section, 1], sections[section, 2]
        a1, a2 = sections[section, 4], sections[section, 5]
        first, second = state[section, 0], state[section, 1]
        for channel in range(len(filtered)):
            given = filtered[channel]
            result = b0 * given + first[channel]
            first[channel] = b1 * given - a1 * result + second[channel]
            second[channel] = b2 * given - a2 * result + _TRICKLE
            filtered[channel] = result


@compiled("void(f8[:, ::1], f4[:, ::1], f4[:, :, ::1], f4[::1], i4, i4[:, ::1], f8[::1])")
def count_crossings(
    samples: Array, sections: Array, state: Array, scales: Array, refractory: int, tally: Array, squares: Array
) -> None:
    """Filter samples x channels, and count each time that filtered x `scales` rises above 1.

    So a scale is one over a signed threshold, or 0 for none. A crossing counts if at least `refractory` samples have
    passed since the last that did. These are updated in place:

    state    the filter's, sections x 2 x channels
    tally    3 x channels: the counts, the samples still to wait, and whether the last sample was beyond
    squares  the sum of the filtered samples' squares, unless it is empty
    """
    filtered = np.empty(samples.shape[1], np.float32)
    counts, waits, was_beyond = tally[0], tally[1], tally[2]
    zero, one = np.int32(0), np.float32(1)
    for sample in range(len(samples)):
        _filter_row(samples[sample], sections, state, filtered)
        for channel in range(len(filtered)):
            beyond = filtered[channel] * scales[channel] > one
            wait = max(np.int32(waits[channel] - 1), zero)
            crossed = beyond & (was_beyond[channel] == zero) & (wait == zero)
            counts[channel] += crossed
            waits[channel] = refractory if crossed else wait
            was_beyond[channel] = beyond
        for channel in range(len(squares)):
            value = np.float64(filtered[channel])
            squares[channel] += value * value


@compiled("b1[::1](i2[:, ::1], i2[::1], i8[::1], i8[::1], i8[::1], i8)")
def plant_spikes(samples: Array, waveform: Array, times: Array, channels: Array, latest: Array, dead: int) -> Array:
    """Add a waveform to samples x channels at each time (in rising order) and channel, and say which were planted.

    One that comes within `dead` samples of the last is not; `dead` is at least the waveform's length. `latest` is each
    channel's last spike, counted from the first sample. It is updated for the next block, which gets the rest.
    """
    length = len(samples)
    for channel in range(len(latest)):
        for sample in range(min(length, latest[channel] + len(waveform))):
            samples[sample, channel] += waveform[sample - latest[channel]]
    planted = np.zeros(len(times), np.bool_)
    for spike in range(len(times)):
        time, channel = times[spike], channels[spike]
        if time - latest[channel] >= dead:
            planted[spike], latest[channel] = True, time
            for sample in range(time, min(length, time + len(waveform))):
                samples[sample, channel] += waveform[sample - time]
    latest -= length
    return planted
