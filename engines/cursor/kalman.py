"""The Kalman filter of position and velocity."""

from typing import Any

import numpy as np

from craniux import Array, CraniuxError, Examples, Output, Param, Signal

from .dynamics import fit_kalman, kalman_step
from .velocity import SharedNoiseDecoder, training_data, unbroken


def fit(examples: Examples, use_position: bool, factors: int, shrinkage: float) -> dict[str, Any]:
    features, velocity = training_data(examples)
    position = examples["position"] if use_position else np.zeros_like(velocity)
    if not np.isfinite(position).all():
        raise CraniuxError("Some positions in the examples are not finite. Set use_position to false.")
    model = fit_kalman(features, np.hstack([position, velocity]), unbroken(examples, 2), factors, shrinkage)
    return {**model, "examples": len(features)}


class Kalman(SharedNoiseDecoder):
    """A Kalman filter whose state is position and velocity. The control signal is the velocity.

    How the state moves on, and how the features depend on it, are both fitted to the examples. It does its own
    smoothing, so give it features of single bins.
    """

    use_position = Param(True, "From the next training on: have position in the state, as well as velocity.", live=True)
    estimate = Output("The estimated position, and then velocity.", axes=["state"], send=False)

    blended_parts = ("transition", "drift", "state_noise", "evidence", "information", "expected", "mean_state")
    has_memory = True

    def preflight(self, signal: Signal) -> Signal:
        self.covariance = np.zeros((2 * self.dimensions, 2 * self.dimensions))
        return super().preflight(signal)

    def configure(self) -> None:
        if self.model:
            self.check_dimensions(len(self.model["drift"]) // 2)

    def decode(self, features: Array) -> Array:
        if not self.model:
            return np.zeros(self.dimensions)
        state = self.model["mean_state"] if self.estimate is None else self.estimate
        state, self.covariance = kalman_step(self.model, state, self.covariance, features)
        self.estimate = state
        return state[self.dimensions :]

    def start_fit(self) -> None:
        self.background(fit, self.examples, self.use_position, self.noise_factors, self.shrinkage, then=self.adopt)
