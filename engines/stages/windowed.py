"""What stages that work on a sliding window share."""

from typing import Any

import numpy as np

from craniux import Array, Block, CraniuxError, Param, Signal, Stage
from craniux.numerics.windows import SlidingWindow

_USUAL_HIGH_HZ = 200.0
_MAX_WINDOW_VALUES = 50_000_000


def upper_edge(signal: Signal, low: float, high: float | None) -> float:
    """A spectrum's `high` or its default, once both edges are known to be within Nyquist."""
    high = min(_USUAL_HIGH_HZ, signal.rate / 2) if high is None else high
    signal.require_frequency(low, "low")
    signal.require_frequency(high, "high")
    return high


class WindowedStage(Stage):
    """Puts out one row for each step, from when the first window is full."""

    window_seconds = Param(0.5, "Length of the window.", unit="s", minimum=1e-4, maximum=600)
    step_seconds: Param[float | None] = Param(
        None,
        "Time from one window to the next; by default one block.",
        unit="s",
        minimum=1e-5,
        maximum=600,
        kind=float | None,
    )

    def new_window(self, length: int, step: int, channels: int) -> Any:
        return SlidingWindow.of(length, step, channels)

    def prepare_window(self, signal: Signal) -> Signal:
        """Make `self.window`, and return the signal at the rate of the steps."""
        signal.require_samples()
        length = max(1, round(self.window_seconds * signal.rate))
        if length * signal.size > _MAX_WINDOW_VALUES:
            raise CraniuxError(
                f"The window would hold over the limit of {_MAX_WINDOW_VALUES:,} values. Shorten it.", "window_seconds"
            )
        step = max(1, round(self.step_seconds * signal.rate)) if self.step_seconds else signal.block_size
        self.window, self._length = self.new_window(length, step, signal.size), length
        return signal.replace(rate=signal.rate / step)

    def row(self) -> Array:
        """The output for `self.window` as it is now."""
        raise NotImplementedError

    def row_shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    def process(self, block: Block) -> Array:
        rows = [self.row() for _ in self.window.advance(block.signal)]
        return rows[0][None] if len(rows) == 1 else np.array(rows).reshape(len(rows), *self.row_shape())
