"""Scores a decoded move/idle state against a recording's cues."""

from typing import Any

from craniux import Block, CraniuxError, Scorer, Signal
from craniux.toolkit import hide_cues, listing

from .scores import CueScoring, state_and_posterior

_MOST_NAMED = 12


class MoveIdleScorer(Scorer, CueScoring):
    """`balanced_accuracy` per cue, `false_starts_per_minute` at rest, and `lag_correlation` of cues and state.

    A recording that is one long idle cue gives the scores of rest alone.
    """

    def preflight(self, signal: Signal) -> None:
        self.prepare_cues()
        self.seen_labels: list[str] = []

    def label(self, block: Block, training: bool) -> dict[str, Any]:
        self.follow_markers(block)
        if not training:
            labels = [marker.label for marker in block.markers if marker.kind != "file"]
            self.seen_labels = list(dict.fromkeys([*self.seen_labels, *labels]))[:_MOST_NAMED]
        hide_cues(block)
        return {"cue": self.current.label, "cue_age": self.current.age(block)} if self.current else {"cue": ""}

    def score(self, block: Block, labels: dict[str, Any], outputs: dict[str, Any]) -> None:
        self.count(block, *state_and_posterior(outputs["processing.control"], self.input_signal.channels))

    def results(self) -> dict[str, Any]:
        results = super().results()
        only_rest = results["false_starts_per_minute"] is not None and {*self.seen_labels} <= {*self.idle_labels}
        if results["balanced_accuracy"] is None and not only_rest:
            raise CraniuxError(
                f"The test recordings need both move cues ({listing(self.move_labels)}) and idle cues "
                f"({listing(self.idle_labels)}) of over {self.decision_after_seconds:g} s. Their markers are: "
                f"{listing(self.seen_labels, _MOST_NAMED) or 'none'}. "
                "Set evaluate.move_labels and evaluate.idle_labels."
            )
        return results
