"""Scores the ERD of the EEG/EOG decoder against a recording's cues."""

from typing import Any

import numpy as np

from craniux import Block, CraniuxError, Param, Scorer, Signal

_SIDES = ("left", "right")


class ErdScorer(Scorer):
    """For each hand: the mean `erd_moving` and `erd_resting`, and the `accuracy` of closing against rest.

    A cue counts as closing the hand if its ERD was beyond the threshold for `closing_seconds` in total.
    A Craniux run's own cues need no labels.
    """

    rest = Param(["T0"], "Labels of the events that cue rest.")
    left = Param(["T1"], "Labels of those that cue the left hand.")
    right = Param(["T2"], "Labels of those that cue the right hand.")
    closing_seconds = Param(2.0, "ERD that closes a hand.", unit="s", minimum=0)

    def preflight(self, signal: Signal) -> None:
        self._beyond = signal.pick(["erd_left", "erd_right"])
        self._cues = dict.fromkeys(self.rest, "rest")
        self._cues |= dict.fromkeys(self.left, "move-left") | dict.fromkeys(self.right, "move-right")
        self.cue, self.trial, self.ends = "", 0, 0.0
        self.trials: list[dict[str, Any]] = []

    def label(self, block: Block, training: bool) -> dict[str, Any]:
        if "cue" in block.values:
            return {"cue": block["cue"], "trial": block.get("trial", 0)}
        for marker in block.markers:
            self.cue, self.trial = self._cues.get(marker.label, ""), self.trial + 1
            self.ends = marker.sample + marker.duration if marker.duration else np.inf
        block.markers = []
        return {"cue": self.cue if block.sample < self.ends else "", "trial": self.trial}

    def score(self, block: Block, labels: dict[str, Any], outputs: dict[str, Any]) -> None:
        if not labels["cue"] or "processing.erd" not in outputs:
            return
        if not self.trials or self.trials[-1]["labels"] != labels:
            self.trials.append({"labels": labels, "erd": [], "seconds": np.zeros(2)})
        self.trials[-1]["erd"].append(outputs["processing.erd"])
        self.trials[-1]["seconds"] += block.seconds * outputs["processing.control"][self._beyond]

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
        moving = [self._measures(f"move-{name}", side) for side, name in enumerate(_SIDES)]
        resting = [self._measures("rest", side) for side in range(2)]
        accuracy = [(hits + 1 - false) / 2 for (_, hits), (_, false) in zip(moving, resting, strict=True)]
        return {
            "balanced_accuracy": sum(accuracy) / 2,
            "accuracy": accuracy,
            "erd_moving": [erd for erd, _ in moving],
            "erd_resting": [erd for erd, _ in resting],
            "trials": len(self.trials),
        }
