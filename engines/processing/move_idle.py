"""What the move/idle decoders share (McCrimmon et al. 2017): training on cues, calibration and the state machine."""

import math
import re
from typing import Any

import numpy as np

from craniux import Array, Block, CraniuxError, Examples, Model, Output, Param, Processing, Signal, action
from craniux.engine.signal import channel_key
from craniux.errors import listing
from craniux.numerics.two_state import next_state

from .move_idle_fitting import calibrate


class MoveIdleDecoder(Processing):
    """A subclass gives `posterior`, `channel_powers` and `start_fit`. Labels are the feedback's `cue` and `cue_age`.

    The control signal is the state (1 for move) and the newest posterior of move. Decoding never sees a cue.
    """

    window_seconds = Param(0.75, "Length of the window behind a row of features.", unit="s", minimum=0, maximum=600)
    skip_seconds = Param(1.0, "Dropped from the start of each cue in training.", unit="s", minimum=0, maximum=600)
    skip_end_seconds = Param(0.0, "Dropped from its end.", unit="s", minimum=0, maximum=600)
    collect = Param(False, "Gather examples for training.", live=True)
    gate = Param(0.85, "Cross-validated accuracy that a new decoder must reach.", minimum=0, maximum=1, live=True)
    average = Param(6, "Posteriors that are averaged for the state.", minimum=1, maximum=1000, live=True)
    move_threshold = Param(0.6, "Above this average the state becomes move.", minimum=0, maximum=1, live=True)
    idle_threshold = Param(0.4, "Below this average it becomes idle.", minimum=0, maximum=1, live=True)
    lost_factor = Param(
        20.0, "An electrode is lost at this many times its usual amplitude in training.", minimum=2, live=True
    )

    averaged = Output("The mean of the newest posteriors.")
    verdict = Output("How the last training ended.", plot="", send=False)
    calibration = Model("Histograms of the averaged posterior, and proposed thresholds.", plot="move-idle-calibration")
    model = Model("What training found.", plot="scalp-weights")

    def preflight(self, signal: Signal) -> Signal:
        # A derived channel, such as C3-Cz, rests on each electrode in its name.
        self._electrodes = {channel_key(part) for name in signal.channels for part in [name, *re.split("[-*]", name)]}
        self._channel_names = signal.channels
        self.examples, self.calibration_steps, self.calibrating = Examples(), Examples(), False
        self.unlabelled: list[tuple[Array, float]] = []
        self.cue_count, self.last_cue, self.last_age = 0, "", 0.0
        self.recent: list[float] = []
        self.moving, self.trusted_from, self.lost = False, 0.0, ""
        return signal.control("state", "posterior")

    def configure(self) -> None:
        if self.idle_threshold > self.move_threshold:
            raise CraniuxError(
                f"The idle threshold, {self.idle_threshold:g}, must not be above the move threshold, "
                f"{self.move_threshold:g}. Change the other one first.",
                "idle_threshold",
            )

    def posterior(self, model: dict[str, Any], row: Array) -> float:
        """The probability of move for one flat row of features."""
        raise NotImplementedError

    def channel_powers(self, row: Array) -> Array:
        """The power on each of `_channel_names`."""
        raise NotImplementedError

    def start_fit(self) -> None:
        """Call `self.background` with `self.examples`, and `then=self.adopt`."""
        raise NotImplementedError

    def process(self, block: Block) -> None:
        self._label(block.feedback)
        rows = block.signal.reshape(len(block.signal), self.input_signal.size)
        self._check_electrodes(block, rows)
        now = block.time + block.seconds
        # A stale block drives no device, but its samples are sound.
        spoilt = self.lost or block.invalid not in ("", "stale")
        if spoilt:
            self.trusted_from = now + self.window_seconds
        if spoilt or now < self.trusted_from:
            self.recent, self.moving = [], False
        else:
            self.unlabelled = [(row, self._decode(row)) for row in rows]
        self.control = [float(self.moving), self.recent[-1] if self.recent else 0.0]

    def _decode(self, row: Array) -> float:
        """Take one step, and return the averaged posterior: NaN until there are enough to average."""
        if self.model is None or (self.collect and self._too_loud(row)):
            self.recent, self.moving = [], False
            return math.nan
        self.recent = [*self.recent, self.posterior(self.model, row)][-self.average :]
        if len(self.recent) < self.average:
            return math.nan
        self.averaged = sum(self.recent) / self.average
        self.moving = bool(next_state(self.moving, self.averaged, self.idle_threshold, self.move_threshold))
        return float(self.averaged)

    def _too_loud(self, row: Array) -> list[str]:
        limits = self.lost_factor**2 * self.model["usual_power"] if self.model else math.inf
        return [self._channel_names[each] for each in np.flatnonzero(self.channel_powers(row) > limits)]

    def _check_electrodes(self, block: Block, rows: Array) -> None:
        lost = [name for name in block.bad_channels if channel_key(name) in self._electrodes]
        # A new training may follow a change of cap or gain. The old levels then only keep the state idle.
        if len(rows) and not self.collect:
            lost += self._too_loud(rows[-1])
        if lost and not self.lost:
            self.warn(
                f"Lost, flat or excluded: {listing(dict.fromkeys(lost))}. The state is idle until that is mended. "
                "To do without a channel, drop it in a `pick` stage and train again."
            )
        if lost or len(rows):
            self.lost = listing(dict.fromkeys(lost))
        if self.lost:
            block.invalid = block.invalid or f"lost electrode {self.lost}"

    def _label(self, feedback: dict[str, Any]) -> None:
        """Feedback is the task's answer to the block before, so it labels that block's rows."""
        steps, self.unlabelled = self.unlabelled, []
        cue, age = feedback.get("cue", ""), feedback.get("cue_age", 0.0)
        if cue != self.last_cue or age < self.last_age:
            self.cue_count += 1
        self.last_cue, self.last_age = cue, age
        if cue not in ("move", "idle"):
            return
        step, labels = 1 / self.input_signal.rate, {"moving": cue == "move", "cue": self.cue_count}
        for place, (row, averaged) in enumerate(steps, 1):
            own_age = age - (len(steps) - place) * step
            settled = own_age - self.skip_seconds - self.window_seconds + 1e-9
            if self.collect and settled >= 0:
                self.examples.add(features=row.astype(np.float32), age=own_age, **labels)
            if self.calibrating and math.isfinite(averaged):
                self.calibration_steps.add(averaged=averaged, counted=settled >= step * self.average / 2, **labels)

    @action
    def start_training(self) -> None:
        """Forget the examples, and gather new ones from the cues. The decoder stays until a new one passes."""
        self.examples.clear()
        self.collect = True

    @action
    def train(self) -> None:
        """Stop gathering, cross-validate and fit."""
        self.collect = False
        self.start_fit()

    def adopt(self, model: dict[str, Any]) -> None:
        self.verdict = f"Cross-validated accuracy is {model['accuracy']:.0%} on {model['cues']} cues"
        if model["accuracy"] < self.gate - 1e-9:
            self.verdict += f", below the gate of {self.gate:.0%}."
            if not self.evaluating:
                self.verdict += " The last good decoder stays." * bool(self.model)
                raise CraniuxError(f"{self.verdict} Repeat the training, or lower processing.gate and train again.")
            self.warn(self.verdict)
        else:
            self.verdict += "."
            self.event(self.verdict)
        self.model, self.calibration, self.recent = model, None, []
        self.calibration_steps.clear()

    @action
    def start_calibration(self) -> None:
        """Gather the averaged posterior of each cue from here on."""
        if self.model is None:
            raise CraniuxError("There is no decoder to calibrate. Train one first.")
        self.calibration_steps.clear()
        self.calibrating = True

    @action
    def propose_thresholds(self) -> None:
        """End the calibration, and set the thresholds with which it would have had the fewest errors."""
        self.calibrating = False
        self.background(calibrate, self.calibration_steps, then=self.adopt_calibration)

    def adopt_calibration(self, calibration: dict[str, Any]) -> None:
        self.calibration = calibration
        self.idle_threshold, self.move_threshold = calibration["idle_threshold"], calibration["move_threshold"]
        self.event(f"The thresholds are now {self.idle_threshold:g} for idle and {self.move_threshold:g} for move.")

    def results(self) -> dict[str, Any]:
        return {"training_accuracy": self.model["accuracy"] if self.model else None}
