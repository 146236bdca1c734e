"""Scores move against rest in every window, as the at-home task does."""

import math
from typing import Any

from craniux import Block, CraniuxError, Param, Scorer, Signal
from craniux.toolkit import CueLabels, hide_cues

from .prompts import MOVE, REST, PromptScore


class PromptWindows(Scorer):
    """`accuracy` and `balanced_accuracy` over all windows, and the false starts.

    A window's label is the event that lasts at its end.
    """

    move = Param(["MOVE", "T1", "T2"], "The events during which the subject moves.")
    rest = Param(["REST", "T0"], "The events during which the subject rests.")

    def preflight(self, signal: Signal) -> None:
        self._move = signal.pick(["move"])[0]
        self._labels = CueLabels(move=("move", self.move), rest=("rest", self.rest))
        self.prompts = PromptScore()

    def label(self, block: Block, training: bool) -> dict[str, Any]:
        for cue in self._labels.cues_in(block):
            if cue is None:
                self.prompts.shown = []
            elif math.isfinite(cue.end):
                self.prompts.show(cue.onset, int(cue.end) - cue.onset, MOVE if cue.label == "move" else REST)
        hide_cues(block)
        return {"label": self.prompts.label(block)}

    def score(self, block: Block, labels: dict[str, Any], outputs: dict[str, Any]) -> None:
        self.prompts.count(labels["label"], bool(outputs["processing.control"][self._move]), block.seconds)

    def results(self) -> dict[str, Any]:
        if not sum(self.prompts.windows):
            raise CraniuxError(
                f"The test recording has no event with a duration that is called {', '.join(self.move + self.rest)}. "
                "Name its events with --set evaluate.move=... and --set evaluate.rest=..."
            )
        return self.prompts.results()
