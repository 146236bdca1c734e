"""Move or idle from covariances in the tangent space, with any classifier of scikit-learn."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from craniux import Array, CraniuxError, Examples, Output, Param, Signal
from craniux.numerics import estimators, riemann
from craniux.numerics.discriminants import fit_gaussians, gaussian_posterior

from .move_idle import MoveIdleDecoder
from .move_idle_fitting import Windows, held_out, summary, training_windows

_USUAL_CLASSIFIER = "RidgeClassifier"


@dataclass
class Recipe:
    channels: int
    shrinkage: float
    skip_end_seconds: float
    folds: int
    classifier: str
    options: dict[str, Any]
    seed: int


def _matrices(row: Array, channels: int, shrinkage: float) -> Array:
    """Bands x channels x channels, from a flat row of `band-covariance`."""
    first, second = np.triu_indices(channels)
    values = row.reshape(len(first), -1).T
    matrices = np.empty((len(values), channels, channels))
    matrices[:, first, second] = matrices[:, second, first] = values
    return riemann.shrink(matrices, shrinkage)


def _tangent(model: dict[str, Any], row: Array) -> Array:
    matrices = _matrices(row, model["whiteners"].shape[-1], model["shrinkage"])
    return riemann.tangent_vectors(matrices, model["whiteners"]).ravel()


def _powers(rows: Array, channels: int) -> Array:
    first, second = np.triu_indices(channels)
    return np.asarray(rows.reshape(len(rows), len(first), -1)[:, first == second].sum(axis=2))


def fit(examples: Examples, recipe: Recipe) -> dict[str, Any]:
    from sklearn.base import clone

    windows = training_windows(examples, recipe.skip_end_seconds)
    powers = _powers(windows.features, recipe.channels)
    reference = _matrices(windows.features.mean(axis=0, dtype=float), recipe.channels, recipe.shrinkage)
    model: dict[str, Any] = {"whiteners": riemann.power(reference, -0.5), "shrinkage": recipe.shrinkage}
    vectors = np.array([_tangent(model, row) for row in windows.features])
    # At a mean length of 1, a classifier's regularisation means the same for any number of channels and bands.
    model.update(centre=vectors.mean(axis=0), scale=float(np.sqrt(vectors.var(axis=0).sum())))
    windows.features = vectors = (vectors - model["centre"]) / model["scale"]
    unfitted = estimators.make_classifier(recipe.classifier, recipe.options, recipe.seed)

    def fitted(training: Windows) -> Any:
        try:
            return clone(unfitted).fit(training.features, training.moving.astype(int))
        except (ValueError, np.linalg.LinAlgError) as error:
            raise CraniuxError(f"{recipe.classifier} cannot be fitted: {error} Choose another.") from None

    # With more features than examples the training scores are far too clean, so the Gaussians get held-out ones.
    scores = held_out(windows, lambda training, rows: estimators.decision_values(fitted(training), rows), recipe.folds)
    model["gaussians"] = fit_gaussians(scores[:, None], windows.moving)
    model.update(_stored(fitted(windows), vectors[:: max(1, len(vectors) // 20)], recipe.channels))
    return {**model, **summary(windows, gaussian_posterior(model["gaussians"], scores[:, None]), powers)}


def _stored(classifier: Any, probes: Array, channels: int) -> dict[str, Any]:
    """A linear classifier as its coefficients, with each channel's weight in each band; any other as plain data."""
    expected = estimators.decision_values(classifier, probes)
    coefficients = np.ravel(getattr(classifier, "coef_", ()))
    if len(coefficients) == probes.shape[1]:
        offsets = expected - probes @ coefficients
        if np.allclose(offsets, offsets[0]):
            by_pair = coefficients.reshape(-1, channels * (channels + 1) // 2).T
            weights = np.linalg.norm(_matrices(by_pair, channels, 0), axis=2).T
            return {"coefficients": coefficients, "intercept": float(offsets[0]), "weights": weights}
    plain = estimators.to_plain(classifier)
    if not np.allclose(estimators.decision_values(estimators.from_plain(plain), probes), expected):
        raise CraniuxError(f"{type(classifier).__name__} cannot be stored without pickle. Choose another.")
    return {"classifier": plain}


class MoveIdleTangent(MoveIdleDecoder):
    """Move or idle from the `band-covariance` stage: tangent space, a classifier, and Gaussian Bayes on its score.

    Slow drift is taken off the score. The drift is measured from the mean score of the class that is being decoded,
    so that a long rest does not creep towards `move`.
    """

    window_seconds = Param(1.0, "Length of the window behind a row of features.", unit="s", minimum=0, maximum=600)
    shrinkage = Param(0.02, "Moves each covariance towards a multiple of the identity.", minimum=1e-6, maximum=1)
    classifier = Param(_USUAL_CLASSIFIER, "A classifier of scikit-learn, such as LogisticRegression or SVC.")
    options: Param[dict[str, Any]] = Param({}, "Its settings, as in { C = 10 }.", kind=dict[str, Any])
    folds = Param(5, "Folds of whole cues in the cross-validation.", minimum=2, maximum=100)
    recentre_seconds = Param(15.0, "Time constant of the drift; 0 to hold it.", unit="s", minimum=0, live=True)

    drift = Output("What is taken off the classifier's score.", send=False)

    def preflight(self, signal: Signal) -> Signal:
        self._channels = count = math.isqrt(2 * len(signal.channels))
        first, second = np.triu_indices(count)
        names = [name for name, alone in zip(signal.channels, first == second, strict=False) if alone]
        if (
            len(first) != len(signal.channels)
            or not signal.frequencies
            or (count > 1 and "*" not in signal.channels[1])
        ):
            raise CraniuxError("It needs covariances. End the stages with `band-covariance`.")
        if self.classifier != _USUAL_CLASSIFIER or self.options:
            estimators.make_classifier(self.classifier, self.options)
        control = super().preflight(signal)
        self._channel_names = tuple(names)
        self._rebuilt: tuple[Any, Any] = (None, None)
        self.drift = 0.0
        return control

    def configure(self) -> None:
        super().configure()
        if self.model and "classifier" in self.model and self._rebuilt[0] is not self.model:
            self._rebuilt = (self.model, estimators.from_plain(self.model["classifier"]))

    def posterior(self, model: dict[str, Any], row: Array) -> float:
        vector = (_tangent(model, row) - model["centre"]) / model["scale"]
        if "coefficients" in model:
            score = vector @ model["coefficients"] + model["intercept"]
        else:
            score = estimators.decision_values(self._rebuilt[1], vector[None])[0]
        centred = float(score - self.drift)
        posterior = float(gaussian_posterior(model["gaussians"], np.array([[centred]]))[0])
        if self.recentre_seconds:
            idle, move = model["gaussians"]["means"].ravel()
            surprise = centred - float(posterior * move + (1 - posterior) * idle)
            self.drift += surprise * min(1.0, 1 / (self.recentre_seconds * self.input_signal.rate))
        return posterior

    def channel_powers(self, row: Array) -> Array:
        return np.asarray(_powers(row[None], self._channels)[0])

    def start_fit(self) -> None:
        seed = int(self.rng.integers(2**31))
        recipe = Recipe(
            self._channels, self.shrinkage, self.skip_end_seconds, self.folds, self.classifier, self.options, seed
        )
        self.background(fit, self.examples, recipe, then=self.adopt)

    def adopt(self, model: dict[str, Any]) -> None:
        super().adopt(model)
        self.drift = 0.0
