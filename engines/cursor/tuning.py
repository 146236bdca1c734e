"""Linear tuning of features to movement, and decoders built on it. Features are examples x features throughout."""

from collections.abc import Callable

import numpy as np

from craniux import Array

_MAX_SHUFFLED_FEATURES = 2000


def _basis(movement: Array) -> Array:
    """Orthonormal columns that span the centred movement."""
    left, strengths, _ = np.linalg.svd(movement - movement.mean(axis=0), full_matrices=False)
    return np.asarray(left[:, strengths > 1e-9 * strengths[0]])


def _standardised(features: Array) -> Array:
    """Centred, with columns of length 1; a constant one is zero."""
    centred = features - features.mean(axis=0)
    lengths = np.linalg.norm(centred, axis=0)
    return np.asarray(centred / np.where(np.ptp(features, axis=0) > 0, lengths, np.inf))


def fit_tuning(features: Array, movement: Array) -> tuple[Array, Array, Array]:
    """Least squares of feature = baseline + tuning . movement: the baselines, tuning (features x dimensions) and R²."""
    centre = movement.mean(axis=0)
    tuning = (np.linalg.pinv(movement - centre, 1e-9) @ features).T
    tuning[np.ptp(features, axis=0) == 0] = 0
    r2 = ((_basis(movement).T @ _standardised(features)) ** 2).sum(axis=0)
    return features.mean(axis=0) - tuning @ centre, tuning, r2


def shuffled_r2(
    features: Array,
    movement: Array,
    segments: list[Array],
    shuffles: int,
    rng: np.random.Generator,
    progress: Callable[[float], None],
) -> Array:
    """R² by chance, shuffles x features. Whole segments change places, since neighbouring examples are alike."""
    varying = np.flatnonzero(np.ptp(features, axis=0) > 0)
    chosen = rng.permutation(varying)[:_MAX_SHUFFLED_FEATURES]
    basis, standardised = _basis(movement), _standardised(features[:, chosen])
    found = []
    for done in range(0, shuffles, 25):
        orders = [
            np.concatenate([segments[each] for each in rng.permutation(len(segments))])
            for _ in range(min(25, shuffles - done))
        ]
        projections = np.concatenate([basis[order].T for order in orders]) @ standardised
        found.append((projections.reshape(len(orders), basis.shape[1], -1) ** 2).sum(axis=1))
        progress(done / shuffles)
    return np.concatenate(found)


def population_scales(deviations: Array, directions: Array, movement: Array) -> Array:
    """For the first 1, 2, ... features: the factor that brings their population vector closest to the movement."""
    vector, scales = np.zeros_like(movement), np.zeros(len(directions))
    for count, (deviation, direction) in enumerate(zip(deviations.T, directions, strict=True)):
        vector += np.outer(deviation, direction)
        scales[count] = np.vdot(vector, movement) / max(float(np.vdot(vector, vector)), 1e-300)
    return scales


def noise_model(residuals: Array, factors: int, shrinkage: float) -> tuple[Array, Array]:
    """The residuals' covariance as a diagonal plus its largest shared components (features x factors).

    `shrinkage` moves that share of the components to the diagonal.
    """
    spread = residuals.std(axis=0)
    scaled = residuals / np.where(spread > 0, spread, 1) / np.sqrt(len(residuals))
    _, strengths, directions = np.linalg.svd(scaled, full_matrices=False)
    shared = directions[:factors].T * strengths[:factors] * np.sqrt(1 - shrinkage)
    own = np.maximum(1 - (shared**2).sum(axis=1), 1e-6)
    return own * np.where(spread > 0, spread, 1) ** 2, shared * spread[:, None]


def optimal_linear_estimator(tuning: Array, movement_root: Array, own_noise: Array, shared_noise: Array) -> Array:
    """Salinas and Abbott's weights Q⁻¹L (features x dimensions), with Q = B M Bᵀ + S Sᵀ + diag(own) and L = B M.

    B is the tuning, M = `movement_root` times its transpose is the movement's second moment, and S the shared noise.
    Woodbury's identity leaves a system no larger than the dimensions plus the factors.
    """
    loadings = np.hstack([tuning @ movement_root, shared_noise])
    weighted = loadings / own_noise[:, None]
    inverse = np.linalg.inv(np.eye(loadings.shape[1]) + loadings.T @ weighted)
    return np.asarray(weighted @ inverse[:, : tuning.shape[1]] @ movement_root.T)


def ridge(features: Array, targets: Array, penalty: float) -> tuple[Array, Array]:
    """Weights (features x targets) and intercepts. The penalty is per example, on features scaled to unit variance."""
    spread = np.where(np.ptp(features, axis=0) > 0, features.std(axis=0), np.inf)
    scaled = (features - features.mean(axis=0)) / spread
    centred = targets - targets.mean(axis=0)
    damping = max(penalty, 1e-10) * len(scaled)
    if scaled.shape[1] <= len(scaled):
        weights = np.linalg.solve(scaled.T @ scaled + damping * np.eye(scaled.shape[1]), scaled.T @ centred)
    else:
        weights = scaled.T @ np.linalg.solve(scaled @ scaled.T + damping * np.eye(len(scaled)), centred)
    weights /= spread[:, None]
    return weights, targets.mean(axis=0) - features.mean(axis=0) @ weights
