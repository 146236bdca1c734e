"""A short rest that fits a trained decoder to other levels, and keeps its weights."""

from collections.abc import Iterable

from craniux.engine.block import Array, Block
from craniux.engine.declarations import Param, action
from craniux.engine.training import Examples
from craniux.engine.verdicts import PAUSED, RESTING
from craniux.signals import Signal
from craniux.toolkit.learning import LearningDecoder

RENEWAL = "renew_baseline"
# For the subject to settle, and for verdicts that rested on the old levels to run out.
_SETTLING_SECONDS = 2.0
_WAITING_SECONDS = 5.0
_PATIENCE = 3


class RenewingDecoder(LearningDecoder):
    """A decoder with the action `renew_baseline`. Declare its model with `renewed_by=RENEWAL`.

    Call `follow_renewal` in each block while `self.renewing`, and give `check_renewal` and `renew`.
    """

    renewal_seconds = Param(15.0, "Length of the rest that renews the baseline.", unit="s", minimum=2, maximum=600)

    def preflight(self, signal: Signal) -> Signal:
        self.renewing, self.rested, self.rest_examples = False, 0.0, Examples()
        return super().preflight(signal)

    def check_renewal(self) -> None:
        """Raise `CraniuxError` if there is nothing to renew."""
        raise NotImplementedError

    def renew(self, rest: Examples) -> None:
        """Assign a model that fits this rest. The electrodes' new levels are stored with it."""
        raise NotImplementedError

    @action
    def renew_baseline(self) -> None:
        """Have the subject rest for `renewal_seconds`, and take that as rest from here on. The weights stay."""
        self.check_renewal()
        self.renewing, self.rested = True, 0.0
        self.rest_examples.clear()
        self.set_progress(RENEWAL, 0)

    def follow_renewal(self, block: Block, examples: Iterable[dict[str, Array]]) -> None:
        """The block drives no device. `examples` are its rows, and are kept only if it is learnable."""
        if block.invalid == PAUSED:
            return
        if self.rested <= _WAITING_SECONDS < self.rested + block.seconds and not block.learnable:
            self.warn(f"The renewal is waiting for a usable signal ({block.invalid}). It goes on once that is mended.")
        self.rested += block.seconds
        if block.learnable and self.rested > _SETTLING_SECONDS:
            for example in examples:
                self.rest_examples.add(**example)
        block.invalid = block.invalid or RESTING
        self.set_progress(RENEWAL, done := len(self.rest_examples) / self.input_signal.rate / self.renewal_seconds)
        if done >= 1:
            self.renew(self.rest_examples)
            self.event("The baseline is renewed, and the weights are as they were.")
        elif self.rested > _SETTLING_SECONDS + _PATIENCE * self.renewal_seconds:
            self.fail(RENEWAL, f"The rest held too little usable signal ({block.invalid}). Mend that, and try again.")
        else:
            return
        self.renewing = False
        self.rest_examples.clear()
