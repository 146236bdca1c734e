"""Fits and tests the `lda-hmm` decoder. All of it runs in the background."""

import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from craniux import Array, CraniuxError, Examples, open_run, report_progress
from craniux.numerics.classify import fit_lda, logistic
from craniux.numerics.self_paced import StartCounter, describe_cost, lowest_threshold, start_scores
from craniux.toolkit import verdicts

from .markov import fit_emissions, fit_transitions, forward

MAX_WINDOWS = 50_000
_FOLDS = 4
_HASTES, _CAUTIONS = (1, 4, 16, 64), (1 / 8, 1 / 4, 1 / 2)
_FEWEST_PROMPTS = 6
_THRESHOLDS = np.arange(50, 96, 3) / 100


@dataclass
class Recipe:
    """`names` are the features', and `skip` counts the windows after a prompt's onset that LDA leaves out."""

    names: list[str]
    skip: int
    shrinkage: float | None
    false_starts_per_minute: float | None = None
    window_seconds: float = 0.4


@dataclass
class Windows:
    """Labelled windows in order of time. `source` tells runs apart by content, so that renaming one hides nothing."""

    features: Array
    label: Array
    continues: Array
    source: Array


def gather(examples: Examples, runs: list[str], names: list[str]) -> Windows:
    """The windows of these runs, or with no run the examples."""
    parts = [_read(path, names) for path in dict.fromkeys(runs)]
    if not runs and len(examples):
        parts = [(examples["features"], examples["label"], examples["block"])]
    if not parts:
        raise CraniuxError("There are no labelled windows. Set `collect` and show prompts, or name stored runs.")
    if sum(len(label) for _, label, _ in parts) > MAX_WINDOWS:
        raise CraniuxError(f"That is over the limit of {MAX_WINDOWS:,} windows. Choose fewer runs.")
    return Windows(
        np.concatenate([features for features, _, _ in parts], dtype=float),
        np.concatenate([label for _, label, _ in parts]).astype(int),
        np.concatenate([np.diff(blocks, prepend=-2) == 1 for _, _, blocks in parts]),
        np.concatenate([np.full(len(features), zlib.crc32(features.tobytes())) for features, _, _ in parts]),
    )


def _read(path: str, names: list[str]) -> tuple[Array, Array, Array]:
    with open_run(path) as run:
        if "processing.example" not in run.sampled:
            raise CraniuxError(f"{run.path.name} holds no labelled windows. Choose a run with prompts.")
        if list(run.description("processing")[0]["input"]["channels"]) != names:
            raise CraniuxError(f"{run.path.name} was recorded with other features. Leave it out.")
        example = run["processing.example"]
        invalid = run["application.invalid"]
        faults = run.times_of(invalid.blocks[[cause.startswith(verdicts.LOST_ELECTRODE) for cause in invalid.values]])
        # An electrode has been bad for a moment before that is found. A window is recorded with the block after it.
        times = run.times_of(example.blocks)
        sound = np.append(faults, np.inf)[np.searchsorted(faults, times)] - times > verdicts.DETECTION_SECONDS
        return example.values[sound], run["processing.example_label"].values[sound], example.blocks[sound]


def probabilities(model: dict[str, Any], scores: Array, continues: Array) -> Array:
    beliefs = forward(scores, continues, model["transitions"], model["means"], model["variance"])
    return logistic(model["slope"] * beliefs + model["intercept"])


def _correct(model: dict[str, Any], windows: Windows, threshold: float) -> Array:
    scores = windows.features @ model["weights"] + model["bias"]
    return np.asarray((probabilities(model, scores, windows.continues) > threshold) == windows.label)


def score(model: dict[str, Any], runs: list[str], names: list[str], threshold: float) -> dict[str, Any]:
    windows = gather(Examples(), runs, names)
    seen = int(np.isin(windows.source, model["sources"]).sum())
    return {"accuracy": float(_correct(model, windows, threshold).mean()), "windows": len(windows.label), "seen": seen}


def _choose_threshold(chances: Array, label: Array, limit: float, seconds: float) -> dict[str, Any]:
    """The lowest threshold that would have kept to the limit of false starts, and what it would have cost."""
    found = []
    for threshold in _THRESHOLDS:
        counter = StartCounter()
        for closed, moving in zip((chances > threshold).tolist(), (label == 1).tolist(), strict=True):
            counter.add(seconds, closed, moving, not moving)
        found.append({name: value or 0.0 for name, value in start_scores(counter).items()})
    best = lowest_threshold(_THRESHOLDS, np.array([each["false_starts_per_minute"] for each in found]), limit)
    rate, detected = found[best]["false_starts_per_minute"], found[best]["detected_share"]
    cost = describe_cost(rate, limit, detected, found[0]["detected_share"])
    return {"threshold": float(_THRESHOLDS[best]), **found[best], "cost": cost}


def _finish(
    model: dict[str, Any], scores: Array, windows: Windows, recipe: Recipe
) -> tuple[tuple[bool, float], dict[str, Any]]:
    """Whether a model keeps to the rate of false starts and how accurate it then is; and it, with its last steps."""
    from sklearn.linear_model import LogisticRegression

    beliefs = forward(scores, windows.continues, model["transitions"], model["means"], model["variance"])
    regression = LogisticRegression(class_weight="balanced").fit(beliefs[:, None], windows.label)
    model.update(slope=float(regression.coef_[0, 0]), intercept=float(regression.intercept_[0]))
    if not (limit := recipe.false_starts_per_minute):
        return (True, float(np.mean((beliefs > 0.5) == windows.label))), model
    chances = logistic(model["slope"] * beliefs + model["intercept"])
    model.update(_choose_threshold(chances, windows.label, limit, recipe.window_seconds))
    return (
        model["false_starts_per_minute"] <= limit,
        float(np.mean((chances > model["threshold"]) == windows.label)),
    ), model


def fit(examples: Examples, runs: list[str], recipe: Recipe, current: dict[str, Any] | None) -> dict[str, Any]:
    """The new `model`, and its accuracy beside the current one's where neither has been fitted."""
    windows, skip, shrinkage = gather(examples, runs, recipe.names), recipe.skip, recipe.shrinkage
    label, positions = windows.label, np.arange(len(windows.label))
    report_progress(0.1)
    changes = np.diff(label, prepend=-1) != 0
    if changes.sum() < _FEWEST_PROMPTS:
        raise CraniuxError(f"There are {changes.sum()} prompts, and it needs {_FEWEST_PROMPTS}. Calibrate for longer.")
    settled = positions - np.maximum.accumulate(positions * changes) >= skip
    # LDA on so many features is too sure of the windows that it has seen, so the later steps get held-out scores.
    scores = {each: _held_out(windows, settled, each) for each in ((None, 1.0) if shrinkage is None else (shrinkage,))}
    shrinkage, held_out = max(scores.items(), key=lambda item: np.mean((item[1] > 0) == label, where=settled))
    report_progress(0.8)
    weights, bias = _discriminant(windows, settled, shrinkage)
    means, variance = fit_emissions(held_out[settled], label[settled])
    transitions = fit_transitions(label, windows.continues)
    common = {"weights": weights, "bias": bias, "transitions": transitions, "means": means}
    # On weak scores the model is slow to change its mind, and delay costs accuracy. A lower variance makes it quicker.
    hastes = (*_CAUTIONS, *_HASTES) if recipe.false_starts_per_minute else _HASTES
    tried = [_finish({**common, "variance": variance / haste}, held_out, windows, recipe) for haste in hastes]
    model = {**max(tried, key=lambda each: each[0])[1], "sources": np.unique(windows.source)}
    correct = (probabilities(model, held_out, windows.continues) > 0.5) == label
    model["accuracy"] = float(correct.mean())
    new, old = model["accuracy"], current["accuracy"] if current else 0.0
    if current and (unseen := ~np.isin(windows.source, current["sources"])).any():
        new, old = float(correct[unseen].mean()), float(_correct(current, windows, 0.5)[unseen].mean())
    return {"model": model, "new": new, "old": old}


def _held_out(windows: Windows, settled: Array, shrinkage: float | None) -> Array:
    """Each quarter's scores, from a discriminant of the other three."""
    positions, scores = np.arange(len(settled)), np.empty(len(settled))
    for fold in np.array_split(positions, _FOLDS):
        weights, bias = _discriminant(windows, settled & ~np.isin(positions, fold), shrinkage)
        scores[fold] = windows.features[fold] @ weights + bias
    return scores


def _discriminant(windows: Windows, used: Array, shrinkage: float | None) -> tuple[Array, float]:
    if np.bincount(windows.label[used], minlength=2).min() < 3:
        raise CraniuxError("There are too few windows of MOVE or of REST. Calibrate for longer, with longer prompts.")
    return fit_lda(windows.features[used], windows.label[used], shrinkage)
