"""What the population vector and the optimal linear estimator share: each feature's tuning, and a threshold on R²."""

from typing import Any

import numpy as np

from craniux import Array, Examples, Model, Output, Param, report_progress

from .tuning import fit_tuning, shuffled_r2
from .velocity import VelocityDecoder, training_data

PERCENTILES = (80, 90, 95)


class TunedDecoder(VelocityDecoder):
    """A subclass gives `weights_of` the features that are above the threshold."""

    r2_threshold: Param[float | None] = Param(
        None,
        "Features with an R² above this are used; by default, above 95% of shuffled ones.",
        minimum=0,
        maximum=1,
        live=True,
        kind=float | None,
    )
    shuffles = Param(
        1000, "How often the targets are shuffled to find R² by chance.", minimum=1, maximum=100_000, live=True
    )
    model = Model(
        "Each feature's `baseline`, `tuning` and `r2`, and by chance the `shuffled_mean` and the 80th, 90th and 95th "
        "`shuffled_percentiles` of R².",
        plot="tuning",
    )
    contributions = Output(
        "Each used feature's part of the control signal.", axes=["feature", "dimension"], plot="tuning", view_only=True
    )

    blended_parts = ("baseline", "tuning")

    def weights_of(self, model: dict[str, Any], used: Array) -> Array:
        """Used features x dimensions."""
        raise NotImplementedError

    def configure(self) -> None:
        self._used, self._baseline, self._weights = np.zeros(0, int), np.zeros(0), np.zeros((0, self.dimensions))
        if self.model:
            self.check_dimensions(self.model["tuning"].shape[1])
            threshold = self.model["shuffled_percentiles"][-1] if self.r2_threshold is None else self.r2_threshold
            self._used = np.flatnonzero(self.model["r2"] > threshold)
            self._baseline = self.model["baseline"][self._used]
            if len(self._used):
                self._weights = self.weights_of(self.model, self._used)

    def decode(self, features: Array) -> Array:
        deviations = features[self._used] - self._baseline
        if self.watched:
            self.contributions = self.gain * deviations[:, None] * self._weights
        return np.asarray(deviations @ self._weights)

    def adopt(self, model: dict[str, Any]) -> None:
        super().adopt(model)
        self.configure()
        if not len(self._used):
            self.warn("No feature is above the R² threshold, so the control signal is zero. Lower it, or gather more.")

    def tuning_arguments(self) -> tuple[Any, ...]:
        return self.examples, self.shuffles, self.update_rate, int(self.rng.integers(2**32))


def fit_tuned(examples: Examples, shuffles: int, rate: float, seed: int) -> tuple[dict[str, Any], Array, Array]:
    """The common parts of the model, each example's deviations from the baseline, and the velocities."""
    features, velocity = training_data(examples)
    baseline, tuning, r2 = fit_tuning(features, velocity)
    edges = np.flatnonzero(np.diff(examples["trial"])) + 1
    if len(edges) < 3:
        # With no trials to shuffle, pieces of a second stand in.
        edges = np.arange(0, len(features), max(1, min(round(rate), len(features) // 8)))[1:]
    segments = np.split(np.arange(len(features)), edges)
    chance = shuffled_r2(features, velocity, segments, shuffles, np.random.default_rng(seed), report_progress)
    model = {
        "baseline": baseline,
        "tuning": tuning,
        "r2": r2,
        "shuffled_mean": chance.mean(),
        "shuffled_percentiles": np.percentile(chance, PERCENTILES),
        "examples": len(features),
    }
    return model, features - baseline, velocity
