"""Scores move against rest in every window, as the at-home task does."""

from typing import Any

from craniux import Block, CraniuxError, Param, Scorer, Signal

from .prompts import MOVE, REST, PromptScore


class PromptWindows(Scorer):
    """`accuracy` and `balanced_accuracy` over all windows, and the false starts.

    A window's label is the event that lasts at its end.
    """

    move = Param(["MOVE", "T1", "T2"], "The events during which the subject moves.")
    rest = Param(["REST", "T0"], "The events during which the subject rests.")

    def preflight(self, signal: Signal) -> None:
        self._move = signal.pick(["move"])[0]
        self.prompts = PromptScore()

    def label(self, block: Block, training: bool) -> dict[str, Any]:
        for marker in block.markers:
            if marker.kind == "file":
                self.prompts.shown = []
            elif marker.kind != "missed" and marker.label in (*self.move, *self.rest):
                self.prompts.show(marker.sample, marker.duration, MOVE if marker.label in self.move else REST)
        block.markers = [marker for marker in block.markers if marker.kind == "file"]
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
