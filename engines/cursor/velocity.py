"""What the decoders of cursor velocity share: gathering examples from feedback, and training in the background."""

from collections import deque
from typing import Any, ClassVar

import numpy as np

from craniux import Array, Block, CraniuxError, Examples, Model, Param, Signal, action
from craniux.toolkit import LearningDecoder

_FEWEST_EXAMPLES = 10


class VelocityDecoder(LearningDecoder):
    """A subclass gives `decode` and `start_fit`. The label is the feedback's `velocity`: what the subject intends."""

    dimensions = Param(2, "Dimensions of the control signal.", minimum=1, maximum=3)
    gain = Param(1.0, "Multiplies the control signal.", minimum=-1e9, maximum=1e9, live=True)
    memory_seconds = Param(
        900.0, "How much of the newest examples is kept; at most 96 MB.", unit="s", minimum=1, maximum=1e6
    )
    lag_seconds = Param(
        0.0,
        "How far the features lag the task: the reaction time and half a window.",
        unit="s",
        minimum=0,
        maximum=10,
        live=True,
    )
    blend = Param(0.0, "Share of the old weights that a new training keeps.", minimum=0, maximum=1, live=True)
    model = Model("What training found.")

    blended_parts: ClassVar[tuple[str, ...]] = ()
    """The parts of the model that `blend` mixes."""
    has_memory: ClassVar[bool] = False
    """Whether `decode` keeps state. It then takes the mean of a block's rows, and not only the newest."""

    def preflight(self, signal: Signal) -> Signal:
        super().preflight(signal)
        self.examples = Examples(most=round(self.memory_seconds * self.update_rate))
        self.decoded = np.zeros(self.dimensions)
        self.recent_labels: deque[dict[str, Any]] = deque()
        self.updates, self.gathering, self.warned_of_labels = 0, False, False
        return signal.control(*"xyz"[: self.dimensions])

    @property
    def update_rate(self) -> float:
        """How often new features come, in Hz."""
        return min(self.input_signal.rate, 1 / self.input_signal.block_seconds)

    def decode(self, features: Array) -> Array:
        """The velocity, before the gain. It is called in each block that brings new features."""
        raise NotImplementedError

    def start_fit(self) -> None:
        """Call `self.background` with `self.examples`, and `then=self.adopt`."""
        raise NotImplementedError

    def process(self, block: Block) -> None:
        unlabelled = self.take_unlabelled()
        if self.gathering:
            self.recent_labels.append(block.feedback)
            lag = round(self.lag_seconds / self.input_signal.block_seconds)
            while len(self.recent_labels) > lag + 1:
                self.recent_labels.popleft()
            if unlabelled is not None and len(self.recent_labels) > lag:
                self._label(unlabelled, self.recent_labels[0])
        else:
            self.recent_labels.clear()
        self.gathering = self.collect
        if len(block.signal):
            features = (
                block.signal.mean(axis=0).ravel() if self.has_memory and len(block.signal) > 1 else block.features
            )
            self.updates += 1
            self.unlabelled = features if self.collect and not block.invalid else None
            # What is wrong with an invalid block must not linger in a decoder's memory.
            if not (self.has_memory and block.invalid):
                self.decoded = self.decode(features)
        self.control = self.gain * self.decoded

    def _label(self, features: Array, feedback: dict[str, Any]) -> None:
        velocity = np.ravel(feedback.get("velocity", ()))[: self.dimensions]
        if len(velocity) < self.dimensions:
            if feedback and not self.warned_of_labels:
                self.warned_of_labels = True
                self.warn(
                    f"No example can be gathered: the feedback has no `velocity` in {self.dimensions} dimensions."
                )
        elif np.isfinite(velocity).all():
            position = np.append(feedback.get("position", ()), np.zeros(3))[: self.dimensions]
            trial = feedback.get("trial", 0)
            self.examples.add(features=features, velocity=velocity, position=position, trial=trial, update=self.updates)

    @action
    def train(self) -> None:
        """Fit to the examples gathered so far. The old weights serve until it has ended."""
        self.require_examples(_FEWEST_EXAMPLES)
        self.start_fit()

    def adopt(self, model: dict[str, Any]) -> None:
        if self.model and self.blend:
            if any(np.shape(self.model[part]) != np.shape(model[part]) for part in self.blended_parts):
                raise CraniuxError("The old weights have another shape than the new. Set blend to 0, and train again.")
            model.update(
                {part: self.blend * self.model[part] + (1 - self.blend) * model[part] for part in self.blended_parts}
            )
        self.model = model
        self.event(f"Trained on {model['examples']} examples.")

    def check_dimensions(self, trained: int) -> None:
        if trained != self.dimensions:
            raise CraniuxError(
                f"The weights were trained in {trained} dimensions, not {self.dimensions}.", "dimensions"
            )


class SharedNoiseDecoder(VelocityDecoder):
    """A decoder that allows for the noise which features share."""

    noise_factors = Param(
        30,
        "Components of shared noise that are kept; 0 takes features as independent.",
        minimum=0,
        maximum=200,
        live=True,
    )
    shrinkage = Param(
        0.2, "Share of those components that is taken as independent noise.", minimum=0.001, maximum=1, live=True
    )


def training_data(examples: Examples) -> tuple[Array, Array]:
    """The features and velocities, or the reason why nothing can be learnt from them."""
    features, velocity = examples["features"], examples["velocity"]
    if not np.ptp(velocity, axis=0).any():
        raise CraniuxError(
            "The intended velocity never changed in the examples. Gather some while the subject does trials."
        )
    if not np.ptp(features, axis=0).any():
        raise CraniuxError(
            "No feature varied in the examples. Check the signal, and measure a baseline before gathering."
        )
    return features, velocity


def unbroken(examples: Examples, length: int) -> Array:
    """The positions of the examples that end a stretch of `length` with no gap."""
    updates = examples["update"]
    ends = np.arange(length - 1, len(updates))
    ends = ends[updates[ends] - updates[ends - length + 1] == length - 1]
    if len(ends) < _FEWEST_EXAMPLES:
        raise CraniuxError(
            f"Only {len(ends)} examples end an unbroken stretch of {length}, and training needs at least "
            f"{_FEWEST_EXAMPLES}. Gather for longer."
        )
    return np.asarray(ends)
