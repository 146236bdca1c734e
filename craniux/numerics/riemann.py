"""The affine-invariant geometry of symmetric positive definite matrices (Barachant et al. 2012).

Every function takes one matrix or a stack of them, (..., n, n).
"""

from collections.abc import Callable

import numpy as np

from craniux.engine.block import Array

# Rounding can push a small eigenvalue to zero or below.
_SMALLEST = 1e-30


def covariance(windows: Array, shrinkage: float = 0.0) -> Array:
    """Covariances of (..., channels, samples), moved by `shrinkage` towards a multiple of the identity."""
    centred = windows - windows.mean(axis=-1, keepdims=True)
    return shrink(centred @ np.swapaxes(centred, -1, -2) / windows.shape[-1], shrinkage)


def shrink(matrices: Array, shrinkage: float) -> Array:
    """(1 - shrinkage) C + shrinkage I trace(C) / n."""
    size = matrices.shape[-1]
    level = np.trace(matrices, axis1=-2, axis2=-1)[..., None, None] / size
    return np.asarray((1 - shrinkage) * matrices + shrinkage * level * np.eye(size))


def _of_eigenvalues(matrices: Array, function: Callable[[Array], Array]) -> Array:
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray((vectors * function(values)[..., None, :]) @ np.swapaxes(vectors, -1, -2))


def power(matrices: Array, exponent: float) -> Array:
    """The symmetric power. That of -0.5 is the whitener of a reference."""
    return _of_eigenvalues(matrices, lambda values: np.maximum(values, _SMALLEST) ** exponent)


def logarithm(matrices: Array) -> Array:
    return _of_eigenvalues(matrices, lambda values: np.log(np.maximum(values, _SMALLEST)))


def exponential(symmetric: Array) -> Array:
    return _of_eigenvalues(symmetric, np.exp)


def distance(matrices: Array, reference: Array) -> Array:
    """The root of the summed squares of the log eigenvalues of R^-1 C."""
    whitener = power(reference, -0.5)
    values = np.linalg.eigvalsh(whitener @ matrices @ whitener)
    return np.asarray(np.linalg.norm(np.log(np.maximum(values, _SMALLEST)), axis=-1))


def mean(matrices: Array, tolerance: float = 1e-8, most_steps: int = 50) -> Array:
    """The matrix whose summed squared distance to those along the first axis is least."""
    centre: Array = matrices.mean(axis=0)
    step, last = 1.0, np.inf
    for _ in range(most_steps):
        root, whitener = power(centre, 0.5), power(centre, -0.5)
        direction = logarithm(whitener @ matrices @ whitener).mean(axis=0)
        length = float(np.linalg.norm(direction))
        # Full steps overshoot when the matrices lie far apart.
        step, last = step * (0.5 if length > 0.9 * last else 1.0), length
        centre = root @ exponential(step * direction) @ root
        if length < tolerance:
            break
    return centre


def tangent_vectors(matrices: Array, whitener: Array) -> Array:
    """(..., n (n + 1) / 2) coordinates in the tangent space at the reference whose `power` of -0.5 is `whitener`.

    A vector is the upper triangle of log(W C W), weighted so that its length is the distance to the reference.
    """
    rows, columns = np.triu_indices(matrices.shape[-1])
    upper = logarithm(whitener @ matrices @ whitener)[..., rows, columns]
    return np.asarray(upper * np.where(rows == columns, 1.0, np.sqrt(2)))
