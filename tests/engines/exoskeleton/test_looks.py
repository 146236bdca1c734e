import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from craniux.engines.exoskeleton.looks import LEFT, RIGHT, LookDetector, LookRules, first_peak

RULES = LookRules(left=-70, right=70, hold=10, swing=10)


def events(levels, rules=RULES):
    """(sample, kind, side) for runs of (level, count); a level may be (horizontal, vertical)."""
    detector, found = LookDetector(), []
    for sample, level in enumerate(level for level, count in levels for _ in range(count)):
        looks = detector.advance(np.array(level, float, ndmin=2), rules)
        found += [(sample, kind, side) for kind in ("began", "short", "held") if (side := getattr(looks, kind))]
    return found


def test_a_short_look_is_decided_at_its_end_and_a_long_one_as_it_passes_the_hold():
    assert events([(0, 2), (-100, 10), (0, 2)]) == [(2, "began", LEFT), (12, "short", LEFT)]
    assert events([(0, 2), (100, 30), (0, 2)]) == [(2, "began", RIGHT), (12, "held", RIGHT)]


def test_polarity_is_that_of_the_thresholds():
    assert events([(100, 1)], LookRules(70, -70, 10, 10)) == [(0, "began", LEFT)]


def test_noise_at_the_threshold_does_not_cut_a_long_look_into_short_ones():
    assert events([(72, 2), (66, 2)] * 5 + [(0, 1)]) == [(0, "began", RIGHT), (10, "held", RIGHT)]


@pytest.mark.parametrize(("pause", "looks"), [(0, 1), (8, 1), (12, 2)])
def test_the_swing_back_is_no_second_look(pause, looks):
    found = events([(100, 5), (0, pause), (-100, 30), (0, 1)])
    assert [kind for _, kind, _ in found].count("began") == looks


def test_a_blink_crosses_but_is_no_look_and_neither_is_its_swing():
    rules = LookRules(-70, 70, 10, 10, blink=(100, -100))
    assert events([((90, -80), 5), ((-90, 0), 5), ((0, 0), 1)], rules) == []
    assert LookDetector().advance(np.array([[90.0, -80.0]]), rules).crossed
    assert events([((90, -30), 1)], rules) == events([((90, 80), 1)], rules) == [(0, "began", RIGHT)]
    assert events([((-90, -80), 1)], rules) == [(0, "began", LEFT)]


def test_the_first_peak_is_not_the_larger_swing_back():
    assert first_peak(np.array([0, 5, -60, -80, -70, 20, 100, 90])) == 3


@given(
    st.lists(st.tuples(st.sampled_from([0, 60, 100, -60, -100]), st.integers(1, 15)), max_size=20), st.integers(1, 9)
)
def test_blocks_of_any_size_hold_the_same_looks(levels, size):
    eye = np.array([level for level, count in levels for _ in range(count)], float)[:, None]
    detector, singly = LookDetector(), events(levels)
    for start in range(0, len(eye), size):
        looks = detector.advance(eye[start : start + size], RULES)
        expected = {kind: side for sample, kind, side in singly if start <= sample < start + size}
        assert {kind: side for kind in ("began", "short", "held") if (side := getattr(looks, kind))} == expected
        assert looks.crossed or np.abs(eye[start : start + size]).max() < 70
