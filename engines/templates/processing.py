"""A decoder to start from."""

from craniux import Block, Output, Param, Processing, Signal, action


class Template(Processing):
    """Moves along x by how far the mean of the features is from where it was at rest."""

    gain = Param(0.05, "Multiplies the control signal.", live=True)
    level = Output("The mean of the features.")

    def preflight(self, signal: Signal) -> Signal:
        self.rest = 0.0
        return signal.control("x", "y")

    def process(self, block: Block) -> None:
        self.level = block.features.mean()
        self.control = [self.gain * (self.level - self.rest), 0.0]

    @action
    def set_rest(self) -> None:
        """Take the present level as rest."""
        self.rest = self.level or 0.0
