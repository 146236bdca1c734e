"""A stage to start from."""

import numpy as np

from craniux import Array, Block, Param, Signal, Stage


class Template(Stage):
    """The change of each value from one row to the next."""

    gain = Param(1.0, "Multiplies the change.", live=True)

    def preflight(self, signal: Signal) -> Signal:
        self.last = np.zeros((1, *signal.shape))
        return signal

    def process(self, block: Block) -> Array:
        # A block may have any number of rows, also none, so the row before is kept as state.
        rows = np.concatenate([self.last, block.signal])
        self.last = rows[-1:]
        return self.gain * np.diff(rows, axis=0)
