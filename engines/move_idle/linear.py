"""The two decoders of McCrimmon et al. (2017): LDA for few features, and classwise PCA for many."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from craniux import Array, Examples, Param
from craniux.numerics.classify import fit_lda

from .decoder import MoveIdleDecoder
from .discriminants import aida, classwise_bases, fit_gaussians, gaussian_posterior, strongest_posterior
from .fitting import Windows, at_rest, held_out, summary, training_windows

# A class may have no more cues than its subspace has dimensions, and AIDA takes the logarithm of its covariance.
_AIDA_SHRINKAGE = 0.05


@dataclass
class Recipe:
    """`method` is `lda`, `cpca-lda` or `cpca-aida`; `log` says whether the features are logarithms."""

    method: str
    count: int
    skip_end_seconds: float
    channels: int
    log: bool

    def powers(self, rows: Array) -> Array:
        return np.asarray((10.0**rows if self.log else abs(rows)).reshape(len(rows), self.channels, -1).sum(axis=2))

    def projections(self, windows: Windows) -> list[Array]:
        if self.method == "lda":
            return [fit_lda(windows.features, windows.moving)[0][:, None]]
        means, moving = windows.cue_means(windows.features)
        bases = classwise_bases(means, moving)
        if self.method == "cpca-aida":
            return [basis @ aida(means @ basis, moving, self.count, _AIDA_SHRINKAGE) for basis in bases]
        return [basis @ fit_lda(means @ basis, moving)[0][:, None] for basis in bases]

    def subspaces(self, windows: Windows) -> list[dict[str, Array]]:
        return [
            {"projection": projection, **fit_gaussians(windows.features @ projection, windows.moving)}
            for projection in self.projections(windows)
        ]


def _posteriors(subspaces: list[dict[str, Array]], rows: Array) -> Array:
    return strongest_posterior(np.array([gaussian_posterior(each, rows @ each["projection"]) for each in subspaces]))


def fit(examples: Examples, recipe: Recipe, owners: Array) -> dict[str, Any]:
    windows = training_windows(examples, recipe.skip_end_seconds, owners)
    windows.features = windows.features.astype(float)
    posteriors = held_out(windows, lambda training, rows: _posteriors(recipe.subspaces(training), rows))
    subspaces = recipe.subspaces(windows)
    sizes = [np.linalg.norm(each["projection"], axis=1) * windows.features.std(axis=0) for each in subspaces]
    weights = np.mean([size / (size.max() or 1.0) for size in sizes], axis=0).reshape(recipe.channels, -1)
    model = {"subspaces": subspaces, "weights": weights, **at_rest(examples, windows)}
    return {**model, **summary(windows, posteriors, recipe.powers(windows.features))}


class MoveIdleLda(MoveIdleDecoder):
    """Move or idle from band powers: shrinkage LDA, then one Gaussian for each class and Bayes' rule."""

    def method(self) -> tuple[str, int]:
        return "lda", 1

    def configure(self) -> None:
        super().configure()
        signal = self.input_signal
        self._recipe = Recipe(
            *self.method(), self.skip_end_seconds, len(signal.channels), signal.unit.startswith("log10")
        )

    def scores(self, model: dict[str, Any], row: Array) -> Array:
        return np.hstack([(row[None] @ each["projection"])[0] for each in model["subspaces"]])

    def idle_scores(self, model: dict[str, Any]) -> Array:
        return np.hstack([each["means"][0] for each in model["subspaces"]])

    def posterior(self, model: dict[str, Any], scores: Array) -> float:
        parts = np.split(scores, np.cumsum([each["projection"].shape[1] for each in model["subspaces"]])[:-1])
        posteriors = [
            gaussian_posterior(each, part[None]) for each, part in zip(model["subspaces"], parts, strict=True)
        ]
        return float(strongest_posterior(np.array(posteriors))[0])

    def channel_powers(self, row: Array) -> Array:
        return np.asarray(self._recipe.powers(row[None])[0])

    def start_fit(self) -> None:
        self.background(fit, self.examples, self._recipe, self._owners, then=self.adopt)


class MoveIdleCpca(MoveIdleLda):
    """Move or idle from many band powers: classwise PCA of each cue's mean, then LDA or AIDA, then Gaussian Bayes."""

    skip_end_seconds = Param(1.0, "Dropped from the end of each cue in training.", unit="s", minimum=0, maximum=600)
    discriminant = Param("lda", "What follows the classwise PCA.", choices=["lda", "aida"], live=True)
    aida_features = Param(1, "Features that AIDA extracts in each subspace.", minimum=1, maximum=10, live=True)

    def method(self) -> tuple[str, int]:
        return f"cpca-{self.discriminant}", self.aida_features
