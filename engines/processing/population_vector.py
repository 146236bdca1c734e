"""The population vector (Degenhart et al. 2011, equation 3)."""

from typing import Any

import numpy as np

from craniux import Array
from craniux.numerics.tuning import population_scales, preferred_directions

from .tuned import TunedDecoder, fit_tuned


def fit(*arguments: Any) -> dict[str, Any]:
    model, deviations, velocity = fit_tuned(*arguments)
    best_first = np.argsort(-model["r2"], kind="stable")
    directions = preferred_directions(model["tuning"])
    # One scale for each place that the threshold can have, so that moving it needs no new training.
    return {**model, "scales": population_scales(deviations[:, best_first], directions[best_first], velocity)}


class PopulationVector(TunedDecoder):
    """The sum of each feature's deviation from its baseline along its preferred direction, scaled to fit the velocity."""

    def start_fit(self) -> None:
        self.background(fit, *self.tuning_arguments(), then=self.adopt)

    def weights_of(self, model: dict[str, Any], used: Array) -> Array:
        return np.asarray(model["scales"][len(used) - 1] * preferred_directions(model["tuning"][used]))
