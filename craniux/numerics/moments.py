"""The running mean and SD of each channel, from which the last second can be taken back."""

from dataclasses import dataclass, field

import numpy as np

from craniux.engine.block import Array


def add_row(counts: Array, mean: Array, squares: Array, row: Array, wanted: Array) -> None:
    """Welford's update, in place, of the `wanted` values. `counts` and `wanted` broadcast to a row."""
    counts += wanted
    deviation = (row - mean) * wanted
    mean += deviation / np.maximum(counts, 1)
    squares += deviation * (row - mean)


@dataclass
class Checkpoints:
    """Copies of running sums, one for every `spacing` seconds, as far back as `reach` seconds and one more."""

    reach: float
    spacing: float = 0.5
    copies: list[tuple[float, list[Array]]] = field(default_factory=list)

    def keep(self, time: float, *sums: Array) -> None:
        if not self.copies or time >= self.copies[-1][0] + self.spacing:
            self.copies.append((time, [each.copy() for each in sums]))
        while len(self.copies) > 1 and self.copies[1][0] <= time - self.reach:
            del self.copies[0]

    def go_back(self, channels: list[int] | slice, *sums: Array) -> None:
        """Put these channels of the sums back to the oldest copy."""
        if self.copies:
            for kept in (sums, *(copy for _, copy in self.copies[1:])):
                for now, then in zip(kept, self.copies[0][1], strict=True):
                    now[channels] = then[channels]
