"""Which symbols of a speller flash together, and when. Symbols are numbered, and may stand anywhere."""

import math
from functools import lru_cache

import numpy as np

from craniux import Array

Groups = list[list[int]]

# So few symbols flash one by one: in groups, a target would be too frequent to surprise.
_MOST_ALONE = 10
_MOST_SWAPS = 50
_SIDE, _CORNER, _TWICE_RUNNING = 4.0, 1.0, 32.0


def neighbour_weights(positions: Array) -> Array:
    """Symbols x symbols: large for those side by side, small for those corner to corner, and else 0.

    Two symbols are neighbours if no other stands inside the circle that has them at the ends of a diameter.
    """
    squared = ((positions[:, None] - positions[None]) ** 2).sum(axis=2)
    apart = squared + np.diag(np.full(len(positions), np.inf))
    shortest_detour = np.array([(row[:, None] + apart).min(axis=0) for row in apart])
    weights = np.select([shortest_detour > 1.05 * squared, shortest_detour > 0.95 * squared], [_SIDE, _CORNER])
    np.fill_diagonal(weights, 0)
    return weights


def random_groups(neighbours: Array, previous: list[int], rng: np.random.Generator) -> Groups:
    """One repetition, in which each symbol has a pair of flashes of its own, never two running.

    `neighbours` is from `neighbour_weights`, and `previous` is the group that flashed last.
    """
    count = len(neighbours)
    if count <= _MOST_ALONE:
        return _shuffled([[symbol] for symbol in range(count)], previous, rng)
    pairs = _flash_pairs(count)
    meet = (pairs @ pairs.T > 0) - np.eye(count)
    too_soon = np.zeros((count, count))
    too_soon[previous] = _TWICE_RUNNING * pairs[:, 0]
    pair_of = rng.permutation(count)
    for _ in range(_MOST_SWAPS):
        meeting = meet[pair_of][:, pair_of]
        # What each symbol would cost with each other's pair, and from that what each swap would change.
        cost = neighbours @ meeting + too_soon[:, pair_of]
        now = cost.diagonal()
        if not now.any():
            break
        change = cost + cost.T - now[:, None] - now[None] + 2 * neighbours * meeting
        change[now == 0] = np.inf
        np.fill_diagonal(change, np.inf)
        if change.min() > 0:
            break
        one, other = divmod(int(rng.choice(np.flatnonzero(change == change.min()))), count)
        pair_of[[one, other]] = pair_of[[other, one]]
    return [np.flatnonzero(flash).tolist() for flash in pairs[pair_of].T]


@lru_cache(maxsize=8)
def _flash_pairs(count: int) -> Array:
    """Pairs x flashes, with two ones in each row: as far apart as may be, and spread evenly over the flashes."""
    flashes = math.ceil(2 * math.sqrt(count))
    while flashes * (flashes - 3) < 2 * count:
        flashes += 1
    pairs = np.zeros((count, flashes))
    free = [(first, (first + step) % flashes) for step in range(flashes // 2, 1, -1) for first in range(flashes)]
    free = [pair for pair in free if 2 * (pair[1] - pair[0]) != -flashes]
    sizes = [0] * flashes
    for row in pairs:
        pair = min(free[:flashes], key=lambda pair: sizes[pair[0]] + sizes[pair[1]])
        free.remove(pair)
        for flash in pair:
            row[flash], sizes[flash] = 1, sizes[flash] + 1
    return pairs


def rows_and_columns(positions: Array, previous: list[int], rng: np.random.Generator) -> Groups:
    """One repetition. Every row crosses every column, so it changes between the two only once."""
    rows = _rows(positions)
    columns = [[row[place] for row in rows if place < len(row)] for place in range(max(map(len, rows)))]
    if len(rows) == 1 or len(columns) == 1:
        return _shuffled([[symbol] for symbol in range(len(positions))], previous, rng)
    first, second = (columns, rows) if previous in columns else (rows, columns)
    first = _shuffled(first, previous, rng)
    return first + _shuffled(second, first[-1], rng)


def _rows(positions: Array) -> Groups:
    """From the top, and each from the left. Heights that differ by little are one row."""
    from_top = np.argsort(-positions[:, 1], kind="stable")
    drops = -np.diff(positions[from_top, 1])
    rows = np.split(from_top, np.flatnonzero(drops > 0.2 * drops.max(initial=0)) + 1)
    return [row[np.argsort(positions[row, 0], kind="stable")].tolist() for row in rows]


def _shuffled(groups: Groups, previous: list[int], rng: np.random.Generator) -> Groups:
    """In a random order that starts, if it can, with a group that shares no symbol with `previous`."""
    order = [groups[each] for each in rng.permutation(len(groups))]
    start = next((place for place, group in enumerate(order) if set(previous).isdisjoint(group)), 0)
    return order[start:] + order[:start]


def gap_frames(count: int, mean: float, minimum: int, exponential: bool, rng: np.random.Generator) -> Array:
    """Whole frames of darkness before each flash: fixed, or the minimum and a wait with no memory."""
    if not exponential or mean <= minimum:
        return np.full(count, max(minimum, round(mean)))
    # The geometric distribution is the exponential one in whole steps, so the mean is kept exactly.
    return np.asarray(minimum - 1 + rng.geometric(1 / (1 + mean - minimum), count))
