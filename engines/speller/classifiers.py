"""Classifiers of event-related potentials. Epochs are (..., channels, samples), and a model is a dict of arrays."""

from typing import Any

import numpy as np
import scipy.linalg

from craniux import Array
from craniux.numerics import riemann

Fitted = dict[str, Any]

SHRINKAGE = 1e-3
_MOST_SVMS = 8


def xdawn(epochs: Array, average: Array, count: int) -> Array:
    """The `count` spatial filters, as rows, in which `average` has the largest share of the epochs' power.

    Rivet et al. 2009. The covariance of the epochs must be regular.
    """
    everything = riemann.covariance(np.concatenate(epochs, axis=1))
    _, vectors = scipy.linalg.eigh(riemann.covariance(average), everything)
    filters = vectors[:, ::-1][:, :count].T
    return np.asarray(filters / np.linalg.norm(filters, axis=1, keepdims=True))


def xdawn_covariances(epochs: Array, filters: Array, prototypes: Array) -> Array:
    """Covariances of the filtered epochs stacked under the prototypes. They hold the shape in time as well."""
    filtered = filters @ epochs
    stacked = np.concatenate([np.broadcast_to(prototypes, filtered.shape), filtered], axis=-2)
    return riemann.covariance(stacked, SHRINKAGE)


def fit_riemann(epochs: Array, targets: Array, filter_count: int) -> Fitted:
    """xDAWN covariances, their tangent space, and logistic regression (Barachant and Congedo 2014)."""
    from sklearn.linear_model import LogisticRegression

    averages = [epochs[~targets].mean(axis=0), epochs[targets].mean(axis=0)]
    # More filters than channels would repeat each other.
    filters = [xdawn(epochs, average, max(1, min(filter_count, epochs.shape[1] // 2))) for average in averages]
    model = {
        "filters": np.vstack(filters),
        "prototypes": np.vstack([each @ average for each, average in zip(filters, averages, strict=True)]),
    }
    covariances = xdawn_covariances(epochs, model["filters"], model["prototypes"])
    whitener = riemann.power(riemann.mean(covariances, tolerance=1e-3), -0.5)
    regression = LogisticRegression(max_iter=1000).fit(riemann.tangent_vectors(covariances, whitener), targets)
    return {**model, "whitener": whitener, "weights": regression.coef_[0], "bias": regression.intercept_[0]}


def riemann_scores(model: Fitted, epochs: Array) -> Array:
    covariances = xdawn_covariances(epochs, model["filters"], model["prototypes"])
    return np.asarray(riemann.tangent_vectors(covariances, model["whitener"]) @ model["weights"] + model["bias"])


def fit_svms(epochs: Array, targets: Array, filter_count: int) -> Fitted:
    """xDAWN, and linear SVMs that each learn all targets against a share of the non-targets that is as large."""
    from sklearn.svm import SVC

    filters = xdawn(epochs, epochs[targets].mean(axis=0), filter_count)
    filters /= (filters @ epochs).std(axis=(0, 2))[:, None]
    features = (filters @ epochs).reshape(len(epochs), -1)
    hits, others = np.flatnonzero(targets), np.flatnonzero(~targets)
    count = int(np.clip(round(len(others) / len(hits)), 1, _MOST_SVMS))
    shares = [np.append(hits, others[each::count]) for each in range(count)]
    svms = [
        SVC(kernel="linear", C=1 / features.shape[1], class_weight="balanced").fit(features[share], targets[share])
        for share in shares
    ]
    return {
        "filters": filters,
        "weights": np.array([svm.coef_[0] for svm in svms]).T,
        "bias": np.array([svm.intercept_[0] for svm in svms]),
    }


def svm_scores(model: Fitted, epochs: Array) -> Array:
    """The mean vote. An SVM's vote runs from -1 to 1, and is weaker inside its margin."""
    features = (model["filters"] @ epochs).reshape(*epochs.shape[:-2], -1)
    return np.asarray(np.tanh(features @ model["weights"] + model["bias"]).mean(axis=-1))


METHODS = {"riemann": (fit_riemann, riemann_scores), "svm": (fit_svms, svm_scores)}


def area_under_curve(targets: Array, scores: Array) -> float:
    """The chance that a target scores above a non-target, with ties as half."""
    others = np.sort(scores[~targets])
    below = sum(np.searchsorted(others, scores[targets], side=side) for side in ("left", "right"))
    return float(np.mean(below) / 2 / len(others))


def dependent_channels(covariance: Array) -> list[int]:
    """The channels that make a covariance singular: those that are flat, or else a mixture of others."""
    spread = np.sqrt(np.diag(covariance))
    if (flat := spread <= 1e-6 * spread.max()).any():
        return [int(each) for each in np.flatnonzero(flat)]
    values, vectors = np.linalg.eigh(covariance / np.outer(spread, spread))
    return [int(each) for each in np.flatnonzero((vectors[:, values < 1e-9] ** 2).sum(axis=1) > 1e-4)]
