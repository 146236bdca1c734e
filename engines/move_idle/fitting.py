"""What the move/idle decoders do in the background: cross-validation by cue, and the choice of thresholds."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from craniux import Array, CraniuxError, Examples, report_progress
from craniux.numerics.classify import balanced_accuracy
from craniux.numerics.self_paced import describe_cost, lowest_threshold, spliced, switch_states
from craniux.toolkit import learnable_examples

from .two_state import best_thresholds

_FEWEST_CUES = 4
_HISTOGRAM_EDGES = np.linspace(0, 1, 21)
_SIGNIFICANCE = 0.01
_MOVE_THRESHOLDS, _HYSTERESIS = np.arange(50, 100) / 100, 0.1
_SPLICED_MINUTES = 60


@dataclass
class Wish:
    """What thresholds are chosen for, and the state machine that they are for."""

    false_starts_per_minute: float | None
    average: int
    step_seconds: float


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


def at_rest(examples: Examples, windows: Windows) -> dict[str, Array]:
    """What a model needs to do without a channel: those that it never had, and the mean features of the idle cues."""
    return {
        "left_out": learnable_examples(examples["bad"])[0],
        "idle_row": windows.features[~windows.moving].mean(axis=0, dtype=float),
    }


def training_windows(examples: Examples, skip_end_seconds: float, owners: Array | None = None) -> Windows:
    """The learnable examples without the end of each cue, or the reason why nothing can be learnt from them.

    The features of channels that are left out become zeros. `owners` gives each feature's channels.
    """
    cues, ages = examples["cue"].astype(int), examples["age"]
    ends = np.zeros(cues.max(initial=0) + 1)
    np.maximum.at(ends, cues, ages)
    left_out, learnable = learnable_examples(examples["bad"])
    early = ages <= ends[cues] - skip_end_seconds + 1e-9
    windows = Windows(examples["features"], examples["moving"] > 0, cues)[early & learnable]
    windows.require_cues("training")
    if owners is not None:
        windows.features[:, left_out[owners].any(axis=0)] = 0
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
        "held_out": np.column_stack([posteriors, windows.moving, windows.cues]).astype(np.float32),
    }


def calibrate(examples: Examples, wish: Wish) -> dict[str, Any]:
    """Histograms of the averaged posterior for each class, the thresholds, and what can be expected of them."""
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
    posteriors = Windows(examples["posterior"], run.moving, run.cues)[examples["settled"] > 0]
    given = None if wish.false_starts_per_minute else best_thresholds(run.features, run.moving, counted)
    return {**_histograms(settled), **choose_thresholds(posteriors, wish, given)}


def calibrate_on_training(held_out: Array, wish: Wish) -> dict[str, Any]:
    windows = Windows(held_out[:, 0].astype(float), held_out[:, 1] > 0, held_out[:, 2])
    return {**_histograms(windows), **choose_thresholds(windows, wish)}


def _histograms(windows: Windows) -> dict[str, Array]:
    return {
        "edges": _HISTOGRAM_EDGES,
        "move": np.histogram(windows.features[windows.moving], _HISTOGRAM_EDGES)[0],
        "idle": np.histogram(windows.features[~windows.moving], _HISTOGRAM_EDGES)[0],
    }


def choose_thresholds(posteriors: Windows, wish: Wish, given: tuple[float, float] | None = None) -> dict[str, Any]:
    """The lowest thresholds that keep to the wish on an hour spliced from the idle cues, and what they cost."""
    idle, move = (
        [posteriors.features[posteriors.cues == cue] for cue in np.unique(posteriors.cues[wanted])]
        for wanted in (~posteriors.moving, posteriors.moving)
    )
    rng, weights = np.random.default_rng(0), np.ones(wish.average) / wish.average
    rest = np.convolve(spliced(idle, round(60 * _SPLICED_MINUTES / wish.step_seconds), rng), weights, "valid")
    peaks = np.array(
        [np.convolve(np.append(spliced(idle, wish.average, rng), cue), weights, "valid").max() for cue in move]
    )

    def false_starts(low: float, high: float) -> float:
        return float(np.sum(np.diff(switch_states(rest, low, high).astype(int)) > 0) / _SPLICED_MINUTES)

    limit = wish.false_starts_per_minute or np.inf
    if given is None:
        rates = np.array([false_starts(high - _HYSTERESIS, high) for high in _MOVE_THRESHOLDS])
        high = float(_MOVE_THRESHOLDS[lowest_threshold(_MOVE_THRESHOLDS, rates, limit)])
        given = (round(high - _HYSTERESIS, 2), high)
    rate, detected = false_starts(*given), float(np.mean(peaks > given[1]))
    return {
        "idle_threshold": given[0],
        "move_threshold": given[1],
        "false_starts_per_minute": rate,
        "detected_share": detected,
        "cost": describe_cost(rate, limit, detected, float(np.mean(peaks > 0.5))),
    }
