"""Classwise PCA, approximate information discriminant analysis (AIDA) and Gaussian Bayes, for two classes.

Examples are rows, and `labels` is True for the second class.
"""

import numpy as np

from craniux import Array
from craniux.numerics import riemann
from craniux.numerics.classify import logistic

_TINY = 1e-10


def classwise_bases(examples: Array, labels: Array) -> list[Array]:
    """For each class, orthonormal columns that span its main components and the difference of the class means.

    A component is kept if its variance is above the mean of those that are not zero.
    """
    classes = [examples[~labels], examples[labels]]
    between = classes[1].mean(axis=0) - classes[0].mean(axis=0)
    bases = []
    for own in classes:
        _, lengths, directions = np.linalg.svd(own - own.mean(axis=0), full_matrices=False)
        variances = lengths**2
        kept = directions[variances > variances.sum() / max(1, np.sum(lengths > _TINY * lengths[0]))]
        spanning = np.vstack([kept, between / (np.linalg.norm(between) or 1.0)])
        basis, lengths, _ = np.linalg.svd(spanning.T, full_matrices=False)
        bases.append(basis[:, lengths > _TINY])
    return bases


def aida(examples: Array, labels: Array, count: int, shrinkage: float = 0.0) -> Array:
    """Features x `count` weights that keep most of what the class means and covariances tell about the class.

    They are the leading eigenvectors of log(W T W) - Σ p log(W C W), mapped back through W. C is a class's covariance
    and p its share, W whitens their mean, and T is that mean plus the covariance of the class means.
    """
    size = examples.shape[1]
    if size <= count:
        return np.eye(size)
    classes = [examples[~labels], examples[labels]]
    shares = np.array([len(own) for own in classes]) / len(examples)
    covariances = riemann.shrink(np.array([np.cov(own.T) for own in classes]), shrinkage)
    within = np.tensordot(shares, covariances, 1)
    between = classes[1].mean(axis=0) - classes[0].mean(axis=0)
    total = within + shares.prod() * np.outer(between, between)
    whitener = riemann.power(within, -0.5)
    information = riemann.logarithm(whitener @ total @ whitener)
    information -= np.tensordot(shares, riemann.logarithm(whitener @ covariances @ whitener), 1)
    weights = whitener @ np.linalg.eigh(information)[1][:, : -count - 1 : -1]
    return np.asarray(weights / np.linalg.norm(weights, 2))


def fit_gaussians(scores: Array, labels: Array) -> dict[str, Array]:
    """One Gaussian for each class of examples x scores, and the range that nearly all of the scores lie in."""
    classes = [scores[~labels], scores[labels]]
    # A class whose scores are all alike would otherwise be infinitely sure of itself.
    floor = np.diag(1e-6 * scores.var(axis=0) + 1e-100)
    covariances = np.array([np.atleast_2d(np.cov(own.T, bias=True)) + floor for own in classes])
    return {
        "means": np.array([own.mean(axis=0) for own in classes]),
        "precisions": np.linalg.inv(covariances),
        "log_determinants": np.linalg.slogdet(covariances)[1],
        "range": np.percentile(scores, [1, 99], axis=0),
    }


def gaussian_posterior(gaussians: dict[str, Array], scores: Array) -> Array:
    """The probability of the second class under equal priors, for each row of scores.

    Scores are held within the fitted range: far outside it the wider Gaussian would win on both sides.
    """
    offsets = np.clip(scores, *gaussians["range"])[:, None] - gaussians["means"]
    costs = np.einsum("eci,cij,ecj->ec", offsets, gaussians["precisions"], offsets) + gaussians["log_determinants"]
    return logistic((costs[:, 0] - costs[:, 1]) / 2)


def strongest_posterior(posteriors: Array) -> Array:
    """One posterior from subspaces x examples: each class takes its largest, and the two are normalised."""
    second, first = posteriors.max(axis=0), 1 - posteriors.min(axis=0)
    return np.asarray(second / (first + second))
