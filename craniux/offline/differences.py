"""How far a recomputed value lies from the recorded one."""

import json
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from craniux.recording.columns import to_json


class Distance(NamedTuple):
    """`relative` is to the largest number of the recorded row, or to 1 if that is smaller."""

    relative: float
    absolute: float


SAME, UNLIKE = Distance(0.0, 0.0), Distance(np.inf, np.inf)


def farthest(distances: Iterable[Distance]) -> Distance:
    return max(distances, default=SAME)


def distance(computed: Any, stored: Any) -> Distance:
    """`UNLIKE` if they differ in anything but the size of finite numbers."""
    if isinstance(stored, np.ndarray | np.generic):
        try:
            return _between_arrays(np.asarray(computed), np.asarray(stored))
        except (TypeError, ValueError):
            return UNLIKE
    new, old = to_json(computed), to_json(stored)
    return SAME if new == old else _between_json(json.loads(new), json.loads(old))


def _between_arrays(new: np.ndarray, old: np.ndarray) -> Distance:
    if np.array_equal(new, old, equal_nan=True):
        return SAME
    if new.shape != old.shape:
        return UNLIKE
    finite = np.isfinite(old)
    if not np.isfinite(new[finite]).all() or not np.array_equal(new[~finite], old[~finite], equal_nan=True):
        return UNLIKE
    new, old = new[finite].astype(complex), old[finite].astype(complex)
    apart = float(np.abs(new - old).max())
    return Distance(apart / max(1.0, float(np.abs(old).max())), apart) if apart else UNLIKE


def _between_json(new: Any, old: Any) -> Distance:
    if type(new) is not type(old):
        return UNLIKE
    if isinstance(old, dict):
        return _between_json(list(new.values()), list(old.values())) if list(new) == list(old) else UNLIKE
    if isinstance(old, list):
        return farthest(map(_between_json, new, old)) if len(new) == len(old) else UNLIKE
    if isinstance(old, float):
        return _between_arrays(np.array(new), np.array(old))
    return SAME if new == old else UNLIKE
