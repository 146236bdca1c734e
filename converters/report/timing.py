"""How long the loop took."""

from typing import Any

import numpy as np

from craniux.engine.roles import ROLES
from craniux.measuring import busy_times, loop_times
from craniux.recording.run import Run

from .drawing import BLUE, RED, Chart, new_figure


def block_ms(run: Run) -> float:
    return float(1000 * np.median(run.timing["samples"]) / run.rate)


def timing_rows(run: Run) -> list[list[Any]]:
    """The count, median, 99th percentile and maximum in ms, and how many took longer than a block."""
    times = {"whole loop": loop_times(run, 0), **{role: busy_times(run, role) for role in ROLES}}
    return [
        [name, len(each), *np.percentile(each, [50, 99, 100]), int((each > block_ms(run)).sum())]
        for name, each in times.items()
        if len(each)
    ]


def loop_chart(run: Run) -> Chart | None:
    loop = np.maximum(loop_times(run, 0), 1e-3)
    if not len(loop):
        return None
    times = run.timing["sample"][run.timing["done_ns"] >= 0] / run.rate
    edges = np.arange(0, len(loop), max(1, len(loop) // 2000))
    figure, (course, counts) = new_figure(2.6, 1, 2, sharey=True, width_ratios=[4, 1])
    course.plot(times[edges], np.maximum.reduceat(loop, edges), ".", color=BLUE, markersize=2)
    course.axhline(block_ms(run), color=RED, linestyle="--")
    course.set(yscale="log", xlabel="time (s)", ylabel="loop (ms)")
    # The usual labels of a logarithmic axis are formulas, which are turned off.
    course.yaxis.set_major_formatter("{x:g}")
    course.yaxis.set_minor_formatter("")
    counts.hist(loop, np.geomspace(loop.min(), loop.max() * 1.01, 50), orientation="horizontal", color=BLUE)
    counts.set_xlabel("blocks")
    caption = "From samples in hand to feedback back; in a long run, the slowest of each stretch. Dashed: one block."
    return Chart("Loop time", caption, figure)
