"""The simulated subject of the move/idle task."""

from craniux import Array, Block, Output, Param, Signal

from ..sources.scalp import ScalpSource

_IPSILATERAL_SHARE = 0.4
_WEAKEST_EFFORT = 0.6


class SimulatedMoveIdle(ScalpSource):
    """Simulated EEG of a subject who opens and closes a hand while the cue is `move`, at times half-heartedly.

    The mu and beta rhythms over the opposite hemisphere then weaken, and less so those over the other.
    """

    channels = Param(["C1", "C3", "C5", "CP3"], "Sites of the 10-10 system.")
    depth = Param(0.6, "How far full effort lowers the rhythms; 0 for not at all.", minimum=0, maximum=1, live=True)
    hand = Param("right", "The hand that moves.", choices=["right", "left"], live=True)
    effort = Output("How hard the subject tries, from 0 to 1.", send=False)

    real_response = 0.4

    def preflight(self) -> Signal:
        self.effort = 0.0
        return self.prepare_scalp()

    def read(self, block: Block) -> Array:
        moving = block.feedback.get("cue") == "move"
        self.effort = (self.effort or self.rng.uniform(_WEAKEST_EFFORT, 1)) if moving else 0.0
        efforts = [self.effort, _IPSILATERAL_SHARE * self.effort]
        return self.recorded(block, self.scalp(block, *efforts[:: 1 if self.hand == "right" else -1]))
