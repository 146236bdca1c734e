"""What a user of a self-paced switch lives with: false starts at rest, and attempts that are detected."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from craniux.engine.block import Array

# A start this soon after an attempt has ended still belongs to that attempt.
GRACE_SECONDS = 1.0


@dataclass
class StartCounter:
    """Follows a switch through attempts and rests."""

    on: bool = False
    attempting: bool = False
    since_attempt: float = math.inf
    caught: bool = False
    attempts: int = 0
    detected: int = 0
    rest_seconds: float = 0.0
    on_seconds: float = 0.0
    false_starts: int = 0

    def add(self, seconds: float, on: bool, attempting: bool = False, resting: bool = False) -> None:
        """One step. Where the subject was doing something else or unknown, neither is true."""
        started, self.on = on and not self.on, on
        if attempting and not self.attempting:
            self.attempts, self.caught = self.attempts + 1, False
        self.attempting, self.since_attempt = attempting, 0.0 if attempting else self.since_attempt + seconds
        if self.since_attempt <= GRACE_SECONDS + 1e-9:
            self.detected += started and not self.caught
            self.caught = self.caught or started
        elif resting:
            self.rest_seconds += seconds
            self.on_seconds += seconds * on
            self.false_starts += started


def start_scores(*counters: StartCounter) -> dict[str, Any]:
    """Over all of these switches. A score is None until there is a rest or an attempt for it."""
    rest, on, false, attempts, detected = (
        sum(getattr(each, name) for each in counters)
        for name in ("rest_seconds", "on_seconds", "false_starts", "attempts", "detected")
    )
    return {
        "false_starts_per_minute": 60 * false / rest if rest else None,
        "time_on_at_rest": on / rest if rest else None,
        "detected_share": detected / attempts if attempts else None,
    }


def spliced(pieces: list[Array], length: int, rng: np.random.Generator) -> Array:
    """A long stretch, from short ones in random order."""
    count = math.ceil(length / min(map(len, pieces)))
    return np.concatenate([pieces[each] for each in rng.integers(len(pieces), size=count)])[:length]


def switch_states(values: Array, low: float, high: float) -> Array:
    """For each value: on above `high`, off below `low`, and between them as before. It starts off."""
    deciding = np.where((values > high) | (values < low), np.arange(len(values)), 0)
    return np.asarray(values[np.maximum.accumulate(deciding)] > high)


def lowest_threshold(thresholds: Array, rates: Array, limit: float) -> int:
    """The place of the lowest of some rising thresholds from which on no rate is over the limit; or of the last."""
    over = np.flatnonzero(rates > limit)
    return min(int(over[-1]) + 1, len(thresholds) - 1) if len(over) else 0


def describe_cost(false_starts: float, limit: float, detected: float, detected_at_half: float) -> str:
    reached = f"{false_starts:.1f} false starts a minute" + (
        f", over the {limit:g} asked for," * (false_starts > limit)
    )
    cost = f" (at a threshold of 0.5 it would be {detected_at_half:.0%})" * (detected < detected_at_half)
    advice = " Most attempts would be missed: train again, or allow more false starts." * (detected < 0.5)
    return f"Expect {reached} and {detected:.0%} of attempts detected{cost}.{advice}"
