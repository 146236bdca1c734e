"""The report on one run."""

import json
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

from craniux.engine.roles import ROLES
from craniux.errors import listing
from craniux.recording.channels import bad_channels, electrode_faults
from craniux.recording.events import EXPERIMENTER
from craniux.recording.run import Event, Run

from ..streaming import Progress
from . import models, responses, spectra, task, timing
from .labels import label_of, with_unit, words
from .markup import MOST_ROWS, drawn, escaped, folded, plain, table_of, write_page

_TROUBLE = ("gap", "missing", "missed", "fault", "restart", "invalid", "valid", "warning", "electrodes")
_ROUTINE = ("marker", "stimulus", "trial", "command")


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
    body = [*_opening(run), *_results(run, trials)]
    for name, draw in charts.items():
        body += drawn(name, draw)
        progress(0)
    body += [*_changes(run), *_events(run), *_timing(run)]
    write_page(path, title, body)


def _opening(run: Run) -> Iterator[str]:
    about = run.attributes
    configuration = about.get("configuration", {})
    facts = [
        about.get("start_time", "")[:19].replace("T", " "),
        plain(about["investigators"]),
        f"{len(run.raw) / run.rate:.1f} s of {len(run.channels)} channels at {run.rate:g} Hz",
        " → ".join(configuration[role][0]["reference"] for role in ROLES if role in configuration),
        f"Craniux {about['versions'].get('craniux', '')}",
    ]
    yield f'<p class="quiet">{escaped(" · ".join(filter(None, facts)))}</p>'
    if reason := about.get("bad"):
        yield f'<p class="alarm">This run is marked as bad: {escaped(reason)}</p>'
    notes = [each for each in run.events("note") if each.source == EXPERIMENTER]
    if notes:
        yield table_of(["time (s)", "note"], ((f"{each.sample / run.rate:.2f}", each.text) for each in notes))
    if about["recovered"] or not about["complete"]:
        state = "was recovered from its journal" if about["recovered"] else "was not closed normally"
        yield f'<p class="alarm">This run {state}. Its last blocks and its results may be missing.</p>'
    if bad := bad_channels(run, electrode_faults(run)):
        named = listing((f"{name} ({cause})" for name, cause in bad.items()), 16)
        yield f'<p class="alarm">Bad channels: {escaped(named)}.</p>'
    if about["lost_samples"]:
        yield f'<p class="alarm">{escaped(about["lost_samples"])} samples were lost. The gaps are listed below.</p>'


def _results(run: Run, trials: dict[str, Any]) -> Iterator[str]:
    given = {words(name): escaped(with_unit(name, value)) for name, value in run.results.items()}
    cards = "".join(f"<div><dt>{escaped(name)}</dt><dd>{text}</dd></div>" for name, text in given.items() if text)
    yield "<h2>Results</h2>"
    yield f'<dl class="results">{cards}</dl>' if cards else '<p class="quiet">The engines reported none.</p>'
    if count := len(trials["stop_time"]):
        yield folded(
            f"The table of all trials ({count})", table_of([*map(label_of, trials)], zip(*trials.values(), strict=True))
        )


def _changes(run: Run) -> Iterator[str]:
    parameters, models = (run.controls.keys() & run.declared(each).keys() for each in ("parameters", "models"))
    changes, first_values = [], []
    for key in sorted(parameters | models):
        control = run.controls[key]
        values = list(control[: MOST_ROWS + 2])
        if key in models:
            values = ["trained" if each else "none" for each in values]
        values = ["auto" if each is None else each for each in values]
        first_values.append((key, values[0], control.unit))
        rows = zip(control.times[1:], control.blocks[1:], values, values[1:], strict=False)
        changes += [(f"{time:.2f}", block, key, old, new, control.unit) for time, block, old, new in rows]
    yield "<h2>Parameter changes</h2>"
    changes.sort(key=lambda row: row[1])
    yield table_of(["time (s)", "block", "parameter", "from", "to", "unit"], changes, "Nothing changed.")
    yield folded("The first value of every parameter", table_of(["parameter", "value", "unit"], first_values))


def _text_of(event: Event) -> Any:
    return json.loads(event.text) if event.kind == "electrodes" else event.text


def _events(run: Run) -> Iterator[str]:
    header = ["time (s)", "block", "kind", "source", "text"]
    rows = [
        (f"{each.sample / run.rate:.2f}", each.block, each.kind, each.source, _text_of(each))
        for each in run.events()
        if each.kind not in _ROUTINE
    ]
    yield "<h2>Gaps and faults</h2>"
    yield table_of(header, (row for row in rows if row[2] in _TROUBLE), "No gap, fault, restart or warning.")
    yield "<h2>Steps, actions and notes</h2>"
    yield table_of(header, (row for row in rows if row[2] not in _TROUBLE), "None.")


def _timing(run: Run) -> Iterator[str]:
    yield from drawn("the timing", lambda: [timing.loop_chart(run)])
    header = ["", "blocks", "median (ms)", "99% (ms)", "longest (ms)", "longer than a block"]
    yield table_of(header, timing.timing_rows(run), "No block was done.")
    if not run.attributes.get("paced"):
        yield '<p class="quiet">This run was unpaced, so these times do not tell how a live session would do.</p>'
