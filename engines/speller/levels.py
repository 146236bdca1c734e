"""Tells a change of level, which a short rest can mend, from a disturbance, which it would only hide."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from craniux import Array
from craniux.toolkit import listing

from .potato import Potato

_WATCHED_SECONDS, _MOSTLY = 4.0, 0.8
# Less than this is how a subject's rest differs from hour to hour, and is left as it is.
_OTHER_LEVEL = np.log(1.4)


@dataclass
class LevelWatch:
    """The time and covariance of each of the last windows, and whether it was outside the potato or judged weak."""

    windows: list[tuple[float, Array, bool]] = field(default_factory=list)

    def add(self, time: float, covariance: Array, suspect: bool) -> None:
        recent = [each for each in self.windows if time - each[0] <= _WATCHED_SECONDS + 0.5]
        self.windows = (
            [*recent, (time, covariance, bool(suspect))] if suspect or any(each[2] for each in recent) else []
        )

    def change_of_level(self, time: float, potato: Potato, threshold: float, names: list[str], judged: Array) -> str:
        """Which channels have changed, if the signal stays outside for that alone, or the judge has said so."""
        if not self.windows or time - self.windows[0][0] < _WATCHED_SECONDS:
            return ""
        if np.mean([suspect for _, _, suspect in self.windows]) < _MOSTLY:
            return ""
        covariances = np.array([covariance for _, covariance, _ in self.windows])
        ratios = np.sqrt(np.median(covariances.diagonal(0, 1, 2), axis=0) / potato.centre.diagonal())
        changed = judged if judged.any() else np.abs(np.log(ratios)) > _OTHER_LEVEL
        if not changed.any():
            return ""
        # A gain is the same on all channels, or on one. A channel's own ratio is too noisy to undo it with.
        guesses = [np.where(changed, ratios, 1.0), np.full(len(ratios), np.median(ratios))]
        undone = [[potato.deviation(each / np.outer(by, by)) for each in covariances[::4]] for by in guesses]
        if np.median(undone, axis=1).min() > threshold and not judged.any():
            self.windows = self.windows[len(self.windows) // 4 :]
            return ""
        where = "most channels" if changed.mean() > 0.5 else listing(np.array(names)[changed])
        return f"The signal on {where} has {np.median(ratios[changed]):.1f} times its usual level."


def new_gains(old: dict[str, Any], new: dict[str, Any], count: int) -> Array:
    """Factors that bring each channel from its level in the `new` rest to that which the classifier knows."""
    levels = np.full((2, count), np.nan)
    for row, rest in zip(levels, (old, new), strict=True):
        row[rest["channels"]] = np.log(np.diagonal(rest["potato"]["centre"])) / 2
    wanted = np.log(old.get("gains", np.ones(count))) + np.nan_to_num(levels[0] - levels[1])
    common = np.median(wanted) if abs(np.median(wanted)) > _OTHER_LEVEL else 0.0
    return np.asarray(np.exp(np.where(np.abs(wanted - common) > _OTHER_LEVEL, wanted, common)))
