"""The dwell that keeps a resting subject's hand open, and how a calibration chooses it."""

from dataclasses import dataclass

import numpy as np

from craniux import Array
from craniux.numerics.self_paced import lowest_threshold, spliced

TRIAL_SECONDS = 10.0
_DWELLS = np.arange(0, 81) / 10
# Evidence rises this far past the dwell, so that a short lapse does not halt the hand for long.
_RESERVE_SECONDS = 0.3
# A later run closes a hand in several times as many rests as the calibration's own, since rest drifts.
_MARGIN = 4
_SPLICED_TRIALS = 300


@dataclass
class Closing:
    """A hand closes after `seconds` in total, and may do so in the share `rests` of rests."""

    block_seconds: float
    seconds: float
    rests: float


def gather_evidence(evidence: Array, beyond: Array, seconds: float, dwells: Array) -> tuple[Array, Array]:
    """Time beyond the threshold adds to the evidence, and other time leaks from it. Also returns where ERD counts."""
    evidence = np.clip(evidence + np.where(beyond, seconds, -seconds), 0, dwells + _RESERVE_SECONDS)
    return evidence, beyond & (evidence >= dwells)


def closed_shares(pieces: list[Array], closing: Closing) -> Array:
    """For each dwell: the share of trials that close a hand. They are spliced from series of ERD or none."""
    rng, length = np.random.default_rng(0), round(TRIAL_SECONDS / closing.block_seconds)
    trials = np.array([spliced(pieces, length, rng) for _ in range(_SPLICED_TRIALS)])
    evidence, moved = np.zeros((2, len(trials), len(_DWELLS)))
    for beyond in trials.T:
        evidence, counts = gather_evidence(evidence, beyond[:, None], closing.block_seconds, _DWELLS)
        moved += closing.block_seconds * counts
    return np.asarray(np.mean(moved >= closing.seconds - 1e-9, axis=0))


def choose_dwell(rests: list[Array], attempts: list[Array], closing: Closing) -> dict[str, float]:
    closed = closed_shares(rests, closing)
    best = lowest_threshold(_DWELLS, closed, closing.rests / _MARGIN if closing.rests < 1 else 1)
    return {
        "dwells": _DWELLS[best],
        "attempts_closed": closed_shares(attempts, closing)[best],
        "rests_closed_without": closed[0],
    }
