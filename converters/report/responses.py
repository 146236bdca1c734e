"""The signal averaged over like trials or stimuli: its power (the paper's figure 5a), or its shape."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import signal

from craniux.engine.block import Array
from craniux.errors import listing
from craniux.recording.run import Run
from craniux.recording.trials import conditions_of

from . import spectra
from .drawing import Chart, new_figure, short, spread

_MOST_CONDITIONS = 12
_MOST_VALUES_READ = 40_000_000
_QUICK_SECONDS = 0.6
_RING = (5, 2, 1, 0, 3, 6, 7, 8)


@dataclass
class Conditions:
    """The times at which each began. `seconds` is the usual length of one, and `left_out` the rarest, if too many."""

    onsets: dict[Any, list[float]]
    seconds: float
    left_out: list[Any]

    def omissions(self, counts: Mapping[Any, int]) -> str:
        """For a caption. `counts` is how many epochs of each were used."""
        missing = [_name(label) for label in (*self.left_out, *(each for each in self.onsets if each not in counts))]
        used, total = sum(counts.values()), sum(len(self.onsets[label]) for label in counts)
        text = f" It leaves out {len(missing)} of {len(missing) + len(counts)} conditions: {listing(missing, 20)}."
        return text * bool(missing) + f" It uses {used} of the {total} epochs of those shown." * (used < total)


@dataclass
class Responses:
    """`decibels` is conditions x frequencies x times, for the `channel` on which the conditions differ most."""

    counts: dict[Any, int]
    channel: int
    frequencies: Array
    times: Array
    decibels: Array
    omissions: str


def find_conditions(run: Run, trials: dict[str, Any]) -> Conditions:
    """Trials by their condition, if they say when they began. Markers by their label, if they are quick or its cues."""
    markers, asked = run.events("marker", "stimulus"), conditions_of(run) if "first_block" in trials else []
    labels: list[Any] = [each.text for each in markers]
    starts = np.array([each.sample / run.rate for each in markers])
    lengths = np.diff(np.unique(starts))
    is_quick = len(lengths) > len(asked) and np.median(lengths) < _QUICK_SECONDS
    if asked and not is_quick and not set(asked) <= set(labels):
        targets = trials.get("target", [None] * len(asked))
        labels = [_label(*each) for each in zip(asked, targets, strict=True)]
        starts, lengths = trials["start_time"], trials["stop_time"] - trials["start_time"]
    onsets: dict[Any, list[float]] = {}
    for label, start in zip(labels, starts, strict=True):
        onsets.setdefault(label, []).append(start)
    commonest = sorted(onsets, key=lambda label: -len(onsets[label]))
    kept = {label: onsets[label] for label in sorted(commonest[:_MOST_CONDITIONS], key=str)}
    return Conditions(kept, float(np.median(lengths)) if len(lengths) else 2.0, commonest[_MOST_CONDITIONS:])


def _label(condition: str, target: Any) -> Any:
    """A target keeps its numbers, by which it is given its place in a ring."""
    is_target = isinstance(target, list) and condition.startswith("target ")
    return tuple(np.round(target, 2) + 0.0) if is_target else condition or "trial"


def _name(label: Any) -> str:
    return "target " + ", ".join(f"{each:g}" for each in label) if isinstance(label, tuple) else short(label)


def _epochs(
    run: Run, conditions: Conditions, start: float, stop: float, channels: list[int]
) -> Iterator[tuple[Any, Array]]:
    size = round((stop - start) * run.rate)
    most = min(500, max(2, _MOST_VALUES_READ // (size * len(run.channels) * max(1, len(conditions.onsets)))))
    for label, onsets in conditions.onsets.items():
        firsts = [round((onset + start) * run.rate) for onset in onsets]
        for first in spread([each for each in firsts if 0 <= each <= len(run.raw) - size], most):
            yield label, spectra.read_channels(run, first, first + size, channels)


def power_responses(run: Run, conditions: Conditions) -> Responses | None:
    if run.rate < spectra.SLOWEST_RATE or conditions.seconds < _QUICK_SECONDS:
        return None
    margin, channels = spectra.window_seconds(run) / 2, spectra.brain_channels(run)
    stop = min(4.0, max(1.0, conditions.seconds))
    start = -max(0.5, stop / 4) - margin
    sums: dict[Any, Array] = {}
    counts: dict[Any, int] = {}
    for label, rows in _epochs(run, conditions, start, stop + margin, channels):
        frequencies, times, density = spectra.power(run, rows)
        sums[label], counts[label] = sums.get(label, 0) + density, counts.get(label, 0) + 1
    if not counts:
        return None
    means, times = np.array([sums[label] / counts[label] for label in counts]), times + start
    decibels = spectra.decibels(means, np.median(means.mean(axis=3, keepdims=True), axis=0))
    # Eyes and drift rule the lowest frequencies.
    differences = decibels[:, :, frequencies > 6][..., times > 0].mean(axis=3).var(axis=0).mean(axis=1)
    best = int(differences.argmax())
    return Responses(counts, channels[best], frequencies, times, decibels[:, best], conditions.omissions(counts))


def _ring_places(labels: list[Any]) -> list[int]:
    """Each target's place in a grid of 3 x 3, if each has its own."""
    if not all(isinstance(each, tuple) and len(each) == 2 for each in labels):
        return []
    places = [_RING[round(math.atan2(y, x) / (math.pi / 4)) % 8] for x, y in labels]
    return places if len(set(places)) == len(places) > 2 else []


def time_frequency(run: Run, responses: Responses | None) -> Chart | None:
    if not responses:
        return None
    labels = list(responses.counts)
    places = _ring_places(labels)
    columns = 3 if places else min(4, len(labels))
    rows = 3 if places else math.ceil(len(labels) / columns)
    figure, grid = new_figure(0.6 + 2 * rows, rows, columns, sharex=True, sharey=True)
    used = [grid[place] for place in places] or grid[: len(labels)]
    limit = max(1.0, float(np.percentile(np.abs(responses.decibels), 99)))
    for axes, label, decibels in zip(used, labels, responses.decibels, strict=True):
        mesh = axes.pcolormesh(responses.times, responses.frequencies, decibels, cmap="RdBu_r", vmin=-limit, vmax=limit)
        axes.axvline(0, color="black", linestyle="--")
        axes.set_title(f"{_name(label)} (n = {responses.counts[label]})")
    for axes in (each for each in grid if each not in used):
        axes.set_axis_off()
    figure.supxlabel("time from onset (s)", fontsize=9)
    figure.supylabel("frequency (Hz)", fontsize=9)
    figure.colorbar(mesh, ax=grid, label="change from the usual power (dB)", shrink=min(1.0, 2 / rows))
    name, window = run.channels[responses.channel], spectra.window_seconds(run)
    caption = f"Mean power of {name}, from the raw data in centred windows of {window:g} s."
    if len(labels) > 1:
        caption += " The conditions differ most on this channel. That choice favours differences, so this is no test."
    return Chart("Time and frequency", caption + responses.omissions, figure)


def evoked(run: Run, conditions: Conditions) -> Chart | None:
    if run.rate < spectra.SLOWEST_RATE or conditions.seconds >= _QUICK_SECONDS:
        return None
    channels, before = spectra.brain_channels(run), round(0.1 * run.rate)
    low_pass = signal.butter(2, 20, fs=run.rate, output="sos")
    step = max(1, int(run.rate // 200))
    epochs: dict[Any, list[Array]] = {}
    for label, rows in _epochs(run, conditions, -0.1, 0.8, channels):
        smooth = signal.sosfiltfilt(low_pass, rows - rows[:, :before].mean(axis=1, keepdims=True))
        epochs.setdefault(label, []).append(smooth[:, ::step].astype(np.float32))
    if not epochs:
        return None
    # The median is not moved by blinks.
    medians = np.array([np.median(each, axis=0) for each in epochs.values()])
    noise = np.mean([np.median(np.abs(each), axis=(0, 2)) for each in epochs.values()], axis=0) + 1e-30
    contrast = (medians.std(axis=0) if len(epochs) > 1 else np.abs(medians[0])).max(axis=1) / noise
    best = np.argsort(-contrast)[:4]
    figure, grid = new_figure(2.8, 1, len(best), sharey=True)
    times = (np.arange(medians.shape[2]) * step - before) / run.rate
    for axes, channel in zip(grid, best, strict=True):
        for label, median in zip(epochs, medians, strict=True):
            axes.plot(times, median[channel], label=f"{_name(label)} (n = {len(epochs[label])})")
        axes.axvline(0, color="black", linestyle="--")
        axes.set(title=short(run.channels[channels[channel]]), xlabel="time from onset (s)")
    grid[0].set_ylabel(f"amplitude ({run.channel_units[channels[best[0]]]})")
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    caption = "The median of the raw data below 20 Hz after each kind of stimulus, where the kinds differ most."
    caption += conditions.omissions({label: len(each) for label, each in epochs.items()})
    return Chart("Evoked responses", caption, figure)
