"""The page on one subject's course over days."""

import math
from pathlib import Path

from craniux.errors import listing
from craniux.recording.course import RunOutline, main_results

from .drawing import BLUE, GREY, Chart, legend, new_figure, short
from .labels import label_of, words
from .markup import drawn, escaped, table_of, write_page

_MOST_MEASURES, _COLUMNS = 6, 3


def write_course(subject: str, runs: list[RunOutline], path: Path) -> None:
    """The results of each task against the day, and a table of its runs."""
    days = len({each.day for each in runs})
    span = f"{runs[0].start_time:%Y-%m-%d} to {runs[-1].start_time:%Y-%m-%d}"
    minutes = sum(each.seconds for each in runs) / 60
    body = [f'<p class="quiet">{span} · {len(runs)} runs on {days} day{"s" * (days > 1)} · {minutes:.0f} minutes</p>']
    for task in dict.fromkeys(each.task for each in runs):
        body += _section(task, [each for each in runs if each.task == task])
    write_page(path, f"{subject}, over days", body)


def _section(task: str, runs: list[RunOutline]) -> list[str]:
    names = main_results(runs)
    header = ["day", "started", "session", "run", "length (s)", "trials", *map(label_of, names), "remarks"]
    rows = [
        [
            *(
                each.day,
                f"{each.start_time:%d %b %H:%M}".replace(" ", "\xa0"),
                each.session,
                each.run,
                round(each.seconds),
                each.trials,
            ),
            *map(each.results.get, names),
            each.remarks,
        ]
        for each in runs
    ]
    chart = drawn(task, lambda: [_chart(task, runs, names)]) if names else [f"<h2>{escaped(task)}</h2>"]
    return [*chart, table_of(header, rows)]


def _chart(task: str, runs: list[RunOutline], names: list[str]) -> Chart:
    shown, by_day = names[:_MOST_MEASURES], len({each.day for each in runs}) > 1
    rows, columns = math.ceil(len(shown) / _COLUMNS), min(_COLUMNS, len(shown))
    figure, grid = new_figure(0.3 + 2.2 * rows, rows, columns)
    for axes, name in zip(grid, shown, strict=False):
        points = [
            (each.day if by_day else number, value, bool(each.bad))
            for number, each in enumerate(runs, 1)
            if isinstance(value := each.results.get(name), int | float) and math.isfinite(value)
        ]
        good: dict[int, list[float]] = {}
        for at, value, is_bad in points:
            style = (
                {"marker": "x", "color": GREY, "label": "marked as bad"} if is_bad else {"color": BLUE, "label": "run"}
            )
            axes.plot(at, value, **{"marker": "o", "linestyle": "", "markersize": 4} | style)
            if not is_bad:
                good.setdefault(at, []).append(value)
        axes.plot(list(good), [sum(each) / len(each) for each in good.values()], color=BLUE)
        axes.set(xlabel="day" if by_day else "run, in order", title=short(label_of(name), 48))
        axes.xaxis.get_major_locator().set_params(integer=True)
    for axes in grid[len(shown) :]:
        axes.set_axis_off()
    legend(grid[0])
    caption = "What the engines reported at the end of each run. The line joins the means of the runs that are not bad."
    others = listing(map(words, names[_MOST_MEASURES:]))
    return Chart(task or "Runs", caption + f" Only the table has: {others}." * bool(others), figure)
