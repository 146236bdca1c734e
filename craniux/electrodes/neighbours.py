"""The rules that compare waveforms: two channels that have become one, and one that has left the others."""

import math

import numpy as np

from craniux.electrodes.tables import (
    AT_COLOUR,
    AT_LEVEL,
    AT_LIKENESS,
    AT_NEAREST,
    BRIDGED,
    DETACHED,
    GOOD,
    JOINED,
    LOUD,
    PALLOR,
    QUIET,
    TINY,
    UNLIKENESS,
    USUAL_COLOUR,
    USUAL_LEVEL,
    USUAL_LIKENESS,
    USUAL_NEAREST,
    USUAL_WEIGHT,
)
from craniux.engine.block import Array
from craniux.numerics.compiled import inlined

_ALL_PAIRS_UP_TO, _NEXT_IN_ORDER = 128, 4
# White noise has a colour of 1.1 or less.
_HIGHEST_COLOUR, _WHITE, _COLOURED = 2.0, 1.15, 1.35
# The least likeness that can be judged by, and shares of the usual one. Half a second of unrelated noise correlates by
# about 0.3 with the likest of 64 channels.
_ALIKE, _UNRELATED, _UNRELATED_IF_FAINT, _RELATED_AGAIN = 0.7, 0.46, 0.6, 0.65
_RECENT_WEIGHT, _LEARNING_WEIGHT = 0.27, 1 / 24


@inlined
def compare_pairs(sketch: Array, wide_sketch: Array, live: Array, levels: Array, partners: Array, best: Array) -> None:
    """Fill in each channel's nearest, likeness and colour, its nearest `partners` and its `best` correlation.

    Among many channels, only those next in order are tried.
    """
    count = len(live)
    nearest, second = levels[AT_NEAREST], levels[AT_LIKENESS]
    sums, squares, scales = np.empty(count), np.zeros(count), np.empty(count)
    for row in range(len(sketch)):
        for channel in range(count):
            squares[channel] += sketch[row, channel] * sketch[row, channel]
    for channel in range(count):
        nearest[channel], best[channel], second[channel] = math.inf, 0.0, 0.0
        scales[channel] = 1 / math.sqrt(2 * squares[channel] + TINY)
    for apart in range(1, count if count <= _ALL_PAIRS_UP_TO else _NEXT_IN_ORDER + 1):
        for channel in range(count - apart):
            sums[channel] = 0.0
        for row in range(len(sketch)):
            these, those = sketch[row], sketch[row, apart:]
            for channel in range(count - apart):
                difference = these[channel] - those[channel]
                sums[channel] += difference * difference
        for one in range(count - apart):
            other = one + apart
            if live[one] and live[other]:
                correlation = abs(squares[one] + squares[other] - sums[one]) * scales[one] * scales[other]
                second[one], best[one] = max(second[one], min(best[one], correlation)), max(best[one], correlation)
                second[other] = max(second[other], min(best[other], correlation))
                best[other] = max(best[other], correlation)
                if sums[one] < nearest[one]:
                    nearest[one], partners[one] = sums[one], other
                if sums[one] < nearest[other]:
                    nearest[other], partners[other] = sums[one], one
    for channel in range(count):
        sums[channel] = 0.0
    for row in range(len(sketch)):
        these = wide_sketch[row]
        for channel in range(count):
            difference = these[channel] - these[partners[channel]]
            sums[channel] += difference * difference
    for channel in range(count):
        levels[AT_COLOUR, channel] = min(sums[channel] / (nearest[channel] + TINY), _HIGHEST_COLOUR)
        nearest[channel] = math.sqrt(nearest[channel] / len(sketch)) if nearest[channel] < math.inf else math.nan


@inlined
def by_likeness(
    levels: Array, memory: Array, best: float, patience: float, channel: int, before: int, most_live: bool
) -> int:
    """Electrodes on one head share much of their signal. One that has come off shares none, whatever its noise is like.

    It must have been like two others, so that the death of one of those is not laid on it.
    """
    size = levels[AT_LEVEL, channel] / (memory[USUAL_LEVEL, channel] + TINY)
    was_dead, usual = before in (QUIET, DETACHED), memory[USUAL_LIKENESS, channel]
    louder = size > (2.5 if was_dead else 1.5)
    change = 1 - best - memory[UNLIKENESS, channel]
    memory[UNLIKENESS, channel] += _RECENT_WEIGHT / (patience if louder and change > 0 else 1.0) * change
    faint = size < (0.8 if before == QUIET else 0.6)
    least = _RELATED_AGAIN if was_dead or before == LOUD else _UNRELATED_IF_FAINT if faint else _UNRELATED
    if usual > _ALIKE and (faint or most_live) and 1 - memory[UNLIKENESS, channel] < least * usual:
        if louder or (before == LOUD and size > 1):
            return LOUD
        return QUIET if faint and before != DETACHED else DETACHED
    return GOOD


@inlined
def by_bridges(
    levels: Array, trained: Array, memory: Array, limit: float, channel: int, other: int, before: int
) -> int:
    """A bridge that has always been there is only remarked on: a decoder can learn with it, if any noise parts them."""
    level, nearest = levels[AT_LEVEL, channel], levels[AT_NEAREST, channel]
    usuals = trained[AT_NEAREST] if trained[AT_NEAREST, channel] > 0 else memory[USUAL_NEAREST]
    usual = min(usuals[channel], usuals[other])
    # At a lower gain every distance is smaller.
    if level < trained[AT_LEVEL, channel]:
        usual *= max(level / trained[AT_LEVEL, channel], 0.25)
    ease = 1.3 if before in (BRIDGED, JOINED) else 1.0
    limit *= ease
    close = nearest < min(limit, 0.2 * level)
    pallor = _HIGHEST_COLOUR - levels[AT_COLOUR, channel]
    memory[PALLOR, channel] += 1.3 * _RECENT_WEIGHT * (pallor - memory[PALLOR, channel])
    if nearest < min(0.1 * limit, 0.02 * level) or nearest < 1e-4 * level:
        return BRIDGED
    if (close and nearest < usual / 3) or nearest < min(usual / 6, 0.15 * level):
        return BRIDGED
    # A noisy amplifier parts two bridged leads almost as widely as the brain did, but not by slow waves.
    white = _HIGHEST_COLOUR - memory[PALLOR, channel] < _WHITE + 0.1 * (before == BRIDGED)
    usual_colour = min(memory[USUAL_COLOUR, channel], memory[USUAL_COLOUR, other])
    were_apart = usual_colour > _COLOURED and usual > 1.5 * limit / ease
    if white and were_apart and nearest < min(2.5 * limit, 0.4 * ease * level, 0.8 * ease * usual):
        return BRIDGED
    if nearest == nearest:
        known = memory[USUAL_NEAREST, channel]
        memory[USUAL_NEAREST, channel] = known * (nearest / known) ** USUAL_WEIGHT if known > 0 else nearest
    return JOINED if nearest < 0.3 * level and memory[USUAL_NEAREST, channel] < 0.9 * limit else GOOD


@inlined
def learn_what_is_usual(levels: Array, memory: Array, channel: int) -> None:
    """For a good channel that has no levels from training. A fall is followed slowly, so that no fault is learnt."""
    level, known = levels[AT_LEVEL, channel], memory[USUAL_LEVEL, channel]
    memory[USUAL_LEVEL, channel] = known * (level / known) ** USUAL_WEIGHT if known > 0 else level
    for row, measure in ((USUAL_LIKENESS, AT_LIKENESS), (USUAL_COLOUR, AT_COLOUR)):
        change = levels[measure, channel] - memory[row, channel]
        memory[row, channel] += (_LEARNING_WEIGHT if abs(change) < 0.2 or change > 0 else USUAL_WEIGHT) * change
