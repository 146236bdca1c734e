"""The decoder of the P300 speller (Mayaud et al. 2013)."""

import math
from typing import Any

import numpy as np

from craniux import Array, Block, CraniuxError, Examples, Marker, Model, Output, Param, Signal, action
from craniux.numerics import riemann
from craniux.toolkit import LearningDecoder, listing, verdicts

from . import classifiers as erp
from .epochs import EpochCutter
from .fitting import FEWEST_WINDOWS, fit_classifier, fit_rest
from .levels import LevelWatch, new_gains
from .potato import Potato

_FLASH_LABELS = ("target", "nontarget", "flash")
_WINDOW_HOP_SECONDS = 0.125
# The filters ahead of the decoder take this long to settle.
_SETTLING_SECONDS = 1.0
# No single epoch is trusted with more than this log-likelihood ratio.
_MOST_EVIDENCE = 8.0
_DEAD = (verdicts.FLAT, verdicts.RAILED, verdicts.QUIET, verdicts.DETACHED, verdicts.EXCLUDED)
# A pop or a jolt only costs some epochs. A fault that lasts longer pauses the speller.
_PAUSE_AFTER_SECONDS = 4.0
_SECONDS_BETWEEN_RENEWALS = 30.0


class ErpDecoder(LearningDecoder):
    """Gives the epoch after each flash its evidence: the log-likelihood ratio of target to non-target.

    A flash is a marker labelled `flash`, or for training `target` or `nontarget`. An epoch outside the Riemannian
    potato is marked as rejected, and is not learnt from. Put a band-pass filter ahead of this decoder.
    """

    method = Param(
        "riemann",
        "For the next training: xDAWN covariances in their tangent space, or xDAWN with voting SVMs.",
        choices=list(erp.METHODS),
        live=True,
    )
    filters = Param(4, "Number of xDAWN filters for a class.", minimum=1, maximum=16, live=True)
    epoch_seconds = Param(0.8, "Length of an epoch.", unit="s", minimum=0.2, maximum=2)
    display_delay = Param(
        0.0, "From a flash's reported onset to its light in the signal.", unit="s", minimum=-1, maximum=1, live=True
    )
    minimum_auc = Param(0.65, "A training that cross-validates lower fails.", minimum=0, maximum=1, live=True)
    potato = Param(True, "Reject epochs that lie outside the potato.", live=True)
    threshold = Param(2.5, "Size of the potato.", unit="SD", minimum=1, maximum=100, live=True)
    rest_seconds = Param(10.0, "Length of the rest that the potato is fitted on.", unit="s", minimum=3, maximum=600)
    adapt_seconds = Param(
        60.0, "The potato follows clean signal over about this long; 0 keeps it still.", unit="s", minimum=0, live=True
    )
    renew_unasked = Param(
        True,
        "When the signal has only changed its level, ask for a rest and refit the potato.",
        live=True,
        earlier=False,
    )

    epochs = Output(
        "A row for each finished epoch: its marker's sample, schedule and item, its evidence, and 1 if it is rejected.",
        axes=["epoch", "field"],
        plot="",
    )
    deviation = Output("How far out in the potato the signal is.", unit="SD", plot="signal-quality", send=False)
    clean = Output("Whether the signal is inside the potato, and no electrode is bad.", plot="")
    trained = Output("Whether there is a classifier.", plot="")
    problem = Output("Why no epoch can be used, while that is so.", plot="text")
    averages = Output(
        "The mean non-target and target epochs.",
        unit="µV",
        axes=["class", "channel", "time"],
        plot="erp-averages",
        view_only=True,
    )
    rest = Model(
        "The potato, as it was fitted on rest. Its `gains` bring each channel to the level of training.",
        renewed_by="measure_rest",
    )
    model = Model("The classifier.")

    def preflight(self, signal: Signal) -> Signal:
        signal.require_samples()
        if signal.size < 2 or signal.rate < 30:
            raise CraniuxError("It needs EEG of at least 2 channels and 30 samples a second.")
        super().preflight(signal)
        self.cutter = EpochCutter.of(signal, self.epoch_seconds)
        self.examples, self.rest_windows = Examples(most=20_000), Examples()
        self.sums, self.counts = np.zeros((2, signal.size, self.cutter.length)), np.zeros(2)
        self.rest_left: float | None = None
        # The potato as it has adapted, and the centre of the `rest` that it began as.
        self.region: Potato | None = None
        self.region_origin = np.zeros(0)
        self.calibrating = False
        self.bad_channels: list[str] = []
        self.verdicts: dict[str, str] = {}
        self.watch, self.lost_seconds, self.rest_reason, self.may_renew_at = LevelWatch(), 0.0, "", 0.0
        self.next_window_time = _SETTLING_SECONDS + self.epoch_seconds
        self.epoch_count = self.rejected_count = 0
        return signal.control("evidence")

    def configure(self) -> None:
        lengths = [self.rest and self.rest["window_length"], self.model and self.model["averages"].shape[2]]
        if any(length and length != self.cutter.length for length in lengths):
            raise CraniuxError("It was trained on epochs of another length. Go back to that one.", "epoch_seconds")

    def needed_electrodes(self) -> list[str]:
        signal = self.input_signal
        return [] if {*signal.electrodes} <= {*signal.channels} else [*signal.electrodes]

    def process(self, block: Block) -> None:
        self.bad_channels, self.verdicts = block.bad_channels, block.verdicts
        lost = self._lost_channels() if block.bad_channels else []
        if self.rest and not np.array_equal(self.region_origin, self.rest["potato"]["centre"]):
            self.region, self.region_origin = Potato(**self.rest["potato"]), self.rest["potato"]["centre"]
        flashes = [each for each in block.markers if each.label in _FLASH_LABELS and each.kind != "missed"]
        if finished := self.cutter.push(block, flashes, self.display_delay):
            self.epochs = np.array(
                [self._judge(marker, epoch, bool(lost and block.verdicts)) for marker, epoch in finished]
            )
            self.control = self.epochs[-1, 3:4]
        # In a pause the subject has not been told to keep still.
        paused = block.invalid == verdicts.PAUSED
        if block.time + block.seconds >= self.next_window_time and not paused:
            self.next_window_time = block.time + block.seconds + _WINDOW_HOP_SECONDS - 1e-9
            self._watch_signal(block)
        if self.rest_left is not None and not paused:
            self._go_on_resting(self.rest_left - block.seconds)
        if self.calibrating:
            self._follow_calibration(block.feedback.get("calibration", 0.0))
        self.trained = self.model is not None
        self._explain_trouble(block, lost)

    def _judge(self, marker: Marker, epoch: Array | None, spoilt: bool) -> list[float]:
        rejected = epoch is None or spoilt
        if epoch is not None and not spoilt and self.potato and self.rest and self.region:
            covariance = riemann.covariance(epoch[self.rest["channels"]], erp.SHRINKAGE)
            rejected = self.region.deviation(covariance) > self.threshold
        if epoch is not None and self.rest and "gains" in self.rest:
            epoch = epoch * self.rest["gains"][:, None]
        self.epoch_count += 1
        self.rejected_count += rejected
        if epoch is not None and not rejected and marker.label != "flash":
            self.sums[int(marker.label == "target")] += epoch
            self.counts[int(marker.label == "target")] += 1
            if self.collect or self.calibrating:
                self.examples.add(epoch=epoch.astype(np.float32), target=marker.label == "target", bad=self._bad_mask())
        place = [marker.data.get("schedule", -1), marker.data.get("item", -1)]
        return [marker.sample, *place, 0.0 if epoch is None else self.evidence_of(epoch), float(rejected)]

    def evidence_of(self, epoch: Array) -> float:
        if not (model := self.model):
            return 0.0
        score = float(erp.METHODS[model["method"]][1](model["classifier"], epoch[model["channels"]]))
        return _MOST_EVIDENCE * math.tanh((model["slope"] * score + model["offset"]) / _MOST_EVIDENCE)

    def _watch_signal(self, block: Block) -> None:
        if self.watched and self.counts.all():
            self.averages = self.sums / self.counts[:, None, None]
        elif self.watched and self.model:
            self.averages = self.model["averages"]
        if self.rest_left is not None:
            for hops in reversed(range(max(1, round(block.seconds / _WINDOW_HOP_SECONDS)))):
                if (window := self.cutter.window(hops * _WINDOW_HOP_SECONDS)) is not None:
                    self.rest_windows.add(window=window.astype(np.float32), bad=self._bad_mask())
        elif self.rest and self.region and (window := self.cutter.window()) is not None:
            covariance = riemann.covariance(window[self.rest["channels"]], erp.SHRINKAGE)
            self.deviation = self.region.deviation(covariance)
            inside = self.deviation <= self.threshold
            faults = [self.verdicts.get(name, verdicts.EXCLUDED) for name in self._own(self.bad_channels)]
            self.clean = inside and all(cause == verdicts.EXCLUDED for cause in faults)
            lost = bool(self.verdicts and self._lost_channels())
            if inside and self.adapt_seconds and not lost:
                self.region.absorb(covariance, self.deviation, min(0.1, _WINDOW_HOP_SECONDS / self.adapt_seconds))
            if self.renew_unasked and self.potato and block.time >= self.may_renew_at and not lost:
                self._renew_at_other_levels(self.rest, covariance, inside, block.time)

    def _renew_at_other_levels(self, rest: dict[str, Any], covariance: Array, inside: bool, time: float) -> None:
        names = [self.input_signal.channels[each] for each in rest["channels"]]
        judged = np.array([self.verdicts.get(name) == verdicts.WEAKER for name in names])
        self.watch.add(time, covariance, suspect=not inside or bool(judged.any()))
        if change := self.watch.change_of_level(time, Potato(**rest["potato"]), self.threshold, names, judged):
            self.rest_reason = f"{change} Rest: keep still, with your eyes open."
            self.may_renew_at = time + self.rest_seconds + _SECONDS_BETWEEN_RENEWALS
            self.warn(f"{change} The potato is refitted on a short rest, and the classifier stays.")
            self.measure_rest()

    def _own(self, names: list[str]) -> list[str]:
        return [name for name in names if name in self.input_signal.channels]

    def _bad_mask(self) -> Array:
        return np.array([name in self.bad_channels for name in self.input_signal.channels])

    def _lost_channels(self) -> list[str]:
        needed = [self.rest if self.potato else None, None if self.collect or self.calibrating else self.model]
        names = {self.input_signal.channels[each] for model in needed if model for each in model["channels"]}
        return sorted(names.intersection(self.bad_channels))

    def _explain_trouble(self, block: Block, lost: list[str]) -> None:
        self.lost_seconds = self.lost_seconds + block.seconds if lost else 0.0
        if lost and block.verdicts:
            block.mark_lost(lost)
        causes = {name: block.verdicts.get(name, verdicts.FLAT) for name in lost}
        if dead := [name for name, cause in causes.items() if cause in _DEAD]:
            self.problem = f"No signal from {listing(dead)}. Reseat it, or rest and calibrate again without it."
        elif self.lost_seconds > _PAUSE_AFTER_SECONDS:
            faults = listing(f"{name} ({cause})" for name, cause in causes.items())
            self.problem = f"Bad signal from {faults}. Reseat it, or rest and calibrate again without it."
        elif self.rest_reason and self.rest_left is not None:
            self.problem = self.rest_reason
        elif self.rest_left is None:
            self.rest_reason = ""

    @action
    def measure_rest(self) -> None:
        """Fit the potato on the next `rest_seconds`, in which the subject keeps still. Any classifier stays."""
        self.watch = LevelWatch()
        self.rest_windows.clear()
        self._go_on_resting(self.rest_seconds)

    def _go_on_resting(self, left: float) -> None:
        self.rest_left = left if left > 1e-9 else None
        self.set_progress("measure_rest", 1 if self.rest_left is None else 1 - left / self.rest_seconds)
        if self.rest_left is None and len(self.rest_windows) < FEWEST_WINDOWS:
            self.fail("measure_rest", "The rest held too little unbroken signal. Check the source, or rest longer.")
        elif self.rest_left is None:
            arguments = (self.rest_windows, list(self.input_signal.channels), self.threshold)
            self.background(fit_rest, *arguments, then=self.adopt_rest, action="measure_rest")

    def _name_left_out(self, model: dict[str, Any]) -> None:
        names = [name for place, name in enumerate(self.input_signal.channels) if place not in model["channels"]]
        if causes := [f"{name} ({self.verdicts.get(name, 'bad for much of the time')})" for name in names]:
            self.warn(f"Left out: {listing(causes)}.")

    def adopt_rest(self, rest: dict[str, Any]) -> None:
        if self.rest and self.model:
            rest["gains"] = new_gains(self.rest, rest, self.input_signal.size)
        self.rest, self.rest_windows = rest, Examples()
        self._name_left_out(rest)

    @action
    def calibrate(self) -> None:
        """Gather epochs until the application's own `calibrate` has ended, and then train."""
        self.calibrating = True
        self.set_progress("calibrate", 0)

    def _follow_calibration(self, progress: float) -> None:
        self.set_progress("calibrate", progress)
        if progress >= 1:
            self.calibrating = False
            self._start_training("calibrate")

    @action
    def train(self) -> None:
        """Fit the classifier to the epochs gathered so far. The old one serves until it has ended."""
        self._start_training("train")

    def _start_training(self, action: str) -> None:
        arguments = (self.examples, list(self.input_signal.channels), self.method, self.filters)
        self.background(fit_classifier, *arguments, then=self.adopt, action=action)

    def adopt(self, model: dict[str, Any]) -> None:
        score = f"Cross-validated AUC {model['auc']:.2f}, on {model['targets']} targets."
        if model["auc"] < self.minimum_auc:
            self.refuse_fit(f"{score} That is below {self.minimum_auc:g}: check the electrodes, and calibrate again.")
        self.model = model
        self._name_left_out(model)
        self.event(score)

    @action
    def clear_examples(self) -> None:
        """Forget the gathered epochs and their averages. The classifier stays."""
        super().clear_examples()
        self.sums, self.counts = np.zeros_like(self.sums), np.zeros(2)

    def results(self) -> dict[str, Any]:
        return {
            "calibration_auc": self.model["auc"] if self.model else None,
            "rejected_share": self.rejected_count / self.epoch_count if self.epoch_count else None,
        }
