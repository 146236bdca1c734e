"""Scores the ERD of the EEG/EOG decoder against a recording's cues."""

from typing import Any

import numpy as np

from craniux import Block, CraniuxError, Param, Scorer, Signal
from craniux.numerics.self_paced import StartCounter, start_scores
from craniux.toolkit import Cue, CueLabels, hide_cues

_SIDES = ("left", "right")
_REST_SECONDS = 10.0


class ErdScorer(Scorer):
    """For each hand: the mean `erd_moving` and `erd_resting`, and the `accuracy` of closing against rest.

    A cue counts as closing the hand if its ERD was beyond the threshold for `closing_seconds` in total, as in the
    paper. The false starts and `rests_closed`, the share of 10 s rests that would close a hand, are after the dwell.
    A Craniux run's own cues need no labels.
    """

    rest = Param(["T0"], "Labels of the events that cue rest.")
    left = Param(["T1"], "Labels of those that cue the left hand.")
    right = Param(["T2"], "Labels of those that cue the right hand.")
    closing_seconds = Param(2.0, "ERD that closes a hand.", unit="s", minimum=0)

    def preflight(self, signal: Signal) -> None:
        self._beyond = signal.pick(["erd_left", "erd_right"])
        self._labels = CueLabels(
            rest=("rest", self.rest), left=("move-left", self.left), right=("move-right", self.right)
        )
        self.cue: Cue | None = None
        self.trial = 0
        self.trials: list[dict[str, Any]] = []
        self.starts = [StartCounter(), StartCounter()]
        self.rested, self.moved, self.rests_closed = 0.0, np.zeros(2), list[bool]()

    def label(self, block: Block, training: bool) -> dict[str, Any]:
        if "cue" in block.values:
            return {"cue": block["cue"], "trial": block.get("trial", 0)}
        for cue in self._labels.cues_in(block, others=True):
            self.cue, self.trial = cue, self.trial + 1
        hide_cues(block)
        return {"cue": self.cue.label if self.cue and block.sample < self.cue.end else "", "trial": self.trial}

    def score(self, block: Block, labels: dict[str, Any], outputs: dict[str, Any]) -> None:
        closing, resting = outputs["processing.control"][self._beyond] * (not block.invalid), labels["cue"] == "rest"
        for side, counter, on in zip(_SIDES, self.starts, closing, strict=True):
            counter.add(block.seconds, bool(on), labels["cue"] == f"move-{side}", resting)
        self.rested, self.moved = (
            (self.rested + block.seconds) * resting,
            (self.moved + block.seconds * closing) * resting,
        )
        if self.rested >= _REST_SECONDS - 1e-9:
            self.rests_closed += (self.moved >= self.closing_seconds - 1e-9).tolist()
            self.rested, self.moved = 0.0, np.zeros(2)
        if not labels["cue"] or "processing.erd" not in outputs:
            return
        if not self.trials or self.trials[-1]["labels"] != labels:
            self.trials.append({"labels": labels, "erd": [], "seconds": np.zeros(2)})
        self.trials[-1]["erd"].append(outputs["processing.erd"])
        self.trials[-1]["seconds"] += block.seconds * outputs.get("processing.beyond", closing)

    def _measures(self, cue: str, side: int) -> tuple[float, float]:
        """The mean ERD in the trials with this cue, and the share of them that closed the hand."""
        trials = [trial for trial in self.trials if trial["labels"]["cue"] == cue]
        if not trials:
            raise CraniuxError(
                f"The test recording has no trial of '{cue}'. Name its label in the scorer's parameters."
            )
        erd = np.concatenate([trial["erd"] for trial in trials])[:, side].mean()
        return float(erd), float(np.mean([trial["seconds"][side] >= self.closing_seconds - 1e-9 for trial in trials]))

    def results(self) -> dict[str, Any]:
        at_rest = {
            **start_scores(*self.starts),
            "rests_closed": np.mean(self.rests_closed) if self.rests_closed else None,
        }
        if self.rests_closed and all(trial["labels"]["cue"] == "rest" for trial in self.trials):
            return at_rest
        moving = [self._measures(f"move-{name}", side) for side, name in enumerate(_SIDES)]
        resting = [self._measures("rest", side) for side in range(2)]
        accuracy = [(hits + 1 - false) / 2 for (_, hits), (_, false) in zip(moving, resting, strict=True)]
        return {
            "balanced_accuracy": sum(accuracy) / 2,
            "accuracy": accuracy,
            **at_rest,
            "erd_moving": [erd for erd, _ in moving],
            "erd_resting": [erd for erd, _ in resting],
            "trials": len(self.trials),
        }
