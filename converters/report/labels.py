"""Plain words and units for the names of results, and of the columns of trials."""

import re
from typing import Any

_WORDS = {
    "auc": "area under the ROC curve",
    "by_class": "accuracy by class",
    "calibration_auc": "area under the ROC curve in calibration",
    "control": "control signal",
    "detected_share": "attempts detected",
    "erd": "ERD",
    "erd_moving": "ERD while moving",
    "erd_resting": "ERD at rest",
    "erd_selects": "ERD chose the hand",
    "false_selection_share": "rest trials with a selection",
    "forced_accuracy": "accuracy without the choice of rest",
    "invalid_share": "invalid blocks",
    "lag_correlation": "correlation at the best lag",
    "no_selections": "trials without a selection",
    "on_target": "time on target",
    "posterior": "probability of movement",
    "r2": "R²",
    "rejected": "rejected epochs",
    "rejected_share": "rejected epochs",
    "rests_closed": "rests that closed a hand",
    "round_correlations": "correlation in each round",
    "seconds": "duration",
    "seconds_on": "time on",
    "time_on_at_rest": "time switched on at rest",
}
_SHARES = (
    "success_rate",
    "path_efficiency",
    "time_in_goal",
    "time_on_at_rest",
    "on_target",
    "rests_closed",
    "by_class",
)
# The first that a name fits gives its unit. A lab's own names follow the last five.
_UNITS = {
    "|".join([*_SHARES, "expected_attempts_closed"]): "%",
    "(tracking|shape)_error": "half screens",
    "(.*_)?accuracy(_by_.*)?|.*_share": "%",
    ".*_per_minute": "per minute",
    "(.*_)?seconds(_on)?|(.*_)?time_to_.*|(start|stop)_time": "s",
    ".*_ms": "ms",
    ".*_hz": "Hz",
}
_UNIT_ENDINGS = "_(per_minute|seconds|ms|hz|share)$"


def words(name: str) -> str:
    first, dot, rest = name.partition(".")
    return _WORDS.get(first, re.sub(_UNIT_ENDINGS, "", first).replace("_", " ")) + (dot and f": {words(rest)}")


def unit_of(name: str) -> str:
    """`%` stands for a share, which is stored from 0 to 1."""
    return next((unit for pattern, unit in _UNITS.items() if re.fullmatch(pattern, name.partition(".")[0])), "")


def label_of(name: str) -> str:
    """For an axis or a column that has the values as they are stored."""
    unit = unit_of(name)
    return f"{words(name)} ({'0 to 1' if unit == '%' else unit})" if unit else words(name)


def with_unit(name: str, value: Any) -> Any:
    """Numbers become text, also within lists and tables."""
    unit = unit_of(name)
    if isinstance(value, list):
        return [with_unit(name, each) for each in value]
    if isinstance(value, dict):
        return {key if unit else words(key): with_unit(name if unit else key, each) for key, each in value.items()}
    if not unit or isinstance(value, bool) or not isinstance(value, int | float) or value != value:
        return value
    if unit == "%":
        # A lab's own accuracy may be in percent already.
        return f"{100 * value:.3g}%" if 0 <= value <= 1 else value
    return f"{value:.{0 if abs(value) >= 1000 else 3}{'f' if abs(value) >= 1000 else 'g'}} {unit}"
