"""What the `erp` decoder fits in the background: the potato and the classifier."""

from typing import Any

import numpy as np

from craniux import Array, CraniuxError, Examples, report_progress
from craniux.numerics import riemann
from craniux.toolkit import learnable_examples, listing

from . import classifiers as erp
from .potato import fit_potato

_FOLDS = 4
_FEWEST_OF_A_CLASS = 20
_LEAST_SLOPE = 1e-3
FEWEST_WINDOWS = 10


def usable_channels(windows: Array, names: list[str], left_out: Array) -> Array:
    """The positions of the channels to use, or the reason why their covariance is singular."""
    used = np.flatnonzero(~left_out)
    if len(used) < 2:
        raise CraniuxError("Fewer than two electrodes give a signal. Check the headset and its reference.")
    if dependent := erp.dependent_channels(riemann.covariance(np.concatenate(windows[:, used], axis=1))):
        raise CraniuxError(
            f"The covariance of the channels is singular: {listing(names[used[each]] for each in dependent)} "
            "are flat, bridged or mixtures of each other. Reseat them, or name one in acquisition.exclude."
        )
    return used


def fit_rest(rest: Examples, names: list[str], threshold: float) -> dict[str, Any]:
    left_out, learnable = learnable_examples(rest["bad"])
    windows = rest["window"][learnable].astype(float)
    if len(windows) < FEWEST_WINDOWS:
        raise CraniuxError("Electrodes were bad for most of the rest. Check them, and rest again.")
    used = usable_channels(windows, names, left_out)
    potato = fit_potato(riemann.covariance(windows[:, used], erp.SHRINKAGE), threshold)
    return {"channels": used, "window_length": windows.shape[2], "potato": vars(potato)}


def fit_classifier(examples: Examples, names: list[str], method: str, filter_count: int) -> dict[str, Any]:
    """The classifier, its cross-validated AUC, and the line that turns its score into a log-likelihood ratio."""
    from sklearn.linear_model import LogisticRegression

    left_out, learnable = learnable_examples(examples["bad"])
    whole, targets = examples["epoch"][learnable].astype(float), examples["target"][learnable] > 0
    if min(targets.sum(), (~targets).sum()) < _FEWEST_OF_A_CLASS:
        raise CraniuxError(
            f"Too few targets: there are {targets.sum()} clean target epochs and {(~targets).sum()} others, and "
            f"training needs {_FEWEST_OF_A_CLASS} of each. Check the signal, and calibrate for longer."
        )
    used = usable_channels(whole, names, left_out)
    epochs = whole[:, used]
    fit, score = erp.METHODS[method]
    # Epochs overlap, so a fold is a stretch of time and not a random draw.
    folds = np.zeros(len(targets), int)
    for kind in (targets, ~targets):
        folds[kind] = np.arange(kind.sum()) * _FOLDS // kind.sum()
    scores = np.zeros(len(targets))
    for fold in range(_FOLDS):
        tested = folds == fold
        scores[tested] = score(fit(epochs[~tested], targets[~tested], filter_count), epochs[tested])
        report_progress((fold + 1) / (_FOLDS + 1))
    spread = scores.std() or 1.0
    # With the classes weighted alike, the log odds are the log-likelihood ratio.
    line = LogisticRegression(class_weight="balanced").fit((scores - scores.mean())[:, None] / spread, targets)
    slope = max(_LEAST_SLOPE, line.coef_[0, 0]) / spread
    return {
        "method": method,
        "channels": used,
        "classifier": fit(epochs, targets, filter_count),
        "slope": slope,
        "offset": line.intercept_[0] - slope * scores.mean(),
        "auc": erp.area_under_curve(targets, scores),
        "targets": int(targets.sum()),
        "averages": np.array([whole[~targets].mean(axis=0), whole[targets].mean(axis=0)]),
    }
