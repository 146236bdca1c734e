"""The Wiener filter."""

from typing import Any

import numpy as np

from craniux import Array, CraniuxError, Examples, Param, Signal

from .dynamics import fit_wiener
from .velocity import VelocityDecoder, training_data, unbroken

_MAX_WEIGHTS = 2_000_000


def fit(examples: Examples, taps: int, penalty: float) -> dict[str, Any]:
    rows = unbroken(examples, taps)
    weights, intercept = fit_wiener(*training_data(examples), rows, taps, penalty)
    return {"weights": weights, "intercept": intercept, "examples": len(rows)}


class Wiener(VelocityDecoder):
    """A weighted sum of the features over their recent history, fitted by ridge regression."""

    taps = Param(10, "Length of the history, in updates of the features.", minimum=1, maximum=1000)
    penalty = Param(0.1, "Ridge penalty, relative to a feature's variance.", minimum=1e-6, maximum=1e9, live=True)

    blended_parts = ("weights", "intercept")
    has_memory = True

    def preflight(self, signal: Signal) -> Signal:
        if self.taps * signal.size > _MAX_WEIGHTS:
            raise CraniuxError(f"The history would be over the limit of {_MAX_WEIGHTS:,} values. Shorten it.", "taps")
        self.history, self.has_history = np.zeros((self.taps, signal.size)), False
        return super().preflight(signal)

    def configure(self) -> None:
        if self.model:
            dimensions, taps, _ = self.model["weights"].shape
            self.check_dimensions(dimensions)
            if taps != self.taps:
                raise CraniuxError(f"The weights were trained with {taps} taps, not {self.taps}.", "taps")

    def decode(self, features: Array) -> Array:
        # At the start the first features stand in for the past, since zeros could be far from anything real.
        self.history[1:] = self.history[:-1] if self.has_history else features
        self.history[0], self.has_history = features, True
        if not self.model:
            return np.zeros(self.dimensions)
        weights = self.model["weights"].reshape(self.dimensions, -1)
        return np.asarray(weights @ self.history.ravel() + self.model["intercept"])

    def start_fit(self) -> None:
        self.background(fit, self.examples, self.taps, self.penalty, then=self.adopt)
