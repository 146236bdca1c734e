from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from craniux.engines.speller import groups as flashing
from craniux.numerics.evidence import bits_per_selection, symbol_probabilities


def grid(rows, columns):
    return np.array([(1.6 * x, -y) for y in range(rows) for x in range(columns)], float)


def repetitions(make, layout, count, seed=0):
    rng, made = np.random.default_rng(seed), []
    for _ in range(count):
        made.append(make(layout, made[-1][-1] if made else [], rng))
    return made


def assert_tells_symbols_apart(groups, count):
    flashes = [tuple(place for place, group in enumerate(groups) if symbol in group) for symbol in range(count)]
    assert len(set(flashes)) == count
    assert len({len(each) for each in flashes}) == 1 and all(flashes) and all(groups)


@given(st.integers(2, 70), st.integers(0, 1000))
def test_random_groups_anywhere_are_fair_distinct_and_never_back_to_back(count, seed):
    positions = np.random.default_rng(seed).uniform(size=(count, 2))
    made = repetitions(flashing.random_groups, flashing.neighbour_weights(positions), 2, seed)
    for groups in made:
        assert_tells_symbols_apart(groups, count)
        assert np.ptp([len(group) for group in groups]) <= 2
    assert all(set(one).isdisjoint(other) for one, other in pairwise(made[0] + made[1]))


def test_random_groups_keep_neighbours_apart_and_do_not_repeat():
    made = repetitions(flashing.random_groups, flashing.neighbour_weights(grid(6, 6)), 20)
    groups = [group for each in made for group in each]
    steps = [tuple(abs(np.subtract(divmod(a, 6), divmod(b, 6)))) for g in groups for a in g for b in g if a < b]
    assert len(groups) == 20 * 12 and len(set(map(tuple, groups))) > 230
    # At random, 17 pairs of a repetition would be side by side, and 14 corner to corner.
    assert steps.count((0, 1)) + steps.count((1, 0)) <= 1
    assert steps.count((1, 1)) < 2 * 20


@given(st.integers(1, 7), st.integers(2, 7), st.integers(0, 3))
def test_rows_and_columns_of_a_ragged_grid(rows, columns, short_by):
    positions = grid(rows, columns)[: max(2, rows * columns - short_by)]
    made = repetitions(flashing.rows_and_columns, positions, 3)
    for groups in made:
        assert_tells_symbols_apart(groups, len(positions))
        assert all(min(len(set(axis)) for axis in positions[group].T) == 1 for group in groups)
        assert sum(not set(one).isdisjoint(other) for one, other in pairwise(groups)) <= 1


def test_gaps_are_whole_frames_with_the_minimum_and_the_mean():
    rng = np.random.default_rng(0)
    assert set(flashing.gap_frames(9, 6.2, 3, False, rng)) == {6}
    gaps = flashing.gap_frames(50_000, 7.5, 3, True, rng)
    assert gaps.dtype.kind == "i" and gaps.min() == 3 and gaps.mean() == pytest.approx(7.5, rel=0.02)
    # No memory: having waited makes the rest of the wait no shorter.
    assert (gaps[gaps >= 10] - 10).mean() == pytest.approx(4.5, rel=0.05)


def test_probabilities_and_bits():
    assert symbol_probabilities(np.zeros(4)) == pytest.approx([0.125] * 4)
    assert symbol_probabilities(np.array([1e4, 0.0])) == pytest.approx([1, 0])
    assert symbol_probabilities(np.full(36, -10.0)).sum() < 1e-4
    assert [bits_per_selection(36, 1 / 36), bits_per_selection(32, 1), bits_per_selection(4, 0.9)] == pytest.approx(
        [0, 5, 1.3725], abs=1e-4
    )
