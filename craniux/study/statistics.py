"""Means over folds and subjects, chance, and paired differences. A subject is the unit of every interval and test."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.special

from craniux.engine.block import Array

_LEVEL = 0.95
_ROUNDING = 1e-12


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and math.isfinite(value)


def measure(metrics: Mapping[str, Any], name: str) -> float:
    """NaN where there is none. A list, such as one for each dimension, gives its mean; `a.b` is in a table."""
    table, _, key = name.partition(".")
    value = (
        metrics[table].get(key) if name not in metrics and isinstance(metrics.get(table), dict) else metrics.get(name)
    )
    return mean(
        np.ravel(value).tolist() if isinstance(value, np.ndarray) else value if isinstance(value, list) else [value]
    )


def mean(values: Sequence[Any]) -> float:
    """Of those that are numbers; NaN if none is."""
    numbers = [each for each in values if is_number(each)]
    return math.fsum(numbers) / len(numbers) if numbers else math.nan


def averaged(values: Sequence[Any]) -> Any:
    """Metrics over folds: tables by name, and lists of one length by place. What has no mean is None."""
    if len(values) == 1:
        return values[0]
    given = [each.tolist() if isinstance(each, np.ndarray) else each for each in values if each is not None]
    if given and all(isinstance(each, dict) for each in given):
        names = dict.fromkeys(name for each in given for name in each)
        return {name: averaged([each.get(name) for each in given]) for name in names}
    if given and all(isinstance(each, list) and len(each) == len(given[0]) for each in given):
        return [averaged(column) for column in zip(*given, strict=True)]
    return mean(given) if any(map(is_number, given)) else None


def interval(values: Sequence[float]) -> list[float] | None:
    """Student's 95% interval of their mean."""
    if len(values) < 2:
        return None
    half = scipy.special.stdtrit(len(values) - 1, (1 + _LEVEL) / 2) * np.std(values, ddof=1) / math.sqrt(len(values))
    return [mean(values) - float(half), mean(values) + float(half)]


def against_chance(score: float, by_chance: Array, sign: int) -> dict[str, float | None]:
    """The permutations' mean, what 95% of them do not beat, and the one-sided p. `sign` is -1 if lower is better."""
    null = by_chance[np.isfinite(by_chance)]
    if not len(null) or not math.isfinite(score):
        return dict.fromkeys(("chance", "chance_limit", "p"))
    return {
        "chance": float(null.mean()),
        "chance_limit": sign * float(np.quantile(sign * null, _LEVEL)),
        "p": (1 + int((sign * null >= sign * score - _ROUNDING).sum())) / (1 + len(null)),
    }


def paired(first: Mapping[str, float], second: Mapping[str, float]) -> dict[str, Any]:
    """The first minus the second, over the subjects who have both, with a two-sided t test."""
    differences = [first[name] - second[name] for name in first if name in second]
    count, p = len(differences), None
    if count > 1 and (spread := float(np.std(differences, ddof=1))) > _ROUNDING:
        p = 2 * float(scipy.special.stdtr(count - 1, -abs(mean(differences)) * math.sqrt(count) / spread))
    return {
        "subjects": count,
        "difference": mean(differences),
        "interval": interval(differences),
        "higher": sum(each > _ROUNDING for each in differences),
        "lower": sum(each < -_ROUNDING for each in differences),
        "p": p,
    }


def holm(ps: Sequence[float | None]) -> list[float | None]:
    """Each p as corrected for all the comparisons."""
    corrected: list[float | None] = [None] * len(ps)
    highest = 0.0
    for rank, (p, place) in enumerate(sorted((p, place) for place, p in enumerate(ps) if p is not None)):
        corrected[place] = highest = min(1.0, max(highest, (len(ps) - rank) * p))
    return corrected
