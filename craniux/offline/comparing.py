"""Validates an amplifier against a known one: two recordings of one signal, by lag-optimised correlation."""

import logging
from collections.abc import Sequence
from contextlib import closing
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
import scipy.signal

from craniux.engine.block import Array
from craniux.errors import CraniuxError, listing
from craniux.numerics.agreement import correlation_by_lag
from craniux.readers.recording import ReadOptions, Recording, open_recording
from craniux.signals import channel_key, find_channels

MAX_VALUES = 50_000_000

log = logging.getLogger("craniux")


def compare(
    reference: Path,
    other: Path,
    channels: Sequence[str] = (),
    max_lag: float = 1.0,
    band: tuple[float, float] | None = None,
    seconds: float | None = None,
    rates: tuple[float | None, float | None] = (None, None),
) -> dict[str, Any]:
    """Each channel's best correlation, its lag (positive if `other` is later) and the gain of `other`.

    `channels` holds names, or `A=B` for a pair. The faster recording is resampled to the slower.
    """
    with closing(_open(reference, rates[0])) as ours, closing(_open(other, rates[1])) as theirs:
        pairs, rate = _pairs(ours, theirs, channels), min(ours.rate, theirs.rate)
        if band and not 0 < band[0] < band[1] < rate / 2:
            raise CraniuxError(f"The band must rise, and lie between 0 and the Nyquist frequency, {rate / 2:g} Hz.")
        x = _samples(reference, ours, [pair[0] for pair in pairs], seconds, rate, band)
        y = _samples(other, theirs, [pair[1] for pair in pairs], seconds, rate, band)
    if band:
        # The filter rings at each end.
        edge = max(1, min(round(2 * rate / band[0]), len(x) // 8, len(y) // 8))
        x, y = x[edge:-edge], y[edge:-edge]
    # A short overlap would correlate by chance.
    overlap, most = max(8, min(len(x), len(y)) // 2), round(min(max_lag, 1e6) * rate)
    lags = np.arange(max(-most, overlap - len(x)), min(most, len(y) - overlap) + 1)
    found = {}
    for column, (first, second) in enumerate(pairs):
        name = "=".join(dict.fromkeys(each.strip(" .") for each in (ours.channels[first], theirs.channels[second])))
        found[name] = _best(name, x[:, column], y[:, column], lags, rate)
    correlations = [each["correlation"] for each in found.values() if each["correlation"] is not None]
    median = float(np.median(correlations)) if correlations else None
    return {"rate": rate, "seconds": min(len(x), len(y)) / rate, "correlation": median, "channels": found}


def _open(path: Path, rate: float | None) -> Recording:
    try:
        recording = open_recording(path, ReadOptions(rate))
    except CraniuxError as error:
        raise CraniuxError(str(error).replace("--set acquisition.rate=250", "--rate 250")) from error
    for text in recording.warnings + [f"{path.name} has breaks, so no one lag may fit."] * bool(recording.gaps):
        log.warning("%s", text)
    return recording


def _pairs(ours: Recording, theirs: Recording, wanted: Sequence[str]) -> list[tuple[int, int]]:
    if wanted:
        names = [each.partition("=") for each in wanted]
        firsts = find_channels([first for first, _, _ in names], ours.channels)
        return list(zip(firsts, find_channels([b or a for a, _, b in names], theirs.channels), strict=True))
    places = {channel_key(name): place for place, name in enumerate(theirs.channels)}
    pairs = [(place, places[key]) for place, key in enumerate(map(channel_key, ours.channels)) if key in places]
    if pairs or len(ours.channels) == len(theirs.channels) == 1:
        return pairs or [(0, 0)]
    raise CraniuxError(
        f"The recordings share no channel name: one has {listing(ours.channels)}, the other "
        f"{listing(theirs.channels)}. Pair them, as in --channel '{ours.channels[0]}={theirs.channels[0]}'"
    )


def _samples(
    path: Path,
    recording: Recording,
    picks: list[int],
    seconds: float | None,
    rate: float,
    band: tuple[float, float] | None,
) -> Array:
    length = min(len(recording), round(min(seconds or 1e9, 1e9) * recording.rate))
    if length * len(picks) > MAX_VALUES:
        raise CraniuxError(f"{path} gives over {MAX_VALUES:,} values. Choose fewer with --channel or --seconds.")
    if length * rate / recording.rate < 64:
        raise CraniuxError(f"{path} is too short to compare. Record a minute or so.")
    step = max(1, (1 << 20) // len(recording.channels))
    pieces = [recording.read(start, min(length, start + step))[:, picks] for start in range(0, length, step)]
    rows: Array = np.concatenate(pieces) * np.broadcast_to(recording.scale, len(recording.channels))[picks]
    # A channel that is not finite throughout counts as flat.
    rows[:, ~np.isfinite(rows).all(axis=0)] = 0.0
    rows -= rows[0].copy()
    ratio = Fraction(rate / recording.rate).limit_denominator(10_000)
    if ratio != 1:
        rows = scipy.signal.resample_poly(rows, ratio.numerator, ratio.denominator, padtype="line")
    if band:
        rows = scipy.signal.sosfiltfilt(scipy.signal.butter(4, band, "bandpass", fs=rate, output="sos"), rows, axis=0)
    return rows


def _best(name: str, x: Array, y: Array, lags: Array, rate: float) -> dict[str, float | None]:
    correlations, gains = correlation_by_lag(x, y, lags)
    if np.isnan(correlations).all():
        log.warning("%s is flat or not finite in one of the recordings.", name)
        return dict.fromkeys(("correlation", "lag_seconds", "gain"))
    best = int(np.nanargmax(correlations))
    if -np.nanmin(correlations) > max(0.5, correlations[best]):
        log.warning("%s correlates at %.3f when inverted. Are its leads swapped?", name, -np.nanmin(correlations))
    elif len(lags) > 1 and best in (0, len(lags) - 1):
        log.warning("The best lag of %s is the last that was tried. Raise --max-lag.", name)
    return {"correlation": float(correlations[best]), "lag_seconds": lags[best] / rate, "gain": float(gains[best])}
