"""What the move/idle decoders do in the background: cross-validation by cue, and the choice of thresholds."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from craniux import Array, CraniuxError, Examples, report_progress
from craniux.numerics.classify import balanced_accuracy
from craniux.numerics.two_state import best_thresholds

_FEWEST_CUES = 4
_HISTOGRAM_EDGES = np.linspace(0, 1, 21)
_SIGNIFICANCE = 0.01


@dataclass
class Windows:
    """Rows of features, each with whether its cue was `move` and that cue's number."""

    features: Array
    moving: Array
    cues: Array

    def __getitem__(self, chosen: Array) -> "Windows":
        return Windows(self.features[chosen], self.moving[chosen], self.cues[chosen])

    def cue_means(self, values: Array) -> tuple[Array, Array]:
        """For each cue, the mean of these values (one row a window), and whether it was `move`."""
        numbers, first = np.unique(self.cues, return_index=True)
        return np.array([values[self.cues == number].mean(axis=0) for number in numbers]), self.moving[first]

    def require_cues(self, purpose: str) -> None:
        for label, moving in (("move", True), ("idle", False)):
            if (count := len(np.unique(self.cues[self.moving == moving]))) < _FEWEST_CUES:
                raise CraniuxError(
                    f"The class '{label}' has {count} usable cues, and {purpose} needs {_FEWEST_CUES} of each class. "
                    "Gather more. If there were enough, check the cue labels and length, and the electrodes."
                )


def training_windows(examples: Examples, skip_end_seconds: float) -> Windows:
    """The examples without the end of each cue, or the reason why nothing can be learnt from them."""
    cues, ages = examples["cue"].astype(int), examples["age"]
    ends = np.zeros(cues.max(initial=0) + 1)
    np.maximum.at(ends, cues, ages)
    windows = Windows(examples["features"], examples["moving"] > 0, cues)[ages <= ends[cues] - skip_end_seconds + 1e-9]
    windows.require_cues("training")
    if not np.ptp(windows.features, axis=0).any():
        raise CraniuxError("No feature varied in the examples. Check the signal and the electrodes.")
    return windows


def held_out(windows: Windows, decide: Callable[[Windows, Array], Array], folds: int | None = None) -> Array:
    """For each window, what `decide(training, features)` gives when trained without that window's cue.

    By default one cue is left out at a time. Otherwise each class's cues are dealt out to the folds in turn.
    """
    fold_of = np.unique(windows.cues, return_inverse=True)[1]
    if folds:
        for own in (windows.moving, ~windows.moving):
            fold_of[own] = np.unique(windows.cues[own], return_inverse=True)[1] % folds
    values, count = np.zeros(len(fold_of)), fold_of.max() + 1
    for fold in range(count):
        out = fold_of == fold
        values[out] = decide(windows[~out], windows.features[out])
        report_progress((fold + 1) / (count + 1))
    return values


def summary(windows: Windows, posteriors: Array, powers: Array) -> dict[str, Any]:
    """What every model holds. `posteriors` are held out, and `powers` is windows x channels."""
    means, moving = windows.cue_means(posteriors)
    return {
        "accuracy": balanced_accuracy(moving, means > 0.5),
        "cues": len(moving),
        "usual_power": np.median(powers, axis=0),
    }


def calibrate(examples: Examples) -> dict[str, Any]:
    """Histograms of the averaged posterior for each class, and the thresholds that err least."""
    import scipy.stats

    run = Windows(examples["averaged"], examples["moving"] > 0, examples["cue"])
    counted = examples["counted"] > 0
    settled = run[counted]
    settled.require_cues("calibration")
    means, moving = settled.cue_means(settled.features)
    # The fewest cues cannot reach the level of significance, so classes that do not overlap at all also pass.
    if means[moving].min() <= means[~moving].max():
        test = scipy.stats.mannwhitneyu(means[moving], means[~moving], alternative="greater")
        if not test.pvalue < _SIGNIFICANCE:
            raise CraniuxError(
                f"The calibration separates nothing: the posterior averages {means[moving].mean():.2f} in move cues "
                f"and {means[~moving].mean():.2f} in idle cues (p = {test.pvalue:.2f}). "
                "The decoder and its thresholds stay. Repeat the training."
            )
    low, high = best_thresholds(run.features, run.moving, counted)
    return {
        "edges": _HISTOGRAM_EDGES,
        "move": np.histogram(settled.features[settled.moving], _HISTOGRAM_EDGES)[0],
        "idle": np.histogram(settled.features[~settled.moving], _HISTOGRAM_EDGES)[0],
        "idle_threshold": low,
        "move_threshold": high,
    }
