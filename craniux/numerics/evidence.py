"""From the evidence for each symbol of a speller to a choice, and from choices to a bit rate."""

import math

import numpy as np

from craniux.engine.block import Array


def symbol_probabilities(evidence: Array) -> Array:
    """For each symbol, the probability that it is attended. What is left of 1 is that of attending none.

    `evidence` is the sum, over a symbol's flashes, of each epoch's log-likelihood ratio of target to non-target.
    With no symbol attended every flash is a non-target, so that evidence is 0. It is given even odds to begin with.
    """
    odds = np.append(evidence - math.log(len(evidence)), 0.0)
    weights = np.exp(odds - odds.max())
    return np.asarray(weights[:-1] / weights.sum())


def bits_per_selection(symbols: int, accuracy: float) -> float:
    """Wolpaw's formula; 0 at chance and below."""
    if symbols < 2 or accuracy <= 1 / symbols:
        return 0.0
    wrong = (1 - accuracy) * math.log2((1 - accuracy) / (symbols - 1)) if accuracy < 1 else 0.0
    return math.log2(symbols) + accuracy * math.log2(accuracy) + wrong
