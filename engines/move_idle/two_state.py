"""A binary state with two thresholds, and how well such a state follows its cues."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from craniux import Array

_GRID = np.arange(1, 100) / 100
_USUAL = (0.4, 0.6)


def next_state(state: ArrayLike, value: float, low: ArrayLike, high: ArrayLike) -> Array:
    """On above `high`, off below `low`, and between them as before."""
    return np.asarray(np.less(high, value) | (np.asarray(state, bool) & np.less_equal(low, value)))


def best_thresholds(values: Array, truth: Array, counted: Array) -> tuple[float, float]:
    """The low and high threshold, in steps of 0.01, with which the state errs least on a run of probabilities.

    Only the `counted` steps can be errors, and both classes weigh the same. A tie goes to the pair nearest 0.4 and 0.6.
    """
    low, high = (_GRID[each] for each in np.triu_indices(len(_GRID), 1))
    state, errors = np.zeros(len(low), bool), np.zeros(len(low), np.int64)
    costs = {kind: int(np.sum(counted & (truth != kind))) for kind in (False, True)}
    for value, wanted, counts in zip(values.tolist(), truth.tolist(), counted.tolist(), strict=True):
        state = next_state(state, value, low, high)
        if counts:
            errors += costs[wanted] * (state != wanted)
    best = np.lexsort((np.hypot(low - _USUAL[0], high - _USUAL[1]), errors))[0]
    return float(low[best]), float(high[best])


@dataclass
class LaggedCorrelation:
    """Pearson's correlation of a binary state with earlier cues, at each lag, from running sums.

    `recent` holds the cues, newest first. `sums` holds for each lag the pairs, cues, states and their products.
    """

    recent: Array
    sums: Array
    seen: int = 0

    @classmethod
    def up_to(cls, longest_lag: int) -> "LaggedCorrelation":
        return cls(np.zeros(longest_lag + 1), np.zeros((4, longest_lag + 1)))

    def add(self, cue: bool, state: bool) -> None:
        self.recent = np.concatenate([[cue], self.recent[:-1]])
        self.seen += 1
        cues, sums = self.recent[: self.seen], self.sums[:, : self.seen]
        sums[0] += 1
        sums[1] += cues
        if state:
            sums[2] += 1
            sums[3] += cues

    def best(self) -> tuple[float, int]:
        """The highest correlation and its lag in steps. Where cue or state never changed, it counts as 0."""
        pairs, cues, states, both = self.sums
        spread = np.sqrt(cues * (pairs - cues) * states * (pairs - states))
        correlations = np.divide(pairs * both - cues * states, spread, out=np.zeros_like(spread), where=spread > 0)
        lag = int(np.argmax(correlations))
        return float(correlations[lag]), lag
