"""The optimal linear estimator (Salinas and Abbott 1994)."""

from typing import Any

import numpy as np

from craniux import Array

from .tuned import TunedDecoder, fit_tuned
from .tuning import noise_model, optimal_linear_estimator
from .velocity import SharedNoiseDecoder


def fit(factors: int, shrinkage: float, *arguments: Any) -> dict[str, Any]:
    model, deviations, velocity = fit_tuned(*arguments)
    own, shared = noise_model(deviations - velocity @ model["tuning"].T, factors, shrinkage)
    strengths, axes = np.linalg.eigh(velocity.T @ velocity / len(velocity))
    return {
        **model,
        "own_noise": own,
        "shared_noise": shared,
        "movement_root": axes * np.sqrt(np.maximum(strengths, 0)),
    }


class OptimalLinearEstimator(TunedDecoder, SharedNoiseDecoder):
    """The linear weights of least squared error, which allow for uneven preferred directions and shared noise.

    It is regularised by keeping only the largest components of the noise that features share, and shrinking those.
    """

    def start_fit(self) -> None:
        self.background(fit, self.noise_factors, self.shrinkage, *self.tuning_arguments(), then=self.adopt)

    def weights_of(self, model: dict[str, Any], used: Array) -> Array:
        return optimal_linear_estimator(
            model["tuning"][used], model["movement_root"], model["own_noise"][used], model["shared_noise"][used]
        )
