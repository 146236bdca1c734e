"""The Riemannian potato (Barachant, Andreev and Congedo 2013): the region where covariances of clean EEG lie."""

import math
from dataclasses import dataclass

import numpy as np

from craniux import Array
from craniux.numerics import riemann

_FOLDS = 5
_SMALLEST_SPREAD = 0.02
_SD_PER_MAD = 1.4826


def _log_distances(covariances: Array, centre: Array) -> Array:
    return np.log(np.maximum(riemann.distance(covariances, centre), 1e-12))


@dataclass
class Potato:
    """`mean` and `spread` are those of the log distance from `centre`. `count` is how many windows they rest on."""

    centre: Array
    mean: float
    spread: float
    count: int

    def deviation(self, covariance: Array) -> float:
        """How far out a covariance lies, in standard deviations."""
        return (float(_log_distances(covariance, self.centre)) - self.mean) / self.spread

    def absorb(self, covariance: Array, deviation: float, least_weight: float) -> None:
        """Move towards a clean window, so as to follow slow changes."""
        self.count += 1
        weight = max(least_weight, 1 / self.count)
        root, whitener = riemann.power(self.centre, 0.5), riemann.power(self.centre, -0.5)
        self.centre = root @ riemann.power(whitener @ covariance @ whitener, weight) @ root
        self.mean += weight * deviation * self.spread
        self.spread = max(_SMALLEST_SPREAD, self.spread * math.sqrt((1 - weight) * (1 + weight * deviation**2)))


def fit_potato(covariances: Array, threshold: float) -> Potato:
    """From at least 10 windows of rest in their order in time. Those with artefacts, if a minority, are left out."""
    clean = covariances
    for _ in range(3):
        distances = _log_distances(covariances, riemann.mean(clean, 1e-4))
        middle = np.median(distances)
        # From the nearer half alone, which no artefact reaches.
        spread = _SD_PER_MAD * np.median(middle - distances[distances <= middle])
        clean = covariances[distances <= middle + threshold * max(spread, _SMALLEST_SPREAD)]
    # Windows lie nearer to their own centre than later ones will, so each is measured from that of the others.
    folds = np.array_split(np.arange(len(clean)), _FOLDS)
    held_out = np.concatenate(
        [_log_distances(clean[fold], riemann.mean(np.delete(clean, fold, axis=0), 1e-4)) for fold in folds]
    )
    spread = max(_SMALLEST_SPREAD, float(held_out.std()))
    return Potato(riemann.mean(clean), float(held_out.mean()), spread, len(clean))
