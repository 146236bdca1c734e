"""What the move/idle decoders share (McCrimmon et al. 2017): training on cues, calibration and the state machine."""

import math
import re
from typing import Any

import numpy as np

from craniux import Array, Block, CraniuxError, Examples, Model, Output, Param, Signal, action
from craniux.toolkit import RENEWAL, RenewingDecoder, channel_key, listing, verdicts

from .fitting import Wish, calibrate, calibrate_on_training
from .two_state import next_state

_FEWEST_CHANNELS_TO_SPARE_ONE = 16
_REPEAT_SECONDS = 60.0


class MoveIdleDecoder(RenewingDecoder):
    """A subclass gives the methods from `scores` to `start_fit`. Labels are the feedback's `cue` and `cue_age`.

    The control signal is the state (1 for move) and the newest posterior of move. Decoding never sees a cue.
    """

    window_seconds = Param(0.75, "Length of the window behind a row of features.", unit="s", minimum=0, maximum=600)
    skip_seconds = Param(1.0, "Dropped from the start of each cue in training.", unit="s", minimum=0, maximum=600)
    skip_end_seconds = Param(0.0, "Dropped from its end.", unit="s", minimum=0, maximum=600)
    gate = Param(0.85, "Cross-validated accuracy that a new decoder must reach.", minimum=0, maximum=1, live=True)
    average = Param(6, "Posteriors that are averaged for the state.", minimum=1, maximum=1000, live=True)
    move_threshold = Param(0.6, "Above this average the state becomes move.", minimum=0, maximum=1, live=True)
    idle_threshold = Param(0.4, "Below this average it becomes idle.", minimum=0, maximum=1, live=True)
    lost_factor = Param(
        20.0, "An electrode is lost at this many times its usual amplitude in training.", minimum=2, live=True
    )
    false_starts_per_minute: Param[float | None] = Param(
        1.0,
        "Calibration chooses the thresholds for this many at rest; with none, for the fewest errors.",
        minimum=0.01,
        maximum=60,
        live=True,
        kind=float | None,
    )
    spare_share = Param(
        0.125,
        "With 16 channels or more, go on while this share is bad.",
        minimum=0,
        maximum=0.5,
        live=True,
        earlier=0.0,
    )

    averaged = Output("The mean of the newest posteriors.")
    verdict = Output("How the last training ended.", plot="", send=False)
    calibration = Model(
        "Histograms of the averaged posterior, and proposed thresholds.",
        plot="move-idle-calibration",
        follows_levels=False,
    )
    model = Model("What training found.", plot="scalp-weights", renewed_by=RENEWAL)
    baseline = Model("From the last renewal: the mean `row` at rest, and the `offset` of its scores from training.")

    def preflight(self, signal: Signal) -> Signal:
        super().preflight(signal)
        self._name_channels(signal.channels, np.arange(signal.size)[None] * len(signal.channels) // signal.size)
        self.calibration_steps, self.calibrating = Examples(), False
        self.cue_count, self.last_cue, self.last_age = 0, "", 0.0
        self.recent: list[float] = []
        self.moving, self.trusted_from, self.lost = False, 0.0, ""
        self.told_at: dict[str, float] = {}
        return signal.control("state", "posterior")

    def _name_channels(self, names: tuple[str, ...], owners: Array) -> None:
        """Each row of `owners` gives, for each feature, a channel that it is made from."""
        self._channel_names, self._owners = names, owners
        self._resting_on: dict[str, list[int]] = {}
        for position, name in enumerate(names):
            # A derived channel, such as C3-Cz, rests on each electrode in its name.
            for part in {name, *re.split("[-*]", name)}:
                self._resting_on.setdefault(channel_key(part), []).append(position)
        # Until when each channel's window holds some of a fault.
        self.bad_until = np.zeros(len(names))
        self.bad, self.missing = np.zeros(len(names), bool), np.zeros(len(names), bool)

    def needed_electrodes(self) -> list[str]:
        return [name for name in self.input_signal.electrodes if channel_key(name) not in self._resting_on]

    def configure(self) -> None:
        if self.idle_threshold > self.move_threshold:
            raise CraniuxError(
                f"The idle threshold, {self.idle_threshold:g}, must not be above the move threshold, "
                f"{self.move_threshold:g}. Change the other one first.",
                "idle_threshold",
            )

    def scores(self, model: dict[str, Any], row: Array) -> Array:
        """What the classifier makes of one flat row of features."""
        raise NotImplementedError

    def idle_scores(self, model: dict[str, Any]) -> Array:
        """Their mean in the idle cues of training."""
        raise NotImplementedError

    def posterior(self, model: dict[str, Any], scores: Array) -> float:
        """The probability of move."""
        raise NotImplementedError

    def filled(self, row: Array, rest: Array) -> Array:
        """The row with something in place of the `missing` channels that is no sign of movement."""
        return np.where(self.missing[self._owners].any(axis=0), rest, row)

    def channel_powers(self, row: Array) -> Array:
        """The power on each of `_channel_names`."""
        raise NotImplementedError

    def start_fit(self) -> None:
        """Call `self.background` with `self.examples`, and `then=self.adopt`."""
        raise NotImplementedError

    def process(self, block: Block) -> None:
        self._label(block.feedback)
        rows = block.signal.reshape(len(block.signal), self.input_signal.size)
        now = block.time + block.seconds
        self._check_electrodes(block, rows, now)
        if not block.learnable:
            self.trusted_from = now + self.window_seconds
        if now < self.trusted_from or not block.learnable:
            rows, self.recent, self.moving = rows[:0], [], False
        if self.renewing and (model := self.model):
            self.recent, self.moving = [], False
            whole = (self._whole(model, row) for row in rows)
            self.follow_renewal(block, ({"row": row, "scores": self.scores(model, row)} for row in whole))
        else:
            self.unlabelled = [(row, *self._decode(row, block)) for row in rows]
        self.control = [float(self.moving), self.recent[-1] if self.recent else 0.0]

    def _decode(self, row: Array, block: Block) -> tuple[float, float]:
        """Take one step. Returns the averaged posterior, NaN until there are enough to average, and the newest."""
        # While a new training gathers examples, the old decoder is not kept from any of them, and must not act.
        unfit = self.collect and (self._too_loud(row) or self.missing.sum() > self._spare(self.model))
        if self.model is None or unfit or block.invalid == verdicts.OTHER_LEVELS:
            self.recent, self.moving = [], False
            return math.nan, math.nan
        scores = self.scores(self.model, self._whole(self.model, row)) - (
            self.baseline["offset"] if self.baseline else 0
        )
        self.recent = [*self.recent, self.posterior(self.model, scores)][-self.average :]
        if len(self.recent) < self.average:
            return math.nan, self.recent[-1]
        self.averaged = sum(self.recent) / self.average
        self.moving = bool(next_state(self.moving, self.averaged, self.idle_threshold, self.move_threshold))
        return float(self.averaged), self.recent[-1]

    def _whole(self, model: dict[str, Any], row: Array) -> Array:
        if self.missing.any():
            row = self.filled(row, self.baseline["row"] if self.baseline else model["idle_row"])
        return row * ~model["left_out"][self._owners].any(axis=0) if "left_out" in model else row

    def _spare(self, model: dict[str, Any] | None) -> int:
        count = len(self._channel_names)
        can_fill = not model or "idle_row" in model or self.baseline
        return int(self.spare_share * count) if count >= _FEWEST_CHANNELS_TO_SPARE_ONE and can_fill else 0

    def _too_loud(self, row: Array) -> list[str]:
        if not self.model or self.renewing:
            return []
        usual = self.channel_powers(self.baseline["row"]) if self.baseline else self.model["usual_power"]
        loud = (self.channel_powers(row) > self.lost_factor**2 * usual) & ~self.model.get("left_out", np.False_)
        return [self._channel_names[each] for each in np.flatnonzero(loud)]

    def _mask(self, electrodes: list[str]) -> Array:
        mask = np.zeros(len(self._channel_names), bool)
        for name in electrodes:
            mask[self._resting_on.get(channel_key(name), [])] = True
        return mask

    def _check_electrodes(self, block: Block, rows: Array, now: float) -> None:
        """A decoder of many channels does without a few. Otherwise a bad one makes the block invalid."""
        unused = self.model.get("left_out", np.False_) if self.model else np.False_
        counted = np.True_ if self.collect else ~unused
        named = [name for name in block.bad_channels if (self._mask([name]) & counted).any()]
        # A new training may follow a change of cap or gain. The old levels then only keep the state idle.
        if len(rows) and not self.collect:
            named += self._too_loud(rows[-1])
        bad, spare = self._mask(named), self._spare(None if self.collect else self.model)
        if bad.sum() <= spare:
            self.bad_until[bad] = now + self.window_seconds
        self.bad = bad | (now < self.bad_until)
        weak = self._mask([name for name, cause in block.verdicts.items() if cause == verdicts.WEAKER]) & ~unused
        too_weak = weak.any() and (self.bad | weak).sum() > spare
        self.missing = (self.bad | (weak & (not too_weak))) & ~unused
        names = listing(dict.fromkeys(name.strip(" .") for name in named))
        if bad.sum() > spare and not self.lost:
            advice = "To do without a channel, drop it in a `pick` stage and train again."
            self._tell(f"No usable signal from {names}. The state is idle until that is mended. {advice}", [names], now)
        elif self.missing.any() and bad.sum() <= spare and self.model:
            missing = [self._channel_names[each].strip(" .") for each in np.flatnonzero(self.missing)]
            self._tell(f"The decoder goes on without {listing(missing)}.", [f"spare {each}" for each in missing], now)
        if named or len(rows):
            self.lost = names if bad.sum() > spare else ""
        if self.lost:
            block.mark_lost([self.lost])
        elif too_weak:
            block.invalid = block.invalid or verdicts.OTHER_LEVELS

    def _tell(self, text: str, topics: list[str], now: float) -> None:
        """Warn, unless each of the topics was warned of within the last minute."""
        recent = {topic: time for topic, time in self.told_at.items() if now < time + _REPEAT_SECONDS}
        if not recent.keys() >= set(topics):
            self.told_at = recent | dict.fromkeys(topics, now)
            self.warn(text)

    def _label(self, feedback: dict[str, Any]) -> None:
        steps = self.take_unlabelled() or []
        cue, age = feedback.get("cue", ""), feedback.get("cue_age", 0.0)
        if cue != self.last_cue or age < self.last_age:
            self.cue_count += 1
        self.last_cue, self.last_age = cue, age
        if cue not in ("move", "idle"):
            return
        step, labels = 1 / self.input_signal.rate, {"moving": cue == "move", "cue": self.cue_count}
        for place, (row, averaged, *newest) in enumerate(steps, 1):
            own_age = age - (len(steps) - place) * step
            settled = own_age - self.skip_seconds - self.window_seconds + 1e-9
            if self.collect and settled >= 0:
                self.examples.add(features=row.astype(np.float32), age=own_age, bad=self.bad, **labels)
            if self.calibrating and math.isfinite(averaged):
                marks = {"settled": settled >= 0, "counted": settled >= step * self.average / 2}
                self.calibration_steps.add(averaged=averaged, posterior=(newest or [averaged])[0], **marks, **labels)

    @action
    def start_training(self) -> None:
        """Forget the examples, and gather new ones from the cues. The decoder stays until a new one passes."""
        self.examples.clear()
        self.collect = True

    @action
    def train(self) -> None:
        """Stop gathering, cross-validate and fit."""
        self.stop_collecting()
        self.start_fit()

    def adopt(self, model: dict[str, Any]) -> None:
        self.verdict = f"Cross-validated accuracy is {model['accuracy']:.0%} on {model['cues']} cues"
        if model["accuracy"] < self.gate - 1e-9:
            self.verdict += f", below the gate of {self.gate:.0%}."
            self.verdict += " The last good decoder stays." * bool(self.model and not self.evaluating)
            self.refuse_fit(self.verdict, "Gather more examples, or lower processing.gate and train again.")
        else:
            self.verdict += "."
            self.event(self.verdict)
        self.model, self.calibration, self.baseline, self.recent = model, None, None, []
        self.calibration_steps.clear()
        if np.any(model.get("left_out", False)):
            names = listing(np.array(self._channel_names)[model["left_out"]])
            self.warn(f"The decoder was trained without {names}, which had been bad for much of the time.")

    def check_renewal(self) -> None:
        if self.model is None:
            raise CraniuxError("There is no decoder whose baseline could be renewed. Train one first.")

    def renew(self, rest: Examples) -> None:
        assert self.model
        offset = rest["scores"].mean(axis=0) - self.idle_scores(self.model)
        self.baseline = {"row": rest["row"].mean(axis=0), "offset": offset}

    @action
    def start_calibration(self) -> None:
        """Gather the averaged posterior of each cue from here on."""
        if self.model is None:
            raise CraniuxError("There is no decoder to calibrate. Train one first.")
        self.calibration_steps.clear()
        self.calibrating = True

    def cut_short(self, action: str) -> None:
        self.calibrating &= action != "start_calibration"

    @action
    def propose_thresholds(self) -> None:
        """End the calibration, and set the thresholds. With no calibration, the training's held-out cues serve."""
        calibrated, self.calibrating = self.calibrating or len(self.calibration_steps), False
        wish = Wish(self.false_starts_per_minute, self.average, 1 / self.input_signal.rate)
        if calibrated or not self.model or "held_out" not in self.model:
            self.background(calibrate, self.calibration_steps, wish, then=self.adopt_calibration)
        elif self.false_starts_per_minute:
            self.background(calibrate_on_training, self.model["held_out"], wish, then=self.adopt_calibration)

    def adopt_calibration(self, calibration: dict[str, Any]) -> None:
        self.calibration = calibration
        self.idle_threshold, self.move_threshold = calibration["idle_threshold"], calibration["move_threshold"]
        text = f"The thresholds are now {self.idle_threshold:g} for idle and {self.move_threshold:g} for move."
        poor = calibration.get("detected_share", 1) < 0.5
        self.event(f"{text} {calibration.get('cost', '')}".strip(), "warning" if poor else "note")

    def results(self) -> dict[str, Any]:
        return {"training_accuracy": self.model["accuracy"] if self.model else None}
