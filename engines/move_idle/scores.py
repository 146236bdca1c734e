"""Move and idle cues and their scores, for both the task and its scorer."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from craniux import Block, Param
from craniux.numerics.classify import balanced_accuracy
from craniux.numerics.self_paced import StartCounter, start_scores
from craniux.toolkit import Component, Cue, CueLabels

from .two_state import LaggedCorrelation

MOVE, IDLE = "move", "idle"
# Cues that follow one another may leave a small gap, which is no pause.
_GRACE_SECONDS = 0.25
_FEWEST_CUES_IN_ROUND = 4


@dataclass
class ScoredCue(Cue):
    """`posteriors` is their sum over the `blocks` that count towards its decision."""

    posteriors: float = 0.0
    blocks: int = 0

    @property
    def decided(self) -> str:
        return MOVE if self.posteriors > self.blocks / 2 else IDLE


@dataclass
class Round:
    """Cues that follow one another without a pause: one of the paper's 2-minute trials."""

    correlation: LaggedCorrelation
    cues: list[ScoredCue] = field(default_factory=list)


class CueScoring(Component):
    """Reads cues from markers, and scores a decoded state against them."""

    move_labels = Param([MOVE, "T1", "T2"], "Markers that start a move cue.")
    idle_labels = Param([IDLE, "T0"], "Markers that start an idle cue.")
    decision_after_seconds = Param(
        1.75, "A cue's decision is the mean posterior from this long after its onset.", unit="s", minimum=0, maximum=600
    )
    longest_lag_seconds = Param(3.0, "The lag is searched from 0 to this.", unit="s", minimum=0, maximum=30)

    def prepare_cues(self) -> None:
        self._labels = CueLabels(move_labels=(MOVE, self.move_labels), idle_labels=(IDLE, self.idle_labels))
        self.current: Cue | None = None
        self.rounds: list[Round] = []
        self.in_round = False
        self.starts = StartCounter()

    def follow_markers(self, block: Block) -> None:
        """A cue lasts until the next, or for its marker's duration if that has one."""
        for cue in self._labels.cues_in(block, _GRACE_SECONDS):
            self.current, self.in_round = cue, self.in_round and cue is not None
        if self.current and block.sample >= self.current.end:
            self.current = None

    def count(self, block: Block, state: bool, posterior: float, pause: bool = False) -> None:
        """Score one block against the current cue. One without a cue ends the round, and in a `pause` is rest."""
        cue = self.current
        self.starts.add(block.seconds, state, bool(cue and cue.label == MOVE), bool(cue and cue.label == IDLE) or pause)
        if cue and not self.in_round:
            lags = round(self.longest_lag_seconds / self.input_signal.block_seconds)
            self.rounds.append(Round(LaggedCorrelation.up_to(lags)))
        self.in_round = cue is not None
        if cue:
            newest = self.rounds[-1]
            if not newest.cues or newest.cues[-1].onset != cue.onset:
                newest.cues.append(ScoredCue(cue.label, cue.onset, cue.end))
            newest.correlation.add(cue.label == MOVE, state)
            if cue.age(block) >= self.decision_after_seconds - 1e-9:
                newest.cues[-1].posteriors += posterior
                newest.cues[-1].blocks += 1

    def results(self) -> dict[str, Any]:
        cues = [cue for each in self.rounds for cue in each.cues if cue.blocks]
        truth = [cue.label for cue in cues]
        rounds = [each.correlation.best() for each in self.rounds if len(each.cues) >= _FEWEST_CUES_IN_ROUND]
        correlation, lag = np.mean(rounds, axis=0).tolist() if rounds else (None, None)
        return {
            "cues": len(cues),
            "balanced_accuracy": balanced_accuracy(truth, [cue.decided for cue in cues])
            if len(set(truth)) > 1
            else None,
            **start_scores(self.starts),
            "lag_correlation": correlation,
            "lag_seconds": lag and lag * self.input_signal.block_seconds,
            "round_correlations": [correlation for correlation, _ in rounds],
        }


def state_and_posterior(control: Any, channels: tuple[str, ...]) -> tuple[bool, float]:
    """Any decoder serves: its first control value is the state, and without a `posterior` also that."""
    return bool(control[0] > 0.5), float(control[channels.index("posterior") if "posterior" in channels else 0])
