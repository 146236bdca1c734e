"""The decoder of Davis et al. 2022: LDA, a hidden Markov model, logistic regression and a threshold."""

from typing import Any, ClassVar

import numpy as np

from craniux import Block, CraniuxError, Examples, Model, Output, Param, Signal, action
from craniux.numerics.classify import logistic
from craniux.toolkit import RENEWAL, RenewingDecoder, as_list, verdicts

from .fitting import Recipe, fit, score
from .markov import forward_step


class LdaHmm(RenewingDecoder):
    """Move or rest, from features labelled by the feedback `label`. The control is the `probability`, and `move`.

    LDA makes one score of a window. A two-state hidden Markov model, filtered forward only, weighs it with the past.
    Logistic regression turns the state's probability into that of MOVE. Every labelled window is recorded, so that
    stored runs serve to test and retrain.
    """

    threshold = Param(
        0.5, "How sure it must be to close. Higher gives fewer false grasps.", minimum=0.05, maximum=0.95, live=True
    )
    false_starts_per_minute: Param[float | None] = Param(
        1.0,
        "A calibration sets the threshold for this many false grasps at rest; with none, it leaves it.",
        minimum=0.01,
        maximum=60,
        live=True,
        kind=float | None,
    )
    skip_seconds = Param(0.8, "LDA leaves out this much after each prompt's onset.", unit="s", minimum=0, maximum=10)
    shrinkage: Param[float | None] = Param(
        None,
        "Of LDA's covariance; by default the better of Ledoit and Wolf's, and 1.",
        minimum=0,
        maximum=1,
        kind=float | None,
    )
    minimum_accuracy = Param(0.65, "A new decoder below this is held back.", minimum=0, maximum=1)

    model = Model("The decoder in use, with its cross-validated `accuracy`.", renewed_by=RENEWAL)
    candidate = Model("A new decoder that was held back, until `accept`.", follows_levels=False)
    baseline = Model("From the last renewal: the `offset` of the score at rest from that in training.")

    trained = Output("Whether there is a decoder. Without one, nothing may move.")
    belief = Output("The hidden Markov model's probability of the moving state.")
    example = Output("The features of the block before, if it has a label.", axes=["feature"], plot="", send=False)
    example_label = Output("That label: 1 for MOVE, 0 for REST.", plot="", send=False)

    earlier_names: ClassVar[dict[str, str]] = {"before": "unlabelled"}

    def preflight(self, signal: Signal) -> Signal:
        super().preflight(signal)
        self.examples = Examples(20_000)
        self.belief = 0.0
        self.report: dict[str, Any] = {}
        return signal.control("probability", "move")

    def process(self, block: Block) -> None:
        self._keep_example(block)
        self.trained = self.model is not None
        if lost := [name for name in block.bad_channels if name in self.input_signal.electrodes]:
            block.mark_lost(lost)
        block.require_levels(self.input_signal.electrodes)
        if self.renewing and self.model:
            self.follow_renewal(
                block, ({"score": row @ self.model["weights"] + self.model["bias"]} for row in block.signal)
            )
        self.unlabelled = (
            block.features.astype(np.float32)
            if len(block.signal) and block.invalid in ("", verdicts.OTHER_LEVELS)
            else None
        )
        if block.invalid or not (model := self.model):
            self.belief, self.control = 0.0, np.zeros(2)
        elif len(block.signal):
            evidence = block.features @ model["weights"] + model["bias"]
            evidence -= self.baseline["offset"] if self.baseline else 0.0
            self.belief = forward_step(self.belief, evidence, model["transitions"], model["means"], model["variance"])
            probability = logistic(model["slope"] * self.belief + model["intercept"])
            self.control = np.array([probability, probability > self.threshold], float)

    def _keep_example(self, block: Block) -> None:
        features = self.take_unlabelled()
        if features is not None and (label := block.feedback.get("label", -1)) in (0, 1):
            self.example, self.example_label = features, label
            if self.collect:
                self.examples.add(features=features, label=label, block=block.index)

    def check_renewal(self) -> None:
        if not self.model:
            raise CraniuxError("There is no decoder whose baseline could be renewed. Calibrate first.")

    def renew(self, rest: Examples) -> None:
        assert self.model
        self.baseline = {"offset": float(rest["score"].mean() - self.model["means"][0])}

    @action
    def train(self, runs: list[str] | str = "") -> None:
        """Fit a decoder to what was collected, or to stored `runs`. One that is worse than the current is held back."""
        names, skip = self.input_signal.feature_names, round(self.skip_seconds / self.input_signal.block_seconds)
        recipe = Recipe(names, skip, self.shrinkage, self.false_starts_per_minute, self.input_signal.block_seconds)
        self.background(fit, self.examples, as_list(runs), recipe, self._shifted_model(), then=self.consider)

    def _shifted_model(self) -> dict[str, Any] | None:
        """The decoder as it stands, with the last renewal."""
        offset = self.baseline["offset"] if self.baseline else 0.0
        return self.model and {**self.model, "bias": self.model["bias"] - offset}

    def consider(self, fitted: dict[str, Any]) -> None:
        objection = ""
        if fitted["new"] < fitted["old"]:
            objection = f"The new decoder scores {fitted['new']:.1%}, and the one in use {fitted['old']:.1%}."
        elif (accuracy := fitted["model"]["accuracy"]) < self.minimum_accuracy:
            objection = f"The new decoder scores {accuracy:.1%}, below the minimum of {self.minimum_accuracy:.0%}."
        self.candidate = fitted["model"]
        if objection:
            self.refuse_fit(objection, "It is held back; accept it to use it anyway.")
        self.accept()

    @action
    def accept(self) -> None:
        """Use the decoder that was held back."""
        if not self.candidate:
            raise CraniuxError("No decoder is held back. Train one first.")
        self.model, self.candidate, self.belief = self.candidate, None, 0.0
        self.baseline = None
        self.examples.clear()
        if "threshold" in self.model:
            self.threshold = self.model["threshold"]
            text = f"The threshold is now {self.threshold:g}. {self.model['cost']}"
            self.event(text, "warning" if self.model["detected_share"] < 0.5 else "note")

    @action
    def test(self, runs: list[str] | str = "") -> None:
        """Score the decoder on stored `runs`. The result `test` also counts the windows `seen` in its training."""
        if not self.model or not runs:
            raise CraniuxError("It needs a trained decoder, and runs to test it on.")
        names = self.input_signal.feature_names
        self.background(score, self._shifted_model(), as_list(runs), names, self.threshold, then=self.keep_report)

    def keep_report(self, report: dict[str, Any]) -> None:
        self.report = report

    def results(self) -> dict[str, Any]:
        held = {"trained_accuracy": self.model, "held_back_accuracy": self.candidate}
        found = {name: model["accuracy"] for name, model in held.items() if model}
        if self.model and "cost" in self.model:
            found["expected"] = self.model["cost"]
        return {**found, "test": self.report} if self.report else found
