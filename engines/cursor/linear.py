"""A weighted sum of the features."""

from collections.abc import Collection
from typing import Any

import numpy as np

from craniux import Array, Block, CraniuxError, Examples, Param, Signal
from craniux.readers.weights import find_features, read_weights

from .tuning import ridge
from .velocity import VelocityDecoder, training_data


def fit(examples: Examples, penalty: float) -> dict[str, Any]:
    weights, intercept = ridge(*training_data(examples), penalty)
    return {"weights": weights.T, "intercept": intercept, "examples": len(examples)}


class Linear(VelocityDecoder):
    """control = gain x (weights . features) + offset, with weights given by hand or in a table, or fitted by ridge."""

    weights: Param[list[list[float]]] = Param(
        [],
        "A row for each dimension, with a weight for each feature. Training empties it.",
        kind=list[list[float]],
        live=True,
    )
    features: Param[list[str]] = Param(
        [],
        "The features that `weights` is for, as in `C3` or `C3 15 Hz`; by default all. The others have weight 0.",
        kind=list[str],
        live=True,
    )
    weights_file = Param(
        "", "A CSV table of weights. It is read into `weights` and then emptied, so a run needs no file.", path=True
    )
    offset: Param[list[float]] = Param([0.0], "Added last: one value, or one for each dimension.", live=True)
    penalty = Param(0.1, "Ridge penalty, relative to a feature's variance.", minimum=0, live=True)

    blended_parts = ("weights", "intercept")

    def preflight(self, signal: Signal) -> Signal:
        control = super().preflight(signal)
        if self.weights_file:
            try:
                table = read_weights(self.weights_file, signal, control.channels)
            except CraniuxError as error:
                raise CraniuxError(str(error), "weights_file") from error
            self.event(f"The weights are from {self.weights_file}.")
            self.weights, self.features, self.weights_file = table.tolist(), [], ""
        return control

    def configure(self) -> None:
        size = self.input_signal.size
        columns = find_features(self.features, self.input_signal, "features") if self.features else slice(None)
        shape = (self.dimensions, len(self.features) or size)
        self._weights, self._intercept = np.zeros((self.dimensions, size)), np.zeros(self.dimensions)
        if self.weights:
            if len(self.weights) != shape[0] or any(len(row) != shape[1] for row in self.weights):
                raise CraniuxError(
                    f"It needs {shape[0]} rows (dimensions) of {shape[1]} weights (features).", "weights"
                )
            self._weights[:, columns] = self.weights
        elif self.model:
            self.check_dimensions(len(self.model["weights"]))
            self._weights, self._intercept = self.model["weights"], self.model["intercept"]
        if len(self.offset) not in (1, self.dimensions):
            raise CraniuxError(f"It needs 1 value or {self.dimensions}, not {len(self.offset)}.", "offset")
        self._offset = np.array(self.offset)

    def needed_electrodes(self) -> Collection[str]:
        signal = self.input_signal
        if signal.spare_electrodes or not set(signal.channels) <= set(signal.electrodes):
            return signal.electrodes
        weighed = self._weights.reshape(self.dimensions, len(signal.channels), -1).any(axis=(0, 2))
        return [signal.channels[each] for each in np.flatnonzero(weighed)]

    def decode(self, features: Array) -> Array:
        return np.asarray(self._weights.dot(features) + self._intercept)

    def process(self, block: Block) -> None:
        super().process(block)
        self.control += self._offset

    def start_fit(self) -> None:
        self.background(fit, self.examples, self.penalty, then=self.adopt)

    def adopt(self, model: dict[str, Any]) -> None:
        super().adopt(model)
        self.weights, self.features = [], []
