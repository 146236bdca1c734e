"""Time-frequency power of the raw data."""

import numpy as np
from scipy import ndimage, signal

from craniux.engine.block import Array
from craniux.recording.run import Run

from .drawing import spread

SLOWEST_RATE = 60.0

_MOST_CHANNELS = 64


def top_frequency(run: Run) -> float:
    """A little above the highest frequency that the run's own stages looked at."""
    outputs = [part["output"] for role in ("acquisition", "processing") for part in run.description(role)]
    used = [hertz for output in outputs if output for hertz in output["frequencies"]]
    return min(run.rate / 2, max(40.0, min(1.5 * max(used), max(200.0, *used))) if used else 200.0)


def window_seconds(run: Run) -> float:
    return 0.5 if top_frequency(run) < 60 else 0.25


def brain_channels(run: Run) -> list[int]:
    """Those that a recorded spectrum names, or else all but the eyes'."""
    named = {
        name
        for each in run.sampled.values()
        if each.attributes.get("frequencies")
        for name in each.attributes["channel_names"]
    }
    chosen = [number for number, name in enumerate(run.channels) if name in named]
    others = [number for number, name in enumerate(run.channels) if "EOG" not in name.upper()]
    return spread(chosen or others or range(len(run.channels)), _MOST_CHANNELS)


def read_channels(run: Run, start: int, stop: int, channels: list[int]) -> Array:
    """Channels x samples, in the run's unit, with 0 for what is not finite."""
    step = max(1, 2_000_000 // len(run.channels))
    pieces = [run.signal(first, min(stop, first + step))[:, channels] for first in range(start, stop, step)]
    return np.asarray(np.nan_to_num(np.concatenate(pieces).T, posinf=0, neginf=0))


def power(run: Run, rows: Array) -> tuple[Array, Array, Array]:
    """Frequencies, the times of the windows' middles, and channels x frequencies x times."""
    size = min(rows.shape[1], round(window_seconds(run) * run.rate))
    top, found = top_frequency(run), []
    for some in np.array_split(rows, min(len(rows), 1 + rows.size // 200_000)):
        hertz, times, density = signal.spectrogram(some, run.rate, "hann", size, size * 3 // 4)
        wanted = (hertz > 0) & (hertz <= top)
        found.append(density[:, wanted])
    return hertz[wanted], times, np.concatenate(found)


def decibels(density: Array, reference: Array) -> Array:
    """Smoothed over neighbouring frequencies and times, the last two axes."""
    ratio = ndimage.uniform_filter((density + 1e-30) / (reference + 1e-30), (*[1] * (density.ndim - 2), 3, 3))
    return np.asarray(10 * np.log10(np.maximum(ratio, 1e-6)))
