"""The decoder of the bilateral hand exoskeleton (Nann et al. 2020)."""

from typing import Any

import numpy as np

from craniux import Array, Block, CraniuxError, Examples, Model, Output, Param, Signal, action
from craniux.numerics.montage import OLD_NAMES
from craniux.toolkit import RENEWAL, RenewingDecoder, channel_key, listing, verdicts

from .calibration import CUES, SIDES, erd, fit_eyes, fit_reference, fit_thresholds
from .dwell import Closing, gather_evidence
from .looks import LookDetector, LookRules, Looks

_MEMORY_SECONDS = 1800
_REPEAT_SECONDS = 60.0
# In power. Looks are then three quarters of their size, and about at their thresholds.
_CHANGE_OF_GAIN = 1.75
_EYES_OUTDATED = "No hand closes until the eye run has been repeated."


def _site(name: str) -> str:
    return channel_key(OLD_NAMES.get(channel_key(name).upper(), name))


class EegEog(RenewingDecoder):
    """Finds looks in the variable of an `eog` stage, and event-related desynchronisation (ERD) in a spectrum.

    In the control signal, `crossed` is 1 while the eye signal is beyond a threshold. `new_look` is -1 (left) or 1
    (right) in the block in which a look begins, and `short_look` or `long_look` in the one that decides its length.
    `erd_left` and `erd_right` are 1 while the ERD for that hand is beyond its threshold, once it has been so for
    that hand's dwell. Whatever is not calibrated stays 0. The label is the feedback's `cue`.
    """

    motor_channels = Param(["C4", "C3"], "The channels for the left and the right hand.")
    eye_variable = Param("eog.eye", "The variable that holds the eye signal; empty to decode ERD alone.")
    electrodes = Param(
        ["F3", "T7", "C3", "P3", "Cz", "F4", "T8", "C4", "P4"],
        "No block is valid while one of these is bad or excluded.",
        live=True,
    )
    settle_seconds = Param(1.0, "How long blocks stay invalid after a lost electrode.", unit="s", minimum=0, live=True)
    eye_fraction = Param(0.7, "An eye threshold, as a share of the median extreme.", minimum=0.05, maximum=1, live=True)
    eye_limit = Param(4.0, "An eye signal of this many times the extreme is a lost electrode.", minimum=1, live=True)
    hold_seconds = Param(1.0, "A look that lasts longer is a long one.", unit="s", minimum=0.1, maximum=60, live=True)
    swing_seconds = Param(
        1.0,
        "For this long after a look or a blink, a crossing to the other side is its swing back.",
        unit="s",
        minimum=0,
        maximum=60,
        live=True,
    )
    frequency_range = Param(
        [8.0, 13.0], "Where to seek the frequency of interest. Give one twice to fix it.", unit="Hz", live=True
    )
    bin_width = Param(3.0, "Width of the bin around that frequency.", unit="Hz", minimum=0.1, live=True)
    significance = Param(
        0.05, "Refuse a calibration if chance would give its ERD more often than this.", minimum=0, maximum=1, live=True
    )
    left_threshold: Param[float | None] = Param(
        None, "ERD that closes the left hand; by default as calibrated.", unit="%", live=True, kind=float | None
    )
    right_threshold: Param[float | None] = Param(
        None, "ERD that closes the right hand; by default as calibrated.", unit="%", live=True, kind=float | None
    )
    rule = Param(
        "dwell",
        "With `dwell`, ERD must outweigh its absence for a while before it closes a hand. With `paper`, any ERD does.",
        choices=["dwell", "paper"],
        live=True,
        earlier="paper",
    )
    rests_closing = Param(
        0.2,
        "Calibration sets the dwells so that at most this share of 10 s rests closes a hand.",
        minimum=0.01,
        maximum=1,
        live=True,
    )
    closing_seconds = Param(
        2.0, "The application's `travel_seconds`, for that.", unit="s", minimum=0.1, maximum=60, live=True
    )

    eyes = Model(
        "The median `extremes` of looks to the left and right, and the peaks of a `blink`.",
        plot="eeg-eog",
        follows_levels=False,
    )
    reference = Model(
        "The `frequency` of interest, each side's reference `values`, and the `modulation` by frequency.",
        follows_levels=False,
    )
    thresholds = Model(
        "Each side's mean ERD when `active`, which is its threshold, and at `rest`; and its `dwells`.",
        renewed_by=RENEWAL,
    )
    beyond = Output("1 for each hand whose ERD is beyond its threshold, before the dwell.", axes=["hand"], plot="")
    advice = Output("What the subject is told of a calibration with which attempts would fail.", plot="")
    looks_unreliable = Output("Given while the eye run has to be repeated, since a look might stop no hand.", plot="")
    eye = Output("The block's most sideways sample: horizontal, and any vertical.", unit="µV", axes=["axis"], plot="")
    erd = Output("ERD for the left and the right hand.", unit="%", axes=["hand"], plot="")

    def preflight(self, signal: Signal) -> Signal:
        if len(signal.frequencies) < 2 or np.ptp(np.diff(signal.frequencies)) > 1e-6:
            raise CraniuxError("It needs a spectrum with evenly spaced bins. Put an ar-spectrum stage before it.")
        if len(self.motor_channels) != 2:
            raise CraniuxError("Name two channels, such as C4 and C3.", "motor_channels")
        if self.eye_variable and self.eye_variable not in signal.variables:
            raise CraniuxError(f"No stage puts out '{self.eye_variable}'. Add an eog stage.", "eye_variable")
        self._motor, self._frequencies = (
            signal.pick(self.motor_channels, "motor_channels"),
            np.array(signal.frequencies),
        )
        super().preflight(signal)
        self.evidence, self.told_of_no_dwell = np.zeros(2), False
        self.examples = Examples(most=round(_MEMORY_SECONDS / signal.block_seconds))
        self.detector = LookDetector()
        self.has_spectra = False
        self.lost, self.settling, self.may_warn_at = "", 0.0, 0.0
        return signal.control("crossed", "new_look", "short_look", "long_look", "erd_left", "erd_right")

    def configure(self) -> None:
        step, reach = self._frequencies[1] - self._frequencies[0], self.bin_width / 2
        lowest, highest = self._frequencies[0] - step / 2 + reach, self._frequencies[-1] + step / 2 - reach
        wanted = self.frequency_range
        if len(wanted) != 2 or not lowest - 1e-6 <= wanted[0] <= wanted[1] <= highest + 1e-6:
            raise CraniuxError(
                f"Give two rising frequencies from {lowest:g} to {highest:g} Hz, or widen the spectrum.",
                "frequency_range",
            )
        self._candidates = np.arange(wanted[0], wanted[1] + 1e-6, step)
        self._electrodes = {_site(name) for name in self.electrodes}
        self._rules, self._advice = None, ""
        if self.eyes:
            left, right = (self.eye_fraction * each for each in self.eyes["extremes"])
            hold, swing = (
                round(each * self.input_signal.source_rate) for each in (self.hold_seconds, self.swing_seconds)
            )
            self._rules = LookRules(left, right, hold, swing, tuple(self.eyes["blink"]))
        if self.thresholds:
            chosen = zip((self.left_threshold, self.right_threshold), self.thresholds["active"], strict=True)
            self._levels = np.array([calibrated if given is None else given for given, calibrated in chosen])
            self._dwells = self.thresholds.get("dwells", np.zeros(2))
            self._advice = self._failing_attempts(self.thresholds) if self.rule == "dwell" else ""
        if self._eyes_outdated:
            self._advice = _EYES_OUTDATED

    @property
    def _eyes_outdated(self) -> bool:
        return bool(self.eyes and self.eyes.get("outdated"))

    def needed_electrodes(self) -> list[str]:
        return [name for name in self.input_signal.electrodes if _site(name) not in self._electrodes]

    def process(self, block: Block) -> None:
        if example := self.take_unlabelled():
            cue = block.feedback.get("cue")
            code = CUES.index(cue) if isinstance(cue, str) and cue in CUES else 0
            self.examples.add(cue=code, trial=block.feedback.get("trial", 0), **example)
        samples = block[self.eye_variable] if self.eye_variable else np.zeros((0, 1))
        self.eye = samples[np.abs(samples[:, 0]).argmax()] if len(samples) else np.zeros(samples.shape[1])
        self._check_electrodes(block)
        block.require_levels([self.input_signal.channels[each] for each in self._motor])
        if self.renewing and self.thresholds:
            self.follow_renewal(
                block, ({"power": row[self._motor] @ self.thresholds["weights"]} for row in block.signal)
            )
        looks = self.detector.advance(samples, self._rules) if self._rules else Looks()
        if block.invalid:
            self.detector.distrust()
        self.has_spectra = self.has_spectra or len(block.signal) > 0
        spectra = block.features.reshape(self.input_signal.shape)[self._motor]
        beyond = self._lasting(self._desynchronised(spectra), block) if self.has_spectra else (False, False)
        if self._eyes_outdated:
            beyond, self.looks_unreliable = (False, False), True
        if self._advice:
            self.advice = self._advice
        self.control = np.array([looks.crossed, looks.began, looks.short, looks.held, *beyond], float)
        wanted = self.collect and self.has_spectra and block.invalid in ("", verdicts.OTHER_LEVELS)
        self.unlabelled = {"eye": np.append(self.eye, 0.0)[:2], "spectra": spectra} if wanted else None

    def _check_electrodes(self, block: Block) -> None:
        lost = [name for name in block.bad_channels if _site(name) in self._electrodes]
        if lost:
            if not self.lost and block.time >= self.may_warn_at:
                self.may_warn_at = block.time + _REPEAT_SECONDS
                self.warn(
                    f"The decoder needs {listing(name.strip(' .') for name in lost)}, so the hands stay still. To do "
                    "without a channel, take it out of the Laplacian and of processing.electrodes, and calibrate again."
                )
            self.lost, self.settling = f"lost electrode {', '.join(lost)}", self.settle_seconds
        elif self.eyes and abs(self.eye[0]) > self.eye_limit * max(map(abs, self.eyes["extremes"])):
            self.lost, self.settling = "lost electrode: the eye signal is too large for a look", self.settle_seconds
        elif self.settling > 0:
            # The window of the spectrum still holds some of the fault.
            self.settling -= block.seconds
        else:
            self.lost = ""
        if self.lost and block.invalid in ("", verdicts.OTHER_LEVELS):
            block.invalid = self.lost

    def _lasting(self, beyond: Array, block: Block) -> Array:
        self.beyond = beyond.astype(float)
        if self.rule == "paper" or not self.thresholds:
            return beyond
        if "dwells" not in self.thresholds and not self.told_of_no_dwell:
            self.told_of_no_dwell = True
            self.warn("This calibration has no dwell, so a hand closes in most rests. Repeat the feedback run.")
        self.evidence, lasting = gather_evidence(
            self.evidence * (not block.invalid), beyond, block.seconds, self._dwells
        )
        return lasting

    def check_renewal(self) -> None:
        if not self.thresholds:
            raise CraniuxError("There are no thresholds whose baseline could be renewed. Calibrate first.")

    def renew(self, rest: Examples) -> None:
        assert self.thresholds
        values = rest["power"].mean(axis=0) / (1 + self.thresholds["rest"] / 100)
        change = values / self.thresholds["values"]
        self.thresholds = {**self.thresholds, "values": values}
        self.reference = self.reference and {**self.reference, "values": self.reference["values"] * change}
        # The gain may have changed, and looks that miss their thresholds would stop no hand.
        if self.eyes and ((change > _CHANGE_OF_GAIN).all() or (change < 1 / _CHANGE_OF_GAIN).all()):
            self.eyes = {**self.eyes, "outdated": True}
            self.warn(f"{_EYES_OUTDATED} The level has changed so much that a look might not stop a hand.")
        self.configure()

    def _desynchronised(self, spectra: Array) -> Array:
        beyond = np.zeros(2, bool)
        if self.thresholds:
            self.erd = erd(spectra @ self.thresholds["weights"], self.thresholds["values"])
            beyond = self.erd < self._levels
        if self.reference and (self.collect or not self.thresholds):
            # The feedback of a calibration run is by the newest reference, for which there are no thresholds yet.
            self.erd = erd(spectra @ self.reference["weights"], self.reference["values"])
        return beyond

    @action
    def calibrate_eyes(self) -> None:
        """Set the eye thresholds from the cued looks among the examples."""
        self.require_examples()
        self.background(fit_eyes, self.examples, then=self.adopt_eyes)

    @action
    def calibrate_reference(self) -> None:
        """Choose the frequency of interest, and take the mean power of all examples as the reference."""
        self.require_examples()
        arguments = (self.examples, self._frequencies, self._candidates, self.bin_width)
        self.background(fit_reference, *arguments, then=self.adopt_reference)

    @action
    def calibrate_thresholds(self) -> None:
        """Set each ERD threshold to the mean in the cued movements of its hand, and its dwell by the rests."""
        if not self.reference:
            raise CraniuxError("There is no reference to measure ERD by. Calibrate the reference first.")
        self.require_examples()
        closing = Closing(self.input_signal.block_seconds, self.closing_seconds, self.rests_closing)
        self.background(fit_thresholds, self.examples, self.reference, closing, then=self.adopt_thresholds)

    def adopt_eyes(self, model: dict[str, Any]) -> None:
        self.eyes = model
        self.event("Looks reach {:.0f} to the left and {:.0f} to the right.".format(*model["extremes"]))

    def adopt_reference(self, model: dict[str, Any]) -> None:
        self._check_separation(model["chances"], self.reference)
        self.reference = model
        self.event(f"The frequency of interest is {model['frequency']:g} Hz.")

    def adopt_thresholds(self, model: dict[str, Any]) -> None:
        self._check_separation(model["chances"], self.thresholds)
        self.thresholds, self.left_threshold, self.right_threshold = model, None, None
        self.event(
            "The ERD thresholds are {:.0f}% for the left hand and {:.0f}% for the right.".format(*model["active"])
        )
        if "dwells" not in model:
            return
        if self.rule == "paper":
            rests = max(model["rests_closed_without"])
            text = f"By the paper's rule, expect up to {rests:.0%} of 10 s rests to close a hand."
            self.event(text, "warning" if rests > self.rests_closing else "note")
            return
        self.event(
            "The dwells are {:.1f} s and {:.1f} s. Expect {:.0%} and {:.0%} of attempts to close their hand "
            "within 10 s.".format(*model["dwells"], *model["attempts_closed"])
        )
        if advice := self._failing_attempts(model):
            self.warn(f"{advice} Repeat the feedback run, or allow more in processing.rests_closing.")

    @staticmethod
    def _failing_attempts(model: dict[str, Any]) -> str:
        shares = zip(SIDES, model.get("attempts_closed", (1, 1)), strict=True)
        hands = " or ".join(side for side, share in shares if share < 0.5)
        return f"Most attempts to close the {hands} hand will fail: they are too much like rest." * bool(hands)

    def results(self) -> dict[str, Any]:
        if not self.thresholds or "dwells" not in self.thresholds or self.rule == "paper":
            return {}
        return {
            "dwell_seconds": self.thresholds["dwells"].tolist(),
            "expected_attempts_closed": self.thresholds["attempts_closed"].tolist(),
        }

    def _check_separation(self, chances: Array, last: dict[str, Any] | None) -> None:
        sides = zip(SIDES, self.motor_channels, chances, strict=True)
        weak = [f"the {side} hand at {name} (p = {p:.2f})" for side, name, p in sides if p > self.significance]
        if not weak:
            return
        cause = f"The calibration does not separate movement from rest for {' or '.join(weak)}."
        kept = "The last good calibration stays." if last else "Until one succeeds, no ERD closes a hand."
        self.refuse_fit(cause, f"Check the electrodes and the instruction, and repeat the run. {kept}")
