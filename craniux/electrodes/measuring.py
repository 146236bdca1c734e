"""Running measures of each channel, compiled across channels. They are summed in hops of an eighth of a second."""

import math

import numpy as np

from craniux.engine.block import Array
from craniux.numerics.compiled import compiled, inlined
from craniux.numerics.filters import high_pass_sections, notch_sections
from craniux.numerics.lanes import (
    WIDTH,
    Lanes,
    any_of,
    claim,
    get_row,
    load,
    multiply_add,
    prefetch,
    put_row,
    rows_of_lanes,
    spread,
    store,
    where,
)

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
_CHANNELS_AT_ONCE = 128
_GONE_FLAT, _MAY_HAVE_POPPED = 1, 2
_PASS = np.array([[1.0, 0, 0, 1, 0, 0]])


def design_filters(rate: float) -> Array:
    """Six sections: a high-pass at 1 Hz, the two notches, a high-pass at 6 Hz, and one of two sections at 35 Hz."""
    notches = [notch_sections([hz], 4.0, rate) if hz < 0.49 * rate else _PASS for hz in (50.0, 60.0)]
    passes = [high_pass_sections(hz, rate, order) for hz, order in ((1.0, 2), (6.0, 2), (35.0, 4))]
    return np.vstack([passes[0], *notches, *passes[1:]])


@inlined
def _take(table: Array, row: int, channel: int) -> Lanes:
    """Of a table whose last axis is the channels, with its other axes as one: the lanes from `channel` on."""
    count = table.shape[-1]
    prefetch(table, row * count + channel + 2 * WIDTH)
    return load(table, row * count + channel, count - channel)


@inlined
def _keep(table: Array, row: int, channel: int, values: Lanes) -> None:
    store(table, row * table.shape[-1] + channel, table.shape[-1] - channel, values)


@inlined
def _follow_extremes(rows: Array, scales: Array, kept: Array, hop: Array, channel: int, values: Array) -> None:
    """Leaves the rows in `values`, in µV from their anchor. The last sample stands in for one that is not finite."""
    scale, anchor = _take(scales, 0, channel), _take(kept, ANCHOR, channel)
    last, unchanged = _take(kept, LAST, channel), _take(kept, UNCHANGED, channel)
    highest, lowest = _take(hop, HIGHEST, channel), _take(hop, LOWEST, channel)
    held_high, held_low = _take(hop, HELD_HIGH, channel), _take(hop, HELD_LOW, channel)
    for row in range(len(rows)):
        value = _take(rows, row, channel) * scale
        value = where(abs(value) < _LARGEST, value, last)
        same = value == last
        held_high, held_low = where(value > highest, 0.0, held_high), where(value < lowest, 0.0, held_low)
        if any_of(same):
            held_high += where(same & (value == highest), 1.0, 0.0)
            held_low += where(same & (value == lowest), 1.0, 0.0)
        highest, lowest = where(value > highest, value, highest), where(value < lowest, value, lowest)
        last, unchanged = value, where(same, unchanged + 1, 0.0)
        put_row(values, row, value - anchor)
    for row, value in ((LAST, last), (UNCHANGED, unchanged)):
        _keep(kept, row, channel, value)
    for row, value in ((HIGHEST, highest), (LOWEST, lowest), (HELD_HIGH, held_high), (HELD_LOW, held_low)):
        _keep(hop, row, channel, value)


@inlined
def _section(sections: Array, number: int, given: Lanes, first: Lanes, second: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """The result, and the two states."""
    result = multiply_add(sections[number, 0], given, first)
    first = multiply_add(-sections[number, 4], result, multiply_add(sections[number, 1], given, second))
    return result, first, multiply_add(-sections[number, 5], result, multiply_add(sections[number, 2], given, _TRICKLE))


@inlined
def _filter(sections: Array, number: int, states: Array, channel: int, values: Array, early: Array) -> None:
    """Through three sections from `number` on, in place. `early` gets what the first of them gives."""
    at = 2 * number
    a, b, c = _take(states, at, channel), _take(states, at + 1, channel), _take(states, at + 2, channel)
    d, e, f = _take(states, at + 3, channel), _take(states, at + 4, channel), _take(states, at + 5, channel)
    for row in range(len(values)):
        value, a, b = _section(sections, number, get_row(values, row), a, b)
        put_row(early, row, value)
        value, c, d = _section(sections, number + 1, value, c, d)
        value, e, f = _section(sections, number + 2, value, e, f)
        put_row(values, row, value)
    for row, state in enumerate((a, b, c, d, e, f)):
        _keep(states, at + row, channel, state)


@inlined
def _follow_steps(
    values: Array, limits: Array, common: Array, kept: Array, channel: int, hop_rows: int, shared: Array, moves: Array
) -> bool:
    """A step is from the last sample, and a jump from the mean of the last few ms. True if either may be a pop.

    `shared` gathers both for each row, over the channels. `moves` gets both, and the least square of a pop.
    """
    last, smoothed = _take(kept, LAST_CLEAN, channel), _take(kept, SMOOTHED, channel)
    power, limit = _take(kept, STEP_POWER, channel), _take(limits, 0, channel)
    in_steps, in_jumps, limit = _take(common, 0, channel), _take(common, 1, channel), limit * limit
    weight, pace = 0.5 / hop_rows, 1 - math.exp(-HOP_SECONDS / hop_rows / _POP_SECONDS)
    suspect = limit < 0
    for row in range(len(values)):
        value, usual = get_row(values, row), _POP_TIMES_USUAL_POWER * power
        step, jump, least = value - last, value - smoothed, where(usual > limit, usual, limit)
        put_row(shared, 2 * row, multiply_add(in_steps, step, get_row(shared, 2 * row)))
        put_row(shared, 2 * row + 1, multiply_add(in_jumps, jump, get_row(shared, 2 * row + 1)))
        put_row(moves, 3 * row, step)
        put_row(moves, 3 * row + 1, jump)
        put_row(moves, 3 * row + 2, least)
        suspect = suspect | (step * step > least) | (jump * jump > least)
        power = multiply_add(1 - weight, power, multiply_add(weight, step * step, _TRICKLE))
        last, smoothed = value, multiply_add(pace, jump, smoothed)
    for row, value in ((LAST_CLEAN, last), (SMOOTHED, smoothed), (STEP_POWER, power)):
        _keep(kept, row, channel, value)
    return bool(any_of(suspect))


@compiled(
    "void(i8[::1], f8[:, ::1], f8[::1], f8[::1], f8[:, ::1], f8[:, ::1], f8[:, :, ::1], f8[:, ::1], f8[:, ::1], "
    "f8[:, :, ::1], i8, i8, i8, f8[:, ::1], f8[:, :, ::1], i1[::1])"
)
def measure(
    counter: Array,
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
    shared: Array,
    moves: Array,
    news: Array,
) -> None:
    """Add rows x channels to one hop, as `share_out` calls it. `seen` counts the rows before these.

    `sketches` keep 64 samples of each channel's last half second, above 6 Hz and above 1 Hz, to compare channels by.
    The last three are from `room_for_pops`. `news` is not 0 for lanes in which a channel has just gone flat or may
    have popped, which must not wait for the end of the hop.
    """
    length, count = rows.shape
    values, early = rows_of_lanes(length), rows_of_lanes(length)
    own_shared, own_moves = rows_of_lanes(2 * length), rows_of_lanes(3 * length)
    spacing = max(1, HOPS * hop_rows // SKETCH_LENGTH)
    for _ in range(len(shared)):
        piece = claim(counter)
        if piece >= len(shared):
            return
        for channel in range(piece * _CHANNELS_AT_ONCE, min(count, (piece + 1) * _CHANNELS_AT_ONCE), WIDTH):
            _follow_extremes(rows, scales, kept, hop, channel, values)
            unchanged, group = _take(kept, UNCHANGED, channel), channel // WIDTH
            news[group] = _GONE_FLAT if any_of((flat_rows <= unchanged) & (unchanged < flat_rows + length)) else 0
            # First all above 1 Hz and the mains in it, then all above 6 Hz and the hiss in it.
            for is_second in range(2):
                _filter(sections, 3 * is_second, states, channel, values, early)
                of_early, of_last = (LEVEL, HISS) if is_second else (MAINS, WIDE)
                early_squares, last_squares = _take(hop, of_early, channel), _take(hop, of_last, channel)
                for row in range(length):
                    value = get_row(values, row)
                    other = get_row(early, row) if is_second else get_row(early, row) - value
                    early_squares = multiply_add(other, other, early_squares)
                    last_squares = multiply_add(value, value, last_squares)
                _keep(hop, of_early, channel, early_squares)
                _keep(hop, of_last, channel, last_squares)
                place = (seen + spacing - 1) // spacing
                for row in range(place * spacing - seen, length, spacing):
                    at = (1 - is_second) * SKETCH_LENGTH + place % SKETCH_LENGTH
                    prefetch(sketches, at * count + channel + 2 * WIDTH)
                    _keep(sketches, at, channel, get_row(early, row) if is_second else get_row(values, row))
                    place += 1
                if is_second:
                    continue
                is_suspect = _follow_steps(values, pop_limits, common, kept, channel, hop_rows, own_shared, own_moves)
                if is_suspect:
                    news[group] |= _MAY_HAVE_POPPED
                    for row in range(3 * length):
                        put_row(moves, group * moves.shape[1] + row, get_row(own_moves, row))
        for row in range(2 * length):
            shared[piece, row] = 0.0
            for lane in range(WIDTH):
                shared[piece, row] += own_shared[row, lane]
            put_row(own_shared, row, spread(0.0))


def room_for_pops(rows: int, channels: int) -> tuple[Array, Array, Array]:
    """What `measure` leaves for `find_pops`, of up to that many rows. Most of it is never touched."""
    groups = math.ceil(channels / WIDTH)
    shared = np.zeros((math.ceil(channels / _CHANNELS_AT_ONCE), 2 * rows))
    return shared, np.zeros((groups, 3 * rows, WIDTH)), np.zeros(groups, np.int8)


@compiled("b1(i8, f8[:, ::1], f8[:, ::1], f8[:, ::1], f8[:, :, ::1], i1[::1])")
def find_pops(length: int, common: Array, kept: Array, shared: Array, moves: Array, news: Array) -> bool:
    """A pop is as large without what all channels share. True if there is one, or if a channel has just gone flat."""
    for piece in range(1, len(shared)):
        for row in range(2 * length):
            shared[0, row] += shared[piece, row]
    urgent = False
    for group in range(len(news)):
        popped, own_share = _take(kept, POPPED, group * WIDTH), _take(common, 1, group * WIDTH) + 1
        for row in range(length if news[group] & _MAY_HAVE_POPPED else 0):
            at = group * moves.shape[1] + 3 * row
            step, jump, least = get_row(moves, at), get_row(moves, at + 1), get_row(moves, at + 2)
            own_step, own_jump = step - shared[0, 2 * row], jump * own_share - shared[0, 2 * row + 1]
            by_step = (step * step > least) & (own_step * own_step > least)
            popped = where(by_step | ((jump * jump > least) & (own_jump * own_jump > least)), 1.0, popped)
        _keep(kept, POPPED, group * WIDTH, popped)
        urgent |= any_of(popped > 0) | (news[group] & _GONE_FLAT > 0)
    return urgent
