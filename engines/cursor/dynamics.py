"""Decoders with a memory: the Kalman filter and the Wiener filter. Features are examples x features throughout."""

import numpy as np

from craniux import Array

from .tuning import fit_tuning, noise_model


def fit_kalman(features: Array, states: Array, follows: Array, factors: int, shrinkage: float) -> dict[str, Array]:
    """Least squares of next state = A state + drift + noise W, and of features = H state + baseline + noise Q.

    `follows` holds the examples that come straight after the one before. Q is as in `noise_model`. The result is in
    information form, in which nothing is larger than states x features: `evidence` is HᵀQ⁻¹, `information` is HᵀQ⁻¹H
    and `expected` is HᵀQ⁻¹ baseline. A weighted mean of two such models is a valid one.
    """
    before, after = states[follows - 1], states[follows]
    drift, transition, _ = fit_tuning(after, before)
    surprises = after - before @ transition.T - drift
    baseline, tuning, _ = fit_tuning(features, states)
    residuals = features - states @ tuning.T - baseline
    own, shared = noise_model(residuals, factors, shrinkage)
    # A feature that the states explain exactly would have infinite weight.
    own = np.maximum(own, 1e-9 * features.var(axis=0))
    weighted = shared / own[:, None]
    inner = np.linalg.solve(np.eye(shared.shape[1]) + shared.T @ weighted, weighted.T)
    evidence = tuning.T / own - tuning.T @ weighted @ inner
    return {
        "transition": transition,
        "drift": drift,
        "state_noise": surprises.T @ surprises / len(surprises),
        "evidence": evidence,
        "information": evidence @ tuning,
        "expected": evidence @ baseline,
        "mean_state": states.mean(axis=0),
    }


def kalman_step(model: dict[str, Array], state: Array, covariance: Array, features: Array) -> tuple[Array, Array]:
    """The next estimate of the state, and its covariance."""
    transition, information = model["transition"], model["information"]
    predicted = transition @ state + model["drift"]
    spread = transition @ covariance @ transition.T + model["state_noise"]
    covariance = np.linalg.solve(np.eye(len(state)) + spread @ information, spread)
    innovation = model["evidence"] @ features - model["expected"] - information @ predicted
    return predicted + covariance @ innovation, (covariance + covariance.T) / 2


def fit_wiener(features: Array, targets: Array, rows: Array, taps: int, penalty: float) -> tuple[Array, Array]:
    """Ridge regression of the targets at `rows` on the features there and in the `taps - 1` examples before.

    Returns the weights (targets x taps x features, newest first) and the intercepts. The penalty is per example, on
    features scaled to unit variance. Conjugate gradients solve it without the matrix of all histories, which would be
    `taps` times the size of the features.
    """
    from scipy.sparse.linalg import LinearOperator, cg

    mean, spread = features.mean(axis=0), np.where(np.ptp(features, axis=0) > 0, features.std(axis=0), np.inf)
    scaled = (features - mean) / spread
    shape = (targets.shape[1], taps, features.shape[1])

    def predict(weights: Array) -> Array:
        parts = (weights.reshape(-1, shape[2]) @ scaled.T).reshape(*shape[:2], -1)
        return np.asarray(sum(parts[:, tap, rows - tap] for tap in range(taps)))

    def correlate(values: Array) -> Array:
        shifted = np.zeros((*shape[:2], len(scaled)))
        for tap in range(taps):
            shifted[:, tap, rows - tap] = values - values.mean(axis=1, keepdims=True)
        return np.asarray((shifted.reshape(-1, len(scaled)) @ scaled).ravel() / len(rows))

    wanted = correlate(targets[rows].T)
    normal = LinearOperator((len(wanted),) * 2, lambda each: correlate(predict(each)) + penalty * each, dtype=float)
    solution, _ = cg(normal, wanted, rtol=1e-7, maxiter=5000)
    weights = solution.reshape(shape) / spread
    return weights, targets[rows].mean(axis=0) - predict(solution).mean(axis=1) - weights.sum(axis=1) @ mean
