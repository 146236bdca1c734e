"""What the task did: trajectories (the paper's figure 5b), the course of some trials (figure 6) and their outcomes."""

import itertools
import math
from collections import Counter
from typing import Any

import numpy as np
from matplotlib.patches import Circle

from craniux.engine.block import Array
from craniux.errors import listing
from craniux.recording.run import Run, Variable

from . import spectra
from .drawing import GREEN, GREY, Chart, between, legend, new_figure, numeric, short, spread, trial_styles
from .labels import label_of, words

_MOST_TRAJECTORIES = 200
_MOST_POINTS = 1000
_COURSE_SECONDS = 60.0
_MOST_OUTPUTS = 6
_MOST_LINES = 8


def trajectories(run: Run, trials: dict[str, Any]) -> Chart | None:
    position, target = numeric(run, "application.position"), numeric(run, "application.target")
    if not position or np.shape(position[:1]) not in ((1, 2), (1, 3)) or not len(trials["stop_time"]):
        return None
    planes = list(itertools.combinations(range(position[:1].shape[1]), 2))
    figure, grid = new_figure(5 if len(planes) == 1 else 3.6, 1, len(planes))
    rows = spread(
        list(zip(trials["start_time"], trials["stop_time"], trial_styles(trials), strict=True)), _MOST_TRAJECTORIES
    )
    position_times, target_times = position.times, target.times if target else np.empty(0)
    radius = (
        run.controls["application.target_radius"].values[-1] if "application.target_radius" in run.controls else 0.03
    )
    drawn = set()
    for start, stop, (colour, word) in rows:
        path = between(position, position_times, start, stop)[1]
        goals = between(target, target_times, start, stop)[1] if target else np.empty((0, 3))
        path, goals = (each[spread(range(len(each)), _MOST_POINTS)] for each in (path, goals))
        for axes, plane in zip(grid, planes, strict=True):
            axes.plot(*path[:, plane].T, color=colour, label=word, alpha=0.8, zorder=1 if colour == GREY else 2)
            if len(goals) and np.ptp(goals, axis=0).any():
                axes.plot(*goals[:, plane].T, color=GREEN, linestyle="--", label="target", zorder=3)
            elif len(goals) and (place := (plane, *goals[0, plane])) not in drawn:
                drawn.add(place)
                axes.add_patch(Circle(tuple(goals[0, plane]), radius, color=GREEN, alpha=0.3, label="target"))
    for axes, plane in zip(grid, planes, strict=True):
        across, up = (f"{'xyz'[each]} ({position.unit})".removesuffix(" ()") for each in plane)
        axes.set(aspect="equal", xlabel=across, ylabel=up)
    legend(grid[-1], loc="upper left", bbox_to_anchor=(1, 1))
    return Chart("Trajectories", f"The cursor in {len(rows)} of {len(trials['stop_time'])} trials.", figure)


def course(run: Run, trials: dict[str, Any], channel: int) -> Chart | None:
    if len(run.raw) < 2:
        return None
    stop = float(trials["stop_time"][-1]) if len(trials["stop_time"]) else len(run.raw) / run.rate
    start = max(0.0, stop - _COURSE_SECONDS)
    signal = spectra.read_channels(run, round(start * run.rate), round(stop * run.rate), [channel])
    has_power = run.rate >= spectra.SLOWEST_RATE and stop - start > 1
    outputs, left_out = _outputs(run, start, stop), []
    if len(outputs) > _MOST_OUTPUTS:
        left_out = [words(each.key.partition(".")[2]) for each, _, _ in outputs[1 : 1 - _MOST_OUTPUTS]]
        outputs = [outputs[0], *outputs[1 - _MOST_OUTPUTS :]]
    count = 1 + has_power + len(outputs)
    figure, grid = new_figure(0.5 + 1.15 * count, count, sharex=True)
    _envelope(grid[0], start + np.arange(signal.shape[1]) / run.rate, signal[0])
    grid[0].set_ylabel(f"{short(run.channels[channel], 14)}\n({run.channel_units[channel]})")
    if has_power:
        frequencies, times, density = spectra.power(run, signal)
        decibels = spectra.decibels(density[0], density[0].mean(axis=1, keepdims=True))
        grid[1].pcolormesh(start + times, frequencies, decibels, cmap="RdBu_r", vmin=-8, vmax=8)
        grid[1].set_ylabel("frequency\n(Hz)")
    for axes, (variable, times, values) in zip(grid[1 + has_power :], outputs, strict=True):
        _output(axes, variable, times, values)
        if variable.key == "application.position" and values[0].size == 1:
            _mark_trials(axes, run, trials, times, values)
    edges = [each for each in trials["start_time" if "first_block" in trials else "stop_time"] if start <= each < stop]
    for axes, edge in itertools.product(grid, edges if len(edges) <= 40 else []):
        axes.axvline(edge, color="black", linestyle="--", linewidth=0.5)
    grid[-1].set(xlabel="time (s)", xlim=(start, stop))
    figure.align_ylabels()
    caption = f"From the raw data to the task, between {start:.0f} and {stop:.0f} s."
    caption += f" It leaves out these outputs: {listing(left_out)}." * bool(left_out)
    caption += " Power is within 8 dB of each frequency's mean: red above, blue below." * has_power
    return Chart("Course", caption + " Dashed lines part the trials." * (0 < len(edges) <= 40), figure)


def _outputs(run: Run, start: float, stop: float) -> list[tuple[Variable, Array, Any]]:
    """The control signal, and the outputs that ask for a plot or give the cue, if they change in this span."""
    found = []
    for key, declared in run.declared("outputs").items():
        variable = run.sampled.get(key)
        wanted = (declared["plot"] or key == "application.cue") and not key.startswith("acquisition.")
        # The target is drawn with the position, and the intended velocity follows from the two.
        if not variable or not wanted or key in ("application.target", "application.velocity"):
            continue
        if variable.layout == "text" or (variable.layout == "numbers" and variable[:1].size <= 256):
            times, values = between(variable, variable.times, start, stop)
            if len(times) and (key == "processing.control" or np.any(np.asarray(values) != values[0])):
                found.append((variable, times, values))
    return found


def _envelope(axes: Any, times: Array, values: Array) -> None:
    """More points than pixels are drawn as the least and greatest of each stretch."""
    if (step := len(values) // 2000) > 4:
        edges = np.arange(0, len(values), step)
        low, high = np.minimum.reduceat(values, edges), np.maximum.reduceat(values, edges)
        axes.fill_between(times[edges], low, high, color="#333333", linewidth=0.3)
    else:
        axes.plot(times, values, color="#333333", linewidth=0.5)


def _output(axes: Any, variable: Variable, times: Array, values: Any) -> None:
    axes.set_ylabel(f"{short(words(variable.key.partition('.')[2]), 16)}\n({variable.unit})".removesuffix("\n()"))
    if variable.layout == "text":
        texts = sorted((text for text, _ in Counter(values).most_common(_MOST_LINES)), key=values.index)
        levels = [texts.index(each) if each in texts else math.nan for each in values]
        axes.step(times, levels, where="post", marker="." if len(times) < 50 else "")
        axes.set_yticks(range(len(texts)), [short(each, 16) or "none" for each in texts], fontsize=7)
        return
    rows = np.real(values).reshape(len(values), -1).astype(float)
    if rows.shape[1] > _MOST_LINES:
        axes.pcolormesh(times, np.arange(rows.shape[1]), rows.T, cmap="viridis")
        return
    names = variable.attributes.get("channel_names") or [str(number) for number in range(rows.shape[1])]
    if rows.shape[1] > 2 and np.isin(rows, (0, 1)).all():
        axes.pcolormesh(times, np.arange(rows.shape[1]), rows.T, cmap="Blues", vmin=0, vmax=1)
        axes.set_yticks(range(rows.shape[1]), [short(name, 16) for name in names], fontsize=7)
        return
    for line, name in zip(axes.plot(times, rows), names, strict=False):
        line.set_label(short(name))
    if rows.shape[1] > 1:
        legend(axes, loc="upper left", bbox_to_anchor=(1, 1.1), fontsize=7)


def _mark_trials(axes: Any, run: Run, trials: dict[str, Any], times: Array, positions: Array) -> None:
    """In one dimension the course is the trajectory."""
    target = numeric(run, "application.target")
    target_times = target.times if target else np.empty(0)
    axes.lines[0].set(color="#dddddd", label="_between trials")
    for start, stop, (colour, word) in zip(
        trials["start_time"], trials["stop_time"], trial_styles(trials), strict=True
    ):
        if stop >= times[0]:
            during = (times > start + 1e-9) & (times <= stop + 1e-9)
            axes.plot(times[during], positions[during], color=colour, label=word)
            if target and len(goals := between(target, target_times, start, stop)[1]):
                axes.plot(stop, goals[-1], "o", color=GREEN, fillstyle="none", label="target")
    legend(axes, loc="upper left", bbox_to_anchor=(1, 1.1), fontsize=7)


def outcomes(run: Run, trials: dict[str, Any]) -> Chart | None:
    """Each measure that the task gave for its trials."""
    counters = ("trial", "selection", "first_block", "last_block", "start_time", "stop_time", "hit", "success")
    measures = {
        name: column
        for name, column in trials.items()
        if name not in counters
        and isinstance(column, np.ndarray)
        and len(np.unique(column[np.isfinite(column)].astype(float).round(6))) > 2
    }
    if not measures:
        return None
    figure, grid = new_figure(2.6, 1, min(3, len(measures)))
    styles = trial_styles(trials)
    if isinstance(trials.get("cue"), list) and "decided" in trials:
        colours = {cue: f"C{number}" for number, cue in enumerate(dict.fromkeys(trials["cue"]))}
        styles = [(colours[cue], f"cue: {short(cue)}") for cue in trials["cue"]]
    for axes, (name, column) in zip(grid, measures.items(), strict=False):
        for colour, word in dict.fromkeys(styles):
            rows = np.flatnonzero([each == (colour, word) for each in styles])
            axes.plot(rows + 1, column[rows], ".", color=colour, label=word)
        axes.set(xlabel="trial", ylabel=short(label_of(name), 36))
        axes.xaxis.get_major_locator().set_params(integer=True)
    legend(grid[-1], loc="upper left", bbox_to_anchor=(1, 1))
    others = [words(name) for name in list(measures)[len(grid) :]]
    caption = "What the task measured in each trial." + f" The table of trials also has: {listing(others)}." * bool(
        others
    )
    return Chart("Trial by trial", caption, figure)
