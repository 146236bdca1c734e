"""Running measures of each channel, compiled across channels. They are summed in hops of an eighth of a second."""

import numpy as np

from craniux.engine.block import Array
from craniux.numerics.compiled import compiled, inlined
from craniux.numerics.filters import high_pass_sections, notch_sections

HOP_SECONDS, HOPS = 0.125, 4
SKETCH_LENGTH = 64

# What a hop holds. The first four are summed squares. With the mains taken out, `WIDE` is all above 1 Hz, `LEVEL`
# all above 6 Hz, which leaves out most of a blink, and `HISS` all above 35 Hz, which leaves out the rhythms too.
WIDE, LEVEL, HISS, MAINS, HIGHEST, LOWEST, HELD_HIGH, HELD_LOW = range(8)
# What is kept from sample to sample. `POPPED` is 1 from a pop until someone clears it.
ANCHOR, LAST, UNCHANGED, LAST_CLEAN, SMOOTHED, STEP_POWER, POPPED = range(7)

_LARGEST = 1e12
_POP_TIMES_USUAL_POWER = 100.0
# An amplifier's filters spread a jump over about this long.
_POP_SECONDS = 0.008
# Keeps a flat channel's filters out of the subnormal numbers, on which processors are a hundred times slower.
_TRICKLE = 1e-30
_PASS = np.array([[1.0, 0, 0, 1, 0, 0]])


def design_filters(rate: float) -> Array:
    """Six sections: a high-pass at 1 Hz, the two notches, a high-pass at 6 Hz, and one of two sections at 35 Hz."""
    notches = [notch_sections([hz], 4.0, rate) if hz < 0.49 * rate else _PASS for hz in (50.0, 60.0)]
    passes = [high_pass_sections(hz, rate, order) for hz, order in ((1.0, 2), (6.0, 2), (35.0, 4))]
    return np.vstack([passes[0], *notches, *passes[1:]])


@inlined
def _filter(sections: Array, states: Array, number: int, values: Array) -> None:
    b0, b1, b2 = sections[number, 0], sections[number, 1], sections[number, 2]
    a1, a2 = sections[number, 4], sections[number, 5]
    first, second = states[number, 0], states[number, 1]
    for channel in range(len(values)):
        given = values[channel]
        result = b0 * given + first[channel]
        first[channel] = b1 * given - a1 * result + second[channel]
        second[channel] = b2 * given - a2 * result + _TRICKLE
        values[channel] = result


@inlined
def _add_squares(sums: Array, values: Array) -> None:
    for channel in range(len(values)):
        sums[channel] += values[channel] * values[channel]


@inlined
def _follow_extremes(row: Array, scales: Array, kept: Array, hop: Array, values: Array) -> None:
    """Leaves the row in `values`, in µV from its anchor. The last sample stands in for one that is not finite."""
    anchor, last, unchanged = kept[ANCHOR], kept[LAST], kept[UNCHANGED]
    highest, lowest, held_high, held_low = hop[HIGHEST], hop[LOWEST], hop[HELD_HIGH], hop[HELD_LOW]
    for channel in range(len(row)):
        value = row[channel] * scales[channel]
        value = value if abs(value) < _LARGEST else last[channel]
        same = 1.0 if value == last[channel] else 0.0
        unchanged[channel] = (unchanged[channel] + 1.0) * same
        last[channel], values[channel] = value, value - anchor[channel]
    for channel in range(len(row)):
        value, same = last[channel], min(unchanged[channel], 1.0)
        held = held_high[channel] + (same if value == highest[channel] else 0.0)
        held_high[channel], highest[channel] = 0.0 if value > highest[channel] else held, max(value, highest[channel])
    for channel in range(len(row)):
        value, same = last[channel], min(unchanged[channel], 1.0)
        held = held_low[channel] + (same if value == lowest[channel] else 0.0)
        held_low[channel], lowest[channel] = 0.0 if value < lowest[channel] else held, min(value, lowest[channel])


@inlined
def _follow_steps(values: Array, pop_limits: Array, common: Array, kept: Array, weight: float, pace: float) -> None:
    """A step is from the last sample. A jump is from the mean of the last few ms, which follows at this `pace`."""
    last_clean, smoothed, step_power, popped = kept[LAST_CLEAN], kept[SMOOTHED], kept[STEP_POWER], kept[POPPED]
    in_steps, in_jumps = common[0], common[1]
    shared_step = shared_jump = 0.0
    for channel in range(len(values)):
        shared_step += in_steps[channel] * (values[channel] - last_clean[channel])
        shared_jump += in_jumps[channel] * (values[channel] - smoothed[channel])
    for channel in range(len(values)):
        step, jump = values[channel] - last_clean[channel], values[channel] - smoothed[channel]
        own_step, own_jump = step - shared_step, jump * (1 + in_jumps[channel]) - shared_jump
        largest = max(min(step * step, own_step * own_step), min(jump * jump, own_jump * own_jump))
        least = max(pop_limits[channel] * pop_limits[channel], _POP_TIMES_USUAL_POWER * step_power[channel])
        popped[channel] = 1.0 if largest > least else popped[channel]
        step_power[channel] += weight * (step * step - step_power[channel]) + _TRICKLE
        smoothed[channel] += pace * jump
        last_clean[channel] = values[channel]


@inlined
def _copy(values: Array, to: Array) -> None:
    for channel in range(len(values)):
        to[channel] = values[channel]


@compiled(
    "b1(f8[:, ::1], f8[::1], f8[::1], f8[:, ::1], f8[:, ::1], f8[:, :, ::1], f8[:, ::1], f8[:, ::1], f8[:, :, ::1], "
    "i8, i8, i8)",
    reorder=True,
)
def measure(
    rows: Array,
    scales: Array,
    pop_limits: Array,
    common: Array,
    sections: Array,
    states: Array,
    kept: Array,
    hop: Array,
    sketches: Array,
    seen: int,
    hop_rows: int,
    flat_rows: int,
) -> bool:
    """Add rows x channels to one hop. True if a channel has just popped or gone flat, which must not wait for its end.

    `seen` counts the rows before these. `sketches` keep 64 samples of each channel's last half second, above 6 Hz and
    above 1 Hz, to compare channels by.
    """
    values, with_mains = np.empty(rows.shape[1]), np.empty(rows.shape[1])
    spacing = max(1, HOPS * hop_rows // SKETCH_LENGTH)
    pace = 1 - np.exp(-HOP_SECONDS / hop_rows / _POP_SECONDS)
    for number in range(len(rows)):
        _follow_extremes(rows[number], scales, kept, hop, values)
        _filter(sections, states, 0, values)
        _copy(values, with_mains)
        _filter(sections, states, 1, values)
        _filter(sections, states, 2, values)
        for channel in range(len(values)):
            with_mains[channel] -= values[channel]
        _add_squares(hop[MAINS], with_mains)
        _add_squares(hop[WIDE], values)
        _follow_steps(values, pop_limits, common, kept, 0.5 / hop_rows, pace)
        sketched, place = (seen + number) % spacing == 0, (seen + number) // spacing % SKETCH_LENGTH
        if sketched:
            _copy(values, sketches[1, place])
        _filter(sections, states, 3, values)
        _add_squares(hop[LEVEL], values)
        if sketched:
            _copy(values, sketches[0, place])
        _filter(sections, states, 4, values)
        _filter(sections, states, 5, values)
        _add_squares(hop[HISS], values)
    urgent = False
    for channel in range(len(values)):
        urgent |= (kept[POPPED, channel] > 0) | (flat_rows <= kept[UNCHANGED, channel] < flat_rows + len(rows))
    return urgent
