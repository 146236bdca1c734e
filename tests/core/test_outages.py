"""Without a counter, only the clock can tell a loss from a delay."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from craniux.engine.outages import OutageWatch

RATE = 1000


def watched(times, numbers, size):
    """The loss before each packet that has one, by its number. Every packet must come out, in order."""
    watch, released = OutageWatch(RATE), []
    for time, number in zip(times, numbers, strict=True):
        released += watch.add(int(number), size, 0, time)
    assert [each.packet for each in released] == list(numbers)
    return {each.packet: each.lost for each in released if each.lost}


def arrivals(seed, size, seconds=12, speed=1.0):
    count = round(seconds * RATE / size)
    times = (np.arange(count) + 1) * size / RATE / speed + np.random.default_rng(seed).exponential(0.001, count)
    return np.maximum.accumulate(times), np.arange(count)


packets = {"seed": st.integers(0, 999), "size": st.sampled_from([4, 10, 40, 250])}


@given(**packets, seconds=st.floats(0.3, 5))
def test_an_outage_is_found_at_its_place_and_size(seed, size, seconds):
    times, numbers = arrivals(seed, size)
    kept = (times < 2) | (times > 2 + seconds)
    ((place, lost),) = watched(times[kept], numbers[kept], size).items()
    assert place == numbers[~kept][-1] + 1
    assert lost == pytest.approx((~kept).sum() * size, abs=10)


@given(**packets, seconds=st.floats(0.1, 4), speed=st.sampled_from([2, 10, 1000]))
def test_a_delay_that_is_made_up_for_is_no_loss(seed, size, seconds, speed):
    times, numbers = arrivals(seed, size)
    late = times >= 2
    times[late] = np.maximum(times[late], 2 + seconds + (times[late] - 2) / speed)
    assert watched(times, numbers, size) == {}


@given(**packets, held=st.floats(0.5, 2), dropped=st.floats(0.6, 3))
def test_the_loss_of_a_full_buffer_comes_after_its_backlog(seed, size, held, dropped):
    times, numbers = arrivals(seed, size)
    kept = (times < 2 + held) | (times > 2 + held + dropped)
    times[(times > 2) & (times < 2 + held)] = 2 + held + dropped
    ((place, lost),) = watched(times[kept], numbers[kept], size).items()
    assert abs(np.searchsorted(numbers[kept], place) - numbers[~kept][0]) * size <= max(size, 10)
    assert lost == pytest.approx((~kept).sum() * size, abs=10)


@given(seed=packets["seed"], between=st.floats(0.02, 1.5))
def test_two_outages_in_a_row_are_both_found(seed, between):
    times, numbers = arrivals(seed, 10)
    kept = (times < 2) | ((times > 3) & (times < 3 + between)) | (times > 3.5 + between)
    assert list(watched(times[kept], numbers[kept], 10).values()) == pytest.approx([1000, 500], abs=20)


@given(seed=packets["seed"], burst=st.sampled_from([0.05, 0.2, 0.5]), speed=st.sampled_from([0.995, 1, 1.005]))
def test_a_sender_of_bursts_with_a_drifting_clock_loses_nothing(seed, burst, speed):
    times, numbers = arrivals(seed, 10, 30, speed)
    bursts = np.ceil(times / burst)
    whole = bursts < bursts[-1]
    assert watched(bursts[whole] * burst, numbers[whole], 10) == {}
