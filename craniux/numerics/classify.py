"""Two-class discriminants and their scores, on plain arrays. Labels are 0 and 1, or False and True."""

import numpy as np
from numpy.typing import ArrayLike

from craniux.engine.block import Array


def shrunk_covariance(centred: Array, shrinkage: float | None = None) -> Array:
    """The covariance of examples x features, with its correlations scaled by 1 - `shrinkage`.

    None takes Ledoit and Wolf's (2004) estimate of the best shrinkage.
    """
    count, size = centred.shape
    spread = np.sqrt(np.mean(centred**2, axis=0))
    spread[spread == 0] = 1.0
    scaled = centred / spread
    sample = scaled.T @ scaled / count
    target = np.eye(size) * (np.trace(sample) / size or 1.0)
    if shrinkage is None:
        error = (np.mean(np.sum(scaled**2, axis=1) ** 2) - np.sum(sample**2)) / count
        distance = np.sum((sample - target) ** 2)
        shrinkage = float(np.clip(error / distance, 0, 1)) if distance > 0 else 0.0
    return np.asarray(((1 - shrinkage) * sample + shrinkage * target) * np.outer(spread, spread))


def fit_lda(features: Array, labels: ArrayLike, shrinkage: float | None = None) -> tuple[Array, float]:
    """Weights and bias, such that `features @ weights + bias` is the log odds of class 1 under equal priors."""
    second = np.asarray(labels, bool)
    means = np.array([features[~second].mean(axis=0), features[second].mean(axis=0)])
    within = shrunk_covariance(features - means[second.astype(int)], shrinkage)
    # Solving in correlations makes the cut-off for redundant features independent of their units.
    spread = np.sqrt(np.diag(within))
    spread[spread == 0] = 1.0
    solution = np.linalg.lstsq(within / np.outer(spread, spread), (means[1] - means[0]) / spread, rcond=1e-10)[0]
    weights = solution / spread
    return weights, float(-weights @ means.mean(axis=0))


def logistic(log_odds: ArrayLike) -> Array:
    """The probability with these log odds. It never overflows."""
    return np.asarray(0.5 + 0.5 * np.tanh(np.asarray(log_odds) / 2))


def balanced_accuracy(truth: ArrayLike, decided: ArrayLike) -> float:
    """The mean, over the classes that occur in `truth`, of the share decided rightly. Any labels; NaN for none."""
    truth, decided = np.asarray(truth), np.asarray(decided)
    recalls = [np.mean(decided[truth == label] == label) for label in np.unique(truth)]
    return float(np.mean(recalls)) if recalls else float("nan")
