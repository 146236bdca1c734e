"""The page itself. It holds no script and loads nothing."""

import html
import logging
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from importlib import resources
from itertools import islice
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np

from craniux.engine.roles import ROLES
from craniux.recording.events import EXPERIMENTER
from craniux.recording.run import Run

from ..streaming import Progress
from . import models, responses, spectra, task, timing
from .drawing import STYLE, Chart, short

_MOST_ROWS = 1000
_TROUBLE = ("gap", "missing", "missed", "fault", "restart", "invalid", "valid", "warning")
_ROUTINE = ("marker", "stimulus", "trial", "command")

log = logging.getLogger("craniux")


def to_html(run: Run, path: Path, progress: Progress) -> None:
    """A report: results, charts, parameter changes, faults and timing."""
    about, trials = run.attributes, run.trials()
    title = f"{about.get('subject', 'Anonymous')}, session {about.get('session')}, run {about.get('run')}"
    conditions = cache(lambda: responses.find_conditions(run, trials))
    power = cache(lambda: responses.power_responses(run, conditions()))

    def channel() -> int:
        return found.channel if (found := power()) else spectra.brain_channels(run)[0]

    charts = {
        "the trajectories": lambda: [task.trajectories(run, trials)],
        "the outcomes": lambda: [task.outcomes(run, trials)],
        "the power": lambda: [responses.time_frequency(run, power())],
        "the evoked responses": lambda: [responses.evoked(run, conditions())],
        "the course": lambda: [task.course(run, trials, channel())],
        "the models": lambda: models.model_charts(run),
    }
    if not len(run.raw):
        # The records that an engine has rescued may lack even the rate.
        charts = {"the models": charts["the models"]}
    body = [f"<h1>{_text(title)}</h1>", *_opening(run), *_results(run, trials)]
    for name, draw in charts.items():
        body += _drawn(name, draw)
        progress(0)
    body += [*_changes(run), *_events(run), *_timing(run)]
    path.write_text(
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta http-equiv="Content-Security-Policy" content="default-src \'none\'; img-src data:; '
        "style-src 'unsafe-inline'\">\n"
        f'<meta name="viewport" content="width=device-width, initial-scale=1"><title>{_text(title)}</title>\n'
        f"<style>{resources.files(__package__).joinpath('page.css').read_text('utf-8')}</style></head>\n"
        "<body>\n" + "\n".join(body) + "\n</body></html>\n",
        encoding="utf-8",
        errors="replace",
    )


def _plain(value: Any) -> str:
    if isinstance(value, np.ndarray) and value.size > 12:
        return " x ".join(map(str, value.shape)) + " numbers"
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return ", ".join(f"{name}: {_plain(item)}" for name, item in value.items())
    if isinstance(value, list):
        return ", ".join(f"[{_plain(item)}]" if isinstance(item, list) else _plain(item) for item in value)
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.0f}" if 1e4 <= abs(value) < 1e15 else f"{round(value, 12):.4g}"
    return "" if value is None else ("no", "yes")[value] if isinstance(value, bool) else str(value)


def _text(value: Any) -> str:
    return html.escape(short(_plain(value), 2000))


def _table(header: Sequence[str], rows: Iterable[Iterable[Any]], if_empty: str = "") -> str:
    shown = list(islice(rows, _MOST_ROWS + 1))
    if not shown:
        return f'<p class="quiet">{if_empty}</p>'
    lines = ["".join(f"<td>{_text(cell)}</td>" for cell in row) for row in shown[:_MOST_ROWS]]
    head = "".join(f"<th>{_text(name)}</th>" for name in header)
    more = f'<p class="quiet">These are the first {_MOST_ROWS}. All are in the run, and in its CSV export.</p>'
    table = "\n".join(f"<tr>{line}</tr>" for line in filter(None, [head, *lines]))
    return f'<div class="scrolls"><table>{table}</table></div>' + more * (len(shown) > _MOST_ROWS)


def _folded(summary: str, content: str) -> str:
    return f"<details><summary>{summary}</summary>{content}</details>"


def _drawn(name: str, draw: Callable[[], Iterable[Chart | None]]) -> list[str]:
    """A lab's own engine may give a familiar name to something else. That costs one chart, not the page."""
    try:
        with matplotlib.rc_context(STYLE), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            return [
                f'<h2>{each.title}</h2><figure><img alt="{each.title}" src="{each.data_url()}">'
                f"<figcaption>{_text(each.caption)}</figcaption></figure>"
                for each in filter(None, draw())
            ]
    except (ValueError, TypeError, KeyError, IndexError) as error:
        log.warning("The report lacks the chart of %s: %r", name, error)
        return [f'<p class="alarm">The chart of {name} could not be drawn: {_text(repr(error))}</p>']


def _opening(run: Run) -> Iterator[str]:
    about = run.attributes
    configuration = about.get("configuration", {})
    facts = [
        about.get("start_time", "")[:19].replace("T", " "),
        _plain(about["investigators"]),
        f"{len(run.raw) / run.rate:.1f} s of {len(run.channels)} channels at {run.rate:g} Hz",
        " → ".join(configuration[role][0]["reference"] for role in ROLES if role in configuration),
        f"Craniux {about['versions'].get('craniux', '')}",
    ]
    yield f'<p class="quiet">{_text(" · ".join(filter(None, facts)))}</p>'
    if reason := about.get("bad"):
        yield f'<p class="alarm">This run is marked as bad: {_text(reason)}</p>'
    notes = [each for each in run.events("note") if each.source == EXPERIMENTER]
    if notes:
        yield _table(["time (s)", "note"], ((f"{each.sample / run.rate:.2f}", each.text) for each in notes))
    if about["recovered"] or not about["complete"]:
        state = "was recovered from its journal" if about["recovered"] else "was not closed normally"
        yield f'<p class="alarm">This run {state}. Its last blocks and its results may be missing.</p>'
    if about["lost_samples"]:
        yield f'<p class="alarm">{_text(about["lost_samples"])} samples were lost. The gaps are listed below.</p>'


def _results(run: Run, trials: dict[str, Any]) -> Iterator[str]:
    given = {name.replace("_", " "): _text(value) for name, value in run.results.items()}
    cards = "".join(f"<div><dt>{_text(name)}</dt><dd>{text}</dd></div>" for name, text in given.items() if text)
    yield "<h2>Results</h2>"
    yield f'<dl class="results">{cards}</dl>' if cards else '<p class="quiet">The engines reported none.</p>'
    if count := len(trials["stop_time"]):
        yield _folded(f"All {count} trials", _table(list(trials), zip(*trials.values(), strict=True)))


def _changes(run: Run) -> Iterator[str]:
    parameters, models = (run.controls.keys() & run.declared(each).keys() for each in ("parameters", "models"))
    changes, first_values = [], []
    for key in sorted(parameters | models):
        control = run.controls[key]
        values = list(control[: _MOST_ROWS + 2])
        if key in models:
            values = ["trained" if each else "none" for each in values]
        values = ["auto" if each is None else each for each in values]
        first_values.append((key, values[0], control.unit))
        rows = zip(control.times[1:], control.blocks[1:], values, values[1:], strict=False)
        changes += [(f"{time:.2f}", block, key, old, new, control.unit) for time, block, old, new in rows]
    yield "<h2>Parameter changes</h2>"
    changes.sort(key=lambda row: row[1])
    yield _table(["time (s)", "block", "parameter", "from", "to", "unit"], changes, "Nothing changed.")
    yield _folded("The first value of every parameter", _table(["parameter", "value", "unit"], first_values))


def _events(run: Run) -> Iterator[str]:
    header = ["time (s)", "block", "kind", "source", "text"]
    rows = [
        (f"{each.sample / run.rate:.2f}", each.block, each.kind, each.source, each.text)
        for each in run.events()
        if each.kind not in _ROUTINE
    ]
    yield "<h2>Gaps and faults</h2>"
    yield _table(header, (row for row in rows if row[2] in _TROUBLE), "No gap, fault, restart or warning.")
    yield "<h2>Steps, actions and notes</h2>"
    yield _table(header, (row for row in rows if row[2] not in _TROUBLE), "None.")


def _timing(run: Run) -> Iterator[str]:
    yield from _drawn("the timing", lambda: [timing.loop_chart(run)])
    header = ["", "blocks", "median (ms)", "99% (ms)", "longest (ms)", "longer than a block"]
    yield _table(header, timing.timing_rows(run), "No block was done.")
    if not run.attributes.get("paced"):
        yield '<p class="quiet">This run was unpaced, so these times do not tell how a live session would do.</p>'
