"""Burg's spectrum of a sliding window, from sums that are kept for each part of the window.

The fit needs only the window's autocorrelation and its first and last samples (Vos 2013, "A fast implementation of
Burg's method"). The autocorrelation comes from the sums of (x[n + lag] - x[n])², in which no offset survives.
Nothing is ever subtracted from a sum, so a result depends on the window alone, however long the signal has run.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from craniux.engine.block import Array
from craniux.numerics.burg import Binning, burg
from craniux.numerics.compiled import compiled, inlined
from craniux.numerics.cores import share_out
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
    where,
)

# A fit loses about as many digits as its power, times the size of its polynomial squared, is above its residual.
_WORST_CONDITION = 1e7
# The same for |A|² as a cosine series, near a narrow peak.
_LEAST_RESPONSE = 1e-9
_MOST_SPLITS, _DEEPEST = 400, 24
_SHORTEST_PART, _MOST_PARTS = 16, 64
_GROUPS_AT_ONCE, _LAGS_AT_ONCE = 4, 5
# The rows of a part's moments: its first sample, and the sums of the distances from that and of their squares.
_MOMENTS = 3


def _aligned_zeros(*shape: int) -> Array:
    """No row of lanes straddles two cache lines."""
    room = np.zeros(math.prod(shape) + WIDTH)
    start = -room.ctypes.data // 8 % WIDTH
    return room[start : start + math.prod(shape)].reshape(shape)


@compiled("void(f8[:, ::1], f8[:, :, ::1], i8)")
def _write(rows: Array, groups: Array, start: int) -> None:
    count, length = rows.shape[1], groups.shape[1]
    for group in range(len(groups)):
        for row in range(len(rows)):
            prefetch(groups, ((group + 1) * length + start + row) * WIDTH)
            put_row(
                groups, group * length + start + row, load(rows, row * count + group * WIDTH, count - group * WIDTH)
            )


@dataclass
class GroupedWindow:
    """A `SlidingWindow` that holds the rows of each eight channels together: `groups` x length x 8."""

    groups: Array
    channels: int
    step: int
    seen: int = 0

    @classmethod
    def of(cls, length: int, step: int, channels: int) -> "GroupedWindow":
        return cls(_aligned_zeros(math.ceil(channels / WIDTH), length, WIDTH), channels, step)

    @property
    def oldest(self) -> int:
        return self.seen % int(self.groups.shape[1])

    def ring_of(self, channels: Array) -> Array:
        return np.asarray(self.groups[channels // WIDTH, :, channels % WIDTH])

    def ordered(self) -> Array:
        return np.roll(self.ring_of(np.arange(self.channels)), -self.oldest, axis=1)

    def advance(self, rows: Array) -> Iterator[int]:
        rows, length, taken = np.ascontiguousarray(rows, np.float64), self.groups.shape[1], 0
        if rows.shape[1:] != (self.channels,):
            raise ValueError(f"Rows of shape {rows.shape} do not fit a window of {self.channels} channels.")
        while taken < len(rows):
            start = self.seen % length
            count = min(len(rows) - taken, self.step - self.seen % self.step, length - start)
            _write(rows[taken : taken + count], self.groups, start)
            self.seen, taken = self.seen + count, taken + count
            if self.seen % self.step == 0 and self.seen >= length:
                yield taken


@inlined
def _unroll(groups: Array, group: int, oldest: int, start: int, stop: int, line: Array) -> None:
    """Copy these rows of a group's window, counted from its oldest, to the same rows of `line`."""
    length = groups.shape[1]
    for row in range(start, stop):
        place = oldest + row if oldest + row < length else oldest + row - length
        prefetch(groups, ((group + 1) * length + place) * WIDTH)
        put_row(line, row, get_row(groups, group * length + place))


@inlined
def _add_square(total: Lanes, value: Lanes) -> Lanes:
    return multiply_add(value, value, total)


@inlined
def _sum_up(line: Array, start: int, stop: int, sums: Array, at: int, lags: int, moments: Array, part: int) -> None:
    """For these rows: the squared difference to the row each lag later, from row `at` of `sums` on, and the moments."""
    length, origin = len(line), get_row(line, start)
    first = second = spread(0.0)
    for row in range(start, stop):
        distance = get_row(line, row) - origin
        first, second = first + distance, multiply_add(distance, distance, second)
    put_row(moments, _MOMENTS * part, origin)
    put_row(moments, _MOMENTS * part + 1, first)
    put_row(moments, _MOMENTS * part + 2, second)
    for lag in range(1, lags + 1, _LAGS_AT_ONCE):
        one = two = three = four = five = spread(0.0)
        common = max(start, min(stop, length - lag - 4))
        for row in range(start, common):
            value = get_row(line, row)
            one = _add_square(one, get_row(line, row + lag) - value)
            two = _add_square(two, get_row(line, row + lag + 1) - value)
            three = _add_square(three, get_row(line, row + lag + 2) - value)
            four = _add_square(four, get_row(line, row + lag + 3) - value)
            five = _add_square(five, get_row(line, row + lag + 4) - value)
        for each, total in enumerate((one, two, three, four, five)):
            for row in range(common, min(stop, length - lag - each)):
                total = _add_square(total, get_row(line, row + lag + each) - get_row(line, row))
            put_row(sums, at + lag - 1 + each, total)


@inlined
def _queue(sums: Array, group: int, part: int) -> None:
    """Take in a part's sums, so that the oldest part's row and the last row add up to those of the whole window.

    Once in a window's length, each row becomes the total from its part on. The last row gathers the parts since.
    Groups take turns at that, so every block has the same work.
    """
    parts, lags = sums.shape[1] - 1, sums.shape[2]
    base = group * (parts + 1) * lags
    recent, newer = base + parts * lags, base + part % parts * lags
    is_turn = (part + group) % parts == 0
    for lag in range(lags):
        put_row(
            sums, recent + lag, spread(0.0) if is_turn else get_row(sums, recent + lag) + get_row(sums, newer + lag)
        )
    for back in range(1, parts if is_turn else 0):
        older = base + (part - back) % parts * lags
        for lag in range(lags):
            put_row(sums, older + lag, get_row(sums, older + lag) + get_row(sums, newer + lag))
        newer = older


@inlined
def _shifted(moments: Array, part: int, rows: int, origin: Lanes, first: Lanes, second: Lanes) -> tuple[Lanes, Lanes]:
    """Add a part's moments to those about `origin`."""
    shift, own = get_row(moments, _MOMENTS * part) - origin, get_row(moments, _MOMENTS * part + 1)
    moved = multiply_add(shift, rows, own)
    return first + moved, second + multiply_add(shift, moved + own, get_row(moments, _MOMENTS * part + 2))


@inlined
def _fit(line: Array, mean: Lanes, power: Lanes, differences: Array, order: int, work: Array) -> tuple[Lanes, Lanes]:
    """Leaves the polynomial in the first rows of `work`. Returns the residual's share of `power`, and the condition.

    With the covariance Φ of the forward and backward predictions, `product` is Φ times the polynomial and `top` is
    Φ's first row. Each order takes one sample at either end out of Φ, and gives it a further row.
    """
    length, origin = len(line), get_row(line, len(line) - 1)
    product, top, head, tail = order + 1, 2 * (order + 1), 3 * (order + 1), 4 * (order + 1)
    for row in range(order):
        put_row(work, head + row, get_row(line, row) - origin - mean)
        put_row(work, tail + row, get_row(line, length - 1 - row) - origin - mean)
    overlap, share = power + power, spread(1.0)
    put_row(work, 0, share)
    put_row(work, product, overlap)
    put_row(work, top, overlap)
    for size in range(1, order + 1):
        last = size - 1
        at_head = at_tail = spread(0.0)
        for k in range(size):
            at_head = multiply_add(get_row(work, k), get_row(work, head + last - k), at_head)
            at_tail = multiply_add(get_row(work, k), get_row(work, tail + last - k), at_tail)
        first, final = get_row(work, head + last), get_row(work, tail + last)
        overlap = overlap - multiply_add(first, first, final * final)
        put_row(work, top + size, overlap - get_row(differences, last))
        energy = cross = corner = spread(0.0)
        for k in range(last, -1, -1):
            from_head, from_tail = get_row(work, head + last - k), get_row(work, tail + last - k)
            put_row(work, top + k, get_row(work, top + k) - multiply_add(first, from_head, final * from_tail))
            entry = get_row(work, product + k) - multiply_add(at_head, from_head, at_tail * from_tail)
            put_row(work, product + k, entry)
            energy = multiply_add(get_row(work, k), entry, energy)
        put_row(work, size, spread(0.0))
        for k in range(size):
            corner = multiply_add(get_row(work, k), get_row(work, top + size - k), corner)
            cross = multiply_add(get_row(work, size - k), get_row(work, product + k), cross)
        put_row(work, product + size, corner)
        reflection = (0.0 - cross - corner) / energy
        share = share * where(abs(reflection) < 1, 1 - reflection * reflection, 0.0)
        for low in range(size // 2 + 1):
            for row in (0, product):
                one, other = get_row(work, row + low), get_row(work, row + size - low)
                put_row(work, row + low, multiply_add(reflection, other, one))
                put_row(work, row + size - low, multiply_add(reflection, one, other))
    total = spread(0.0)
    for k in range(order + 1):
        total += abs(get_row(work, k))
    return share, total * total / share


@inlined
def _as_cosine_series(work: Array, order: int, series: Array) -> None:
    """|A|² is the sum over k of series[k] cos(k angle)."""
    for lag in range(order + 1):
        total = spread(0.0)
        for k in range(order + 1 - lag):
            total = multiply_add(get_row(work, k), get_row(work, k + lag), total)
        put_row(series, lag, total + total if lag else total)


@inlined
def _on_grid(series: Array, cosines: Array, densities: Array) -> Lanes:
    """1 / |A|² at each angle. Returns the least |A|²."""
    least = get_row(series, 0)
    for point in range(0, len(cosines), 4):
        one = two = three = four = get_row(series, 0)
        for k in range(1, len(series)):
            term = get_row(series, k)
            one, two = multiply_add(term, cosines[point, k], one), multiply_add(term, cosines[point + 1, k], two)
            three = multiply_add(term, cosines[point + 2, k], three)
            four = multiply_add(term, cosines[point + 3, k], four)
        for each, response in enumerate((one, two, three, four)):
            least = where(response < least, response, least)
            put_row(densities, point + each, 1 / response)
    return least


@inlined
def _is_rough(left: Lanes, middle: Lanes, right: Lanes) -> Lanes:
    """As `burg` judges a panel, so that both split the same ones."""
    return (abs(left + right - (middle + middle)) > 0.06 * middle) | (abs(left - right) > 0.5 * middle)


@inlined
def _refine(series: Array, stack: Array, panels: Array, budget: Lanes) -> tuple[Lanes, Lanes]:
    """Simpson's rule on the stack's first panel, halved in the lanes where it is rough. Each split costs a lane 1.

    A panel is its start and width in `panels`. In `stack` it is its three values, and 1 in the lanes that need it.
    """
    integral, top = spread(0.0), 0
    while top >= 0:
        left, middle, right = get_row(stack, 4 * top), get_row(stack, 4 * top + 1), get_row(stack, 4 * top + 2)
        start, width, needed = panels[top, 0], panels[top, 1], get_row(stack, 4 * top + 3)
        split = where(_is_rough(left, middle, right) & (budget > 0), needed, 0.0)
        integral += where(needed > split, (width / 6) * (multiply_add(4.0, middle, left) + right), 0.0)
        budget -= split * (_MOST_SPLITS if top == _DEEPEST or width < 1e-9 else 1)
        if not any_of((split > 0) & (budget > 0)):
            top -= 1
            continue
        for half in range(2):
            # Clenshaw's recurrence.
            cosine, response, before = math.cos(start + width * (0.25 + 0.5 * half)), spread(0.0), spread(0.0)
            for k in range(len(series) - 1, 0, -1):
                response, before = multiply_add(2 * cosine, response, get_row(series, k) - before), response
            response = multiply_add(cosine, response, get_row(series, 0) - before)
            budget = where((split > 0) & (response < _LEAST_RESPONSE * get_row(series, 0)), 0.0, budget)
            panels[top + half, 0], panels[top + half, 1] = start + half * width / 2, width / 2
            for each, value in enumerate((middle if half else left, 1 / response, right if half else middle, split)):
                put_row(stack, 4 * (top + half) + each, value)
        top += 1
    return integral, budget


@compiled(
    "void(i8[::1], f8[:, :, ::1], i8, f8[:, :, :, ::1], f8[:, :, :, ::1], i8, i8, i8, f8[::1], f8[:, ::1], f8, "
    "f8[:, ::1], b1[::1])"
)
def _spectra(
    counter: Array,
    groups: Array,
    seen: int,
    sums: Array,
    moments: Array,
    part_rows: int,
    unsummed: int,
    end_part: int,
    angles: Array,
    cosines: Array,
    scale: float,
    power: Array,
    doubtful: Array,
) -> None:
    """The parts from `unsummed` up to `end_part` are new. A `doubtful` channel's `power` is of no use."""
    length, parts, lags, order = groups.shape[1], moments.shape[1], sums.shape[2], cosines.shape[1] - 1
    begin, bins, width = seen - length, power.shape[1], angles[2] - angles[0]
    panels_in_bin = (len(angles) - 1) // (2 * bins)
    # The window's rows before and after its whole parts.
    head, tail = ((end_part - parts) * part_rows - begin, end_part * part_rows - begin) if parts else (0, 0)
    line, ends, end_moments = rows_of_lanes(length), rows_of_lanes(2 * lags), rows_of_lanes(2 * _MOMENTS)
    work, series, densities = rows_of_lanes(5 * (order + 1)), rows_of_lanes(order + 1), rows_of_lanes(len(cosines))
    stack, panels, results = rows_of_lanes(4 * _DEEPEST + 4), np.empty((_DEEPEST + 1, 2)), rows_of_lanes(bins + 1)
    group = stop = 0
    while True:
        if group == stop:
            group = claim(counter) * _GROUPS_AT_ONCE
            stop = group + _GROUPS_AT_ONCE
        if group >= len(groups):
            return
        base = group * (parts + 1) * lags
        oldest, recent = base + end_part % max(1, parts) * lags, base + parts * lags
        for row in range(lags):
            for start in (oldest, recent, base + (end_part - 1) % max(1, parts) * lags):
                prefetch(sums, (start + (parts + 1) * lags + row) * WIDTH)
        for row in range(_MOMENTS * parts):
            prefetch(moments, ((group + 1) * _MOMENTS * parts + row) * WIDTH)
        for start, end in ((0, head + order), (tail - (end_part - unsummed) * part_rows, length)):
            _unroll(groups, group, seen % length, start, end, line)
        # The new parts, then the two ends, which are summed anew each time.
        for part in range(unsummed, end_part + 2):
            is_part, side = part < end_part, part - end_part
            start = part * part_rows - begin if is_part else side * tail
            end = start + part_rows if is_part else length if side else head
            at = base + part % parts * lags if is_part else side * lags
            into = sums.reshape((-1, WIDTH)) if is_part else ends
            own = moments.reshape((-1, WIDTH)) if is_part else end_moments
            _sum_up(line, start, end, into, at, lags, own, group * parts + part % parts if is_part else side)
            if is_part:
                _queue(sums, group, part)
        for lag in range(lags):
            total = get_row(ends, lag) + get_row(ends, lags + lag)
            put_row(ends, lag, total + (get_row(sums, oldest + lag) + get_row(sums, recent + lag)))
        origin = get_row(line, length - 1)
        first, second = _shifted(end_moments, 0, head, origin, spread(0.0), spread(0.0))
        first, second = _shifted(end_moments, 1, length - tail, origin, first, second)
        for part in range(group * parts, (group + 1) * parts):
            first, second = _shifted(moments, part, part_rows, origin, first, second)
        mean = first * (1 / length)
        energy = second - first * mean
        share, condition = _fit(line, mean, energy, ends, order, work)
        _as_cosine_series(work, order, series)
        least = _on_grid(series, cosines, densities)
        is_sound = (condition < _WORST_CONDITION) & (least > _LEAST_RESPONSE * get_row(series, 0)) & (energy > 0)
        budget, factor = where(is_sound, float(_MOST_SPLITS), 0.0), energy * share * (scale / length)
        for each in range(bins):
            integral = spread(0.0)
            for point in range(2 * panels_in_bin * each, 2 * panels_in_bin * (each + 1), 2):
                left, middle, right = (
                    get_row(densities, point),
                    get_row(densities, point + 1),
                    get_row(densities, point + 2),
                )
                area = (width / 6) * (multiply_add(4.0, middle, left) + right)
                if any_of(_is_rough(left, middle, right) & (budget > 0)):
                    for row, value in enumerate((left, middle, right, spread(1.0))):
                        put_row(stack, row, value)
                    panels[0, 0], panels[0, 1] = angles[point], width
                    area, budget = _refine(series, stack, panels, budget)
                integral += area
            put_row(results, each, where(second == 0, 0.0, integral * factor))
        put_row(results, bins, where((second == 0) | (budget > 0), 0.0, 1.0))
        for lane in range(min(WIDTH, len(power) - group * WIDTH)):
            doubtful[group * WIDTH + lane] = results[bins, lane] > 0
            for each in range(bins):
                power[group * WIDTH + lane, each] = results[each, lane]
        group += 1


class SlidingBurg:
    """Gives what `burg` without the mean and then `binning` would, for each window that `window` has due.

    Its sums only save work: a new one gives the same bits. The lattice fits any channel that is ill-conditioned.
    """

    def __init__(self, window: GroupedWindow, order: int, binning: Binning) -> None:
        groups, length, _ = window.groups.shape
        self.window, self._order, self._binning = window, order, binning
        self._part_rows = rows = window.step * math.ceil(max(_SHORTEST_PART, length / _MOST_PARTS) / window.step)
        # A part is summed once the rows that its lags reach have come, so the newest ends this far back at most.
        behind = max((end - order) % rows + order for end in range(0, rows, window.step))
        self._parts = max(0, (length - behind) // rows)
        self._sums = _aligned_zeros(groups, self._parts + 1, _LAGS_AT_ONCE * math.ceil(order / _LAGS_AT_ONCE), WIDTH)
        self._moments = _aligned_zeros(groups, self._parts, _MOMENTS, WIDTH)
        self._summed_until = 0
        padded = np.pad(binning.angles, (0, -len(binning.angles) % 4), "edge")
        self._cosines = np.cos(np.outer(padded, np.arange(order + 1)))
        # Which channels the lattice fitted the last time.
        self.doubtful = np.zeros(window.channels, bool)

    def power(self, cores: int = 1) -> Array:
        """Channels x bins."""
        window, binning = self.window, self._binning
        end_part = (window.seen - self._order) // self._part_rows
        unsummed, self._summed_until = max(self._summed_until, end_part - self._parts), end_part
        power = np.empty((window.channels, binning.count))
        parts = (self._sums, self._moments, self._part_rows, unsummed, end_part)
        grid = (binning.angles, self._cosines, binning.scale)
        share_out(cores, _spectra, window.groups, window.seen, *parts, *grid, power, self.doubtful)
        if len(doubtful := self.doubtful.nonzero()[0]):
            power[doubtful] = binning.power(*burg(window.ring_of(doubtful), self._order, True, window.oldest))
        return power
