"""The outcome measures of Nann et al. 2020, from a table of trials."""

from collections.abc import Iterable, Sequence
from statistics import fmean
from typing import Any

from .hands import SIDES

FLUENT_SECONDS, RELIABLE_ACCURACY, SAFE_SECONDS = 3.0, 0.8, 2.0

Trial = dict[str, Any]


def _mean(values: Iterable[float]) -> float | None:
    listed = list(values)
    return fmean(listed) if listed else None


def _balanced(rates: Sequence[float | None]) -> float | None:
    """The mean over classes or stages, once each has a trial."""
    return None if None in rates else _mean(rate for rate in rates if rate is not None)


def score(trials: list[Trial]) -> dict[str, Any]:
    """A measure is None until there are trials for it. Trials that were not `valid` are only counted."""
    valid = [trial for trial in trials if trial["valid"]]

    def rate(task: str, side: str, outcome: str = "success") -> float | None:
        return _mean(trial[outcome] for trial in valid if (trial["task"], trial["side"]) == (task, side))

    selection = _balanced([rate("select", side) for side in SIDES])
    grasps = [_balanced([rate("close", side), rate("rest", side)]) for side in SIDES]
    accuracy = _balanced([selection, *grasps])
    eeg_selection = _balanced([rate("close", side, "erd_selects") for side in SIDES])
    to_initialize = _mean(trial["time_to_initialize"] for trial in valid if trial["task"] == "close")
    stops = [trial["seconds"] for trial in valid if trial["task"] == "veto"]
    rests = [trial for trial in valid if "false_starts" in trial]
    rested = sum(trial["seconds"] for trial in rests)
    return {
        "trials": len(valid),
        "invalid_trials": len(trials) - len(valid),
        "time_to_initialize": to_initialize,
        "time_to_stop": _mean(stops),
        "longest_time_to_stop": max(stops, default=None),
        "balanced_accuracy": accuracy,
        "false_starts_per_minute": 60 * sum(trial["false_starts"] for trial in rests) / rested if rested else None,
        "time_on_at_rest": sum(trial["seconds_on"] for trial in rests) / rested if rested else None,
        "detected_share": _mean(trial["detected"] for trial in valid if "detected" in trial),
        "rests_closed": _mean(not trial["success"] for trial in valid if trial["task"] == "rest"),
        "selection_accuracy": selection,
        "left_accuracy": grasps[0],
        "right_accuracy": grasps[1],
        "eeg_only_accuracy": _balanced([eeg_selection, *grasps]),
        "eeg_only_selection_accuracy": eeg_selection,
        "fluent": None if to_initialize is None else to_initialize < FLUENT_SECONDS,
        "reliable": None if accuracy is None else accuracy > RELIABLE_ACCURACY,
        "safe": max(stops) < SAFE_SECONDS if stops else None,
    }
