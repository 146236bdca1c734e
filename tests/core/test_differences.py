import numpy as np
import pytest

from craniux.offline.differences import SAME, UNLIKE, distance


@pytest.mark.parametrize(
    ("computed", "stored", "expected"),
    [
        ([1.0, np.nan, np.inf], np.array([1.0, np.nan, np.inf]), SAME),
        ([200.0, 1.5, np.inf], np.array([200.0, 1.0, np.inf]), (0.0025, 0.5)),
        (0.5, np.float64(0.25), (0.25, 0.25)),
        ([1.0, 2.0], np.array([1.0, np.nan]), UNLIKE),
        ([1.0, np.nan], np.array([1.0, 2.0]), UNLIKE),
        ([1.0], np.array([1.0, 1.0]), UNLIKE),
        ("one", np.array([1.0]), UNLIKE),
        ({"a": [np.float64(4.5), "x"], "b": 1}, {"a": [4.0, "x"], "b": 1}, (0.125, 0.5)),
        ({"a": float("nan"), "b": 0.5}, {"a": float("nan"), "b": 0.25}, (0.25, 0.25)),
        ({"count": 2}, {"count": 1}, UNLIKE),
        ({"a": 1.0}, {"b": 1.0}, UNLIKE),
        (["x"], ["y"], UNLIKE),
    ],
)
def test_a_distance_is_of_numbers_alone_wherever_they_lie(computed, stored, expected):
    assert distance(computed, stored) == expected
