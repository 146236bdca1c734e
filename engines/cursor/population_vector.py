"""The population vector (Degenhart et al. 2011, equation 3)."""

from typing import Any

import numpy as np

from craniux import Array, Param
from craniux.numerics.directions import preferred_directions

from .tuned import TunedDecoder, fit_tuned
from .tuning import population_scales


def votes(tuning: Array, weighting: str) -> Array:
    return preferred_directions(tuning) if weighting == "equal" else tuning


def fit(weighting: str, *arguments: Any) -> dict[str, Any]:
    model, deviations, velocity = fit_tuned(*arguments)
    best_first = np.argsort(-model["r2"], kind="stable")
    # One scale for each place that the threshold can have, so that moving it needs no new training.
    scales = population_scales(deviations[:, best_first], votes(model["tuning"], weighting)[best_first], velocity)
    return {**model, "scales": scales, "weighting": weighting}


class PopulationVector(TunedDecoder):
    """The sum of each feature's deviation from baseline along its preferred direction, scaled to fit the velocity."""

    weighting = Param(
        "equal",
        "From the next training on: features count alike, as in the paper, or by the depth of their tuning.",
        choices=["equal", "depth"],
        live=True,
    )

    def start_fit(self) -> None:
        self.background(fit, self.weighting, *self.tuning_arguments(), then=self.adopt)

    def weights_of(self, model: dict[str, Any], used: Array) -> Array:
        return np.asarray(model["scales"][len(used) - 1] * votes(model["tuning"][used], model["weighting"]))
