"""From the measures of the last half second to what is wrong with each channel. docs/electrodes.md has the reasons."""

import math

import numpy as np

from craniux.electrodes.measuring import (
    HELD_HIGH,
    HELD_LOW,
    HIGHEST,
    HISS,
    HOP_SECONDS,
    HOPS,
    LEVEL,
    LOWEST,
    MAINS,
    WIDE,
)
from craniux.electrodes.neighbours import by_bridges, by_likeness, compare_pairs, learn_what_is_usual
from craniux.electrodes.tables import (
    AT_HISS,
    AT_LEVEL,
    AT_MAINS,
    GOOD,
    HISS_TREND,
    HUMMING,
    LEVEL_TREND,
    LOUD,
    POPPING,
    QUIET,
    RAILED,
    STRONGER,
    SWAMPED,
    TILT,
    TINY,
    USUAL_RHYTHMS,
    USUAL_WEIGHT,
    WEAKER,
    WHITE_SHARE,
)
from craniux.engine.block import Array
from craniux.numerics.compiled import compiled, inlined

# The rows of the limits, in the order of `Limits`.
_QUIET, _LOUD, _WANDER, _MAINS, POP_LIMIT, _BRIDGE, _WHITE = range(7)
_WHITE_SHARE, _ABOVE_NEIGHBOURS, _HISS_ABOVE_NEIGHBOURS, _ABOVE_TRAINING, _PATIENCE = range(7, 12)

_RAILED_SHARE = 0.12
_BELOW_NEIGHBOURS, _BELOW_TRAINING, _BELOW_TRAINING_IF_WHITER = 0.1, 0.12, 0.25
_HUM_MICROVOLTS = 150.0
_STEEPEST_TILT = 1.5
_TREND_WEIGHT, _WHITE_WEIGHT, _TILT_WEIGHT = 1 / 24, 1 / 12, 1 / 4
_ALL_SUDDENLY_WEAKER, _ONE_SUDDENLY_WEAKER, _BELOW_RECENT = 0.58, 0.33, 0.72
_ALL_WEAKER, _ONE_WEAKER, _ALL_STRONGER, _ONE_STRONGER = (math.log(each) for each in (0.7, 0.58, 1.8, 3.0))
# Once made, a remark on levels stands until they are this much nearer to training.
_HYSTERESIS = math.log(1.15)


@compiled("f8(f8[::1], b1[::1])")
def _median(values: Array, among: Array) -> float:
    """By Hoare's selection, since numba's own takes seconds to compile. NaN for none; of two middles, the lower."""
    chosen, count = np.empty(len(values)), 0
    for place in range(len(values)):
        if among[place] and values[place] == values[place]:
            chosen[count], count = values[place], count + 1
    low, high, middle = 0, count - 1, (count - 1) // 2
    while low < high:
        pivot, left, right = chosen[middle], low, high
        while left <= right:
            while chosen[left] < pivot:
                left += 1
            while chosen[right] > pivot:
                right -= 1
            if left <= right:
                chosen[left], chosen[right] = chosen[right], chosen[left]
                left, right = left + 1, right - 1
        low, high = left if right < middle else low, right if middle < left else high
    return float(chosen[middle]) if count else math.nan


@inlined
def _rms(hops: Array, measure: int, channel: int, newest: int, count: int, hop_rows: int) -> float:
    total = 0.0
    for back in range(count):
        total += hops[(newest - back) % HOPS, measure, channel]
    return math.sqrt(total / (count * hop_rows)) + TINY


@inlined
def _held_at_a_rail(hops: Array, channel: int) -> float:
    """Clipping holds a signal at its extreme, which a live one only touches."""
    highest, lowest, held = -math.inf, math.inf, 0.0
    for hop in range(HOPS):
        highest, lowest = max(highest, hops[hop, HIGHEST, channel]), min(lowest, hops[hop, LOWEST, channel])
    for hop in range(HOPS):
        held += hops[hop, HELD_HIGH, channel] * (hops[hop, HIGHEST, channel] == highest)
        held += hops[hop, HELD_LOW, channel] * (hops[hop, LOWEST, channel] == lowest)
    return held


@inlined
def _by_limits(hops: Array, limits: Array, levels: Array, wide: float, channel: int, hop_rows: int) -> int:
    level, hiss, mains = levels[AT_LEVEL, channel], levels[AT_HISS, channel], levels[AT_MAINS, channel]
    if _held_at_a_rail(hops, channel) > _RAILED_SHARE * HOPS * hop_rows and level > limits[_QUIET, channel]:
        return RAILED
    if mains > max(limits[_MAINS, channel], 1.5 * hiss):
        return SWAMPED
    # An amplifier's own noise is white. A narrow band of bipolar EEG can be as small, but is not.
    if level < limits[_QUIET, channel] * (1.0 if hiss > 0.45 * level else 0.35):
        return QUIET
    if level > limits[_LOUD, channel] or wide > limits[_WANDER, channel]:
        return LOUD
    return GOOD


@inlined
def _least_hiss(rate: float) -> float:
    """What white noise has above 35 Hz, even behind a low-pass at 0.3 of the rate. A faint rhythm has less."""
    return math.sqrt(max(0.3 * rate - 35, 12.0) / 30)


@inlined
def _only_hisses(
    levels: Array, wide: float, limits: Array, memory: Array, channel: int, before: int, rate: float
) -> bool:
    """An amplifier that has lost its electrode may give several µV of noise, but that has no slow waves.

    A faint living channel lacks them for moments too, so the lack must last, or come with a fall of the rhythms.
    """
    level, hiss, limit = levels[AT_LEVEL, channel], levels[AT_HISS, channel], limits[_WHITE, channel]
    rhythms = math.sqrt(max(level * level - hiss * hiss, TINY))
    slow, ease = math.sqrt(max(wide * wide - level * level, 0.0)), 1.3 if before == QUIET else 1.0
    least_hiss = _least_hiss(rate)
    white = rhythms < limit * ease and slow < 0.75 * ease * rhythms and hiss > least_hiss / ease * rhythms
    # At a low rate, half a second of faint EEG often passes those tests. This ratio parts the two more widely.
    tilt = min(max(math.log(hiss / (slow + TINY)), -0.7), _STEEPEST_TILT)
    memory[TILT, channel] += _TILT_WEIGHT * (tilt - memory[TILT, channel])
    margin = memory[TILT, channel] - (0.1 if before == QUIET else 0.35)
    white = white and margin > 0
    # A higher rate has more room for hiss. Without a fall to go by, it takes that much more.
    plainly = white and margin > min(math.log(least_hiss / _least_hiss(160.0)), _STEEPEST_TILT / 2)
    memory[WHITE_SHARE, channel] += _WHITE_WEIGHT * (plainly - memory[WHITE_SHARE, channel])
    usual = memory[USUAL_RHYTHMS, channel]
    if before == QUIET and slow > 4 * rhythms:
        # A blink or a look shows that it lives, at a lower gain.
        memory[USUAL_RHYTHMS, channel] = 0.85 * usual
    suspect = memory[WHITE_SHARE, channel] > limits[_WHITE_SHARE, channel] / ease or rhythms < 0.45 * ease * usual
    if suspect and memory[TILT, channel] > 0:
        return white
    if not GOOD < before <= POPPING:
        # Capped, so that a muscle, a look or a jolt does not make what follows seem faint.
        capped = min(rhythms, 3 * limit, 1.3 * usual if usual > 0 else math.inf)
        memory[USUAL_RHYTHMS, channel] = usual * (capped / usual) ** USUAL_WEIGHT if usual > 0 else capped
    return False


@inlined
def _most_fell(level_ratios: Array, hiss_ratios: Array, hiss_trend: Array, live: Array) -> bool:
    """The hiss must have fallen just now, or any ERD would count once a tense subject has relaxed."""
    known = lower = fallen = 0
    for channel in range(len(live)):
        if live[channel] and hiss_ratios[channel] > 0:
            known, lower = known + 1, lower + (level_ratios[channel] < _ALL_SUDDENLY_WEAKER)
            fallen += hiss_ratios[channel] < min(_ALL_SUDDENLY_WEAKER, _BELOW_RECENT * math.exp(hiss_trend[channel]))
    # Of two leads, one is enough.
    return min(lower, fallen) > (known // 2 if known > 2 else 0)


@inlined
def _follow(trend: float, ratio: float) -> float:
    """Artefacts are loud and brief, so a rise has to last longer than a fall."""
    target = math.log(min(ratio, 4.0))
    return trend + _TREND_WEIGHT * (0.5 if target > max(trend, 0.0) else 1.0) * (target - trend)


@inlined
def _shift(level: float, hiss: float) -> float:
    """A change of gain or contact moves both bands. ERD moves only the lower, and a muscle mostly the upper."""
    return max(min(level, hiss), 0.0) + min(max(level, hiss), 0.0)


@compiled(
    "void(f8[:, :, ::1], i8, i8, f8[:, :, ::1], f8[:, ::1], b1[::1], f8[:, ::1], f8[:, ::1], f8[:, ::1], i8[::1], "
    "i1[::1], i1[::1])"
)
def find_faults(
    hops: Array,
    newest: int,
    hop_rows: int,
    sketches: Array,
    limits: Array,
    peers: Array,
    trained: Array,
    memory: Array,
    levels: Array,
    partners: Array,
    before: Array,
    found: Array,
) -> None:
    """Fill in `found`, `levels` and `partners`. `trained` is NaN where unknown, and no comparison with NaN holds."""
    count = len(found)
    live, recent, best = np.empty(count, np.bool_), np.empty(count), np.empty(count)
    level_ratios, hiss_ratios, hiss_sizes = np.empty(count), np.empty(count), np.empty(count)
    for channel in range(count):
        levels[AT_LEVEL, channel] = _rms(hops, LEVEL, channel, newest, HOPS, hop_rows)
        levels[AT_HISS, channel] = _rms(hops, HISS, channel, newest, HOPS, hop_rows)
        levels[AT_MAINS, channel] = _rms(hops, MAINS, channel, newest, HOPS, hop_rows)
        recent[channel] = _rms(hops, LEVEL, channel, newest, HOPS // 2, hop_rows)
        wide = _rms(hops, WIDE, channel, newest, HOPS, hop_rows)
        found[channel] = _by_limits(hops, limits, levels, wide, channel, hop_rows)
        may_hiss = found[channel] == GOOD and limits[_WHITE, channel] > 0
        if may_hiss and _only_hisses(levels, wide, limits, memory, channel, before[channel], hop_rows / HOP_SECONDS):
            found[channel] = QUIET
        live[channel] = peers[channel] and found[channel] == GOOD and levels[AT_LEVEL, channel] > 1000 * TINY
        level_ratios[channel] = levels[AT_LEVEL, channel] / trained[AT_LEVEL, channel]
        hiss_ratios[channel] = levels[AT_HISS, channel] / trained[AT_HISS, channel]
    living = all_peers = 0
    for channel in range(count):
        living, all_peers = living + live[channel], all_peers + peers[channel]
    compare_pairs(sketches[0], sketches[1], live, levels, partners, best)
    middle, middle_mains = _median(levels[AT_LEVEL], live), _median(levels[AT_MAINS], live)
    middle_recent, middle_hiss = _median(recent, live), _median(levels[AT_HISS], live)
    middle_ratio, middle_hiss_ratio = _median(level_ratios, live), _median(hiss_ratios, live)
    all_fell = _most_fell(level_ratios, hiss_ratios, memory[HISS_TREND], live)
    middle_level_trend = _median(memory[LEVEL_TREND], live)
    middle_trend = _shift(middle_level_trend, _median(memory[HISS_TREND], live))
    for channel in range(count):
        if GOOD < before[channel] <= POPPING:
            memory[LEVEL_TREND, channel] = memory[HISS_TREND, channel] = 0.0
        if not live[channel]:
            continue
        level, hiss, mains = levels[AT_LEVEL, channel], levels[AT_HISS, channel], levels[AT_MAINS, channel]
        # Electrodes differ by themselves, so without their levels in training it takes more to stand out.
        known = hiss_ratios[channel] > 0
        hiss_sizes[channel] = hiss_ratios[channel] / middle_hiss_ratio if known else hiss / middle_hiss / 1.4
        stands_out = living >= 3 and (
            level > limits[_ABOVE_NEIGHBOURS, channel] * middle
            or hiss_sizes[channel] > limits[_HISS_ABOVE_NEIGHBOURS, channel]
        )
        # A noisy electrode that has settled is far below its level in training, but no quieter than the others.
        settled = living >= 3 and recent[channel] > 0.35 * middle_recent and middle_ratio > 0.4
        # A weak electrode keeps its spectrum, and can be made up for. A dead one is left with the amplifier's hiss.
        whiter = hiss_ratios[channel] > 1.6 * level_ratios[channel]
        least = (_BELOW_TRAINING_IF_WHITER if whiter else _BELOW_TRAINING) * trained[AT_LEVEL, channel]
        faded = recent[channel] < least and not settled
        if faded or (living >= 3 and recent[channel] < _BELOW_NEIGHBOURS * middle_recent):
            found[channel] = QUIET
        elif stands_out or level_ratios[channel] > limits[_ABOVE_TRAINING, channel]:
            found[channel] = LOUD
        else:
            limit = limits[_BRIDGE, channel]
            found[channel] = by_bridges(levels, trained, memory, limit, channel, partners[channel], before[channel])
        if living >= 3:
            patience, most_live = limits[_PATIENCE, channel], living >= 0.8 * all_peers
            apart = by_likeness(levels, memory, best[channel], patience, channel, before[channel], most_live)
            found[channel] = found[channel] or apart
        if GOOD < found[channel] <= POPPING:
            continue
        if not known and not GOOD < before[channel] <= POPPING:
            learn_what_is_usual(levels, memory, channel)
        hums = mains > _HUM_MICROVOLTS and limits[_MAINS, channel] < math.inf
        if mains > 1.5 * hiss and (hums or (mains > level and (mains > 4 * trained[AT_MAINS, channel]))):
            found[channel] = HUMMING
        if living >= 3 and mains > max(1.5 * level, 5 * middle_mains):
            found[channel] = HUMMING
        # The end of a fault looks like a weak signal for a moment.
        if known and not GOOD < before[channel] <= POPPING:
            level_trend, hiss_trend = memory[LEVEL_TREND], memory[HISS_TREND]
            level_trend[channel] = _follow(level_trend[channel], level_ratios[channel])
            hiss_trend[channel] = _follow(hiss_trend[channel], hiss_ratios[channel])
            own, shared = _shift(level_trend[channel], hiss_trend[channel]), middle_trend
            if before[channel] == WEAKER:
                # A muscle may bring the hiss back, while the rhythms that decoders read are still weak.
                own, shared = level_trend[channel], middle_level_trend
            ease = _HYSTERESIS if before[channel] >= WEAKER else 0.0
            sudden = all_fell or max(level_ratios[channel], hiss_ratios[channel]) < _ONE_SUDDENLY_WEAKER
            if sudden:
                level_trend[channel] = min(level_trend[channel], _ONE_WEAKER)
                hiss_trend[channel] = min(hiss_trend[channel], _ONE_WEAKER)
            if sudden or own < _ONE_WEAKER + ease or shared < _ALL_WEAKER + ease:
                found[channel] = WEAKER
            elif own > _ONE_STRONGER - ease or shared > _ALL_STRONGER - ease:
                found[channel] = STRONGER
