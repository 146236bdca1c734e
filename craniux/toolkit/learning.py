"""What every decoder that is trained in a session needs: examples, their labels, and a gate for what was fitted."""

from typing import Any

from craniux.engine.declarations import Param, action
from craniux.engine.framework_side import framework_side
from craniux.engine.roles import Processing
from craniux.engine.training import Examples
from craniux.errors import CraniuxError
from craniux.signals import Signal


class LearningDecoder(Processing):
    """A decoder that gathers `self.examples` while `collect` is on. Call `super().preflight(signal)` from your own.

    Feedback is the application's answer to the block before, so it labels that block. Leave what you want labelled
    in `self.unlabelled`, and fetch it in the next block with `take_unlabelled`.
    """

    collect = Param(False, "Gather examples for training.", live=True)

    def preflight(self, signal: Signal) -> Signal:
        self.examples = Examples()
        self.unlabelled: Any = None
        return super().preflight(signal)

    def take_unlabelled(self) -> Any:
        """What the block before left in `self.unlabelled`, or None. This block's `feedback` is its label."""
        held, self.unlabelled = self.unlabelled, None
        return held

    @action
    def clear_examples(self) -> None:
        """Forget the examples. What was trained stays."""
        self.examples.clear()
        self.unlabelled = None

    def stop_collecting(self) -> None:
        """For an action that trains. If the protocol will call that action later, its step goes on gathering."""
        if framework_side(self).called_early and self.collect:
            self.event("This training is early, so examples are still gathered. The protocol will train again.")
        else:
            self.collect = False

    def require_examples(self, fewest: int = 1) -> None:
        """Refuse to train on fewer examples than this."""
        if (count := len(self.examples)) < fewest:
            found = f"{count} examples, and training needs at least {fewest}" if fewest > 1 else "no examples"
            raise CraniuxError(
                f"There are {found}. Set processing.collect to true while the subject does some trials. "
                "Invalid blocks give none, so heed any warning about electrodes."
            )

    def refuse_fit(self, complaint: str, remedy: str = "") -> None:
        """Call it when a fit is too poor, before you adopt it. It raises, but in `evaluate` it only warns."""
        if not self.evaluating:
            raise CraniuxError(f"{complaint} {remedy}".strip())
        self.warn(complaint)
