"""A run's trials as a table."""

import json
from bisect import bisect_left, bisect_right
from typing import Any

import numpy as np

from craniux.messages.records import ONGOING_STEP
from craniux.recording.events import Event, MarkedSignal

# What tasks call the thing that a trial asks for, if they give no `condition`.
_ASKED = ("task", "cue", "side", "label", "target")


def trial_table(run: MarkedSignal) -> dict[str, Any]:
    """A trial starts at the `first_block` that its task reported.

    Without that it starts at the marker that is named as its condition, or else where the trial before it stopped.
    """
    events = run.events("trial")
    outcomes = [_outcome(event.text) for event in events]
    conditions = [_condition(each) for each in outcomes]
    last_blocks = np.array([event.block for event in events], np.int64)
    stops = run.times_of(last_blocks, end=True)
    starts = np.append(0.0, stops)[:-1]
    cues = run.events("marker", "stimulus") if any("first_block" not in each for each in outcomes) else []
    onsets = [each.sample / run.rate for each in cues]
    for row, outcome in enumerate(outcomes):
        if isinstance(outcome.get("first_block"), int | float):
            starts[row] = run.times_of(np.array(outcome["first_block"]))
        elif conditions[row]:
            within = range(bisect_left(onsets, starts[row]), bisect_left(onsets, stops[row]))
            starts[row] = next((onsets[each] for each in within if cues[each].text == conditions[row]), starts[row])
    table: dict[str, Any] = {"start_time": starts, "stop_time": stops, "last_block": last_blocks}
    for name in dict.fromkeys(name for outcome in outcomes for name in outcome):
        table[f"task_{name}" if name in table else name] = column_of([outcome.get(name) for outcome in outcomes])
    table.setdefault("condition", conditions)
    table["protocol_step" if "step" in table else "step"] = _steps_at(run, last_blocks.tolist())
    return table


def conditions_of(run: MarkedSignal) -> list[str]:
    """Each trial's as text; empty if its task gave none."""
    return [_condition(_outcome(event.text)) for event in run.events("trial")]


def steps_of(run: MarkedSignal) -> list[Event]:
    return run.events("step", ONGOING_STEP)


def _steps_at(run: MarkedSignal, blocks: list[int]) -> list[str]:
    steps = steps_of(run)
    names, firsts = ["", *(each.text for each in steps)], [each.block for each in steps]
    return [names[bisect_right(firsts, block)] for block in blocks]


def _condition(outcome: dict[str, Any]) -> str:
    names = ["condition"] if outcome.get("condition") is not None else _ASKED
    return " ".join(_words(name, outcome[name]) for name in names if outcome.get(name) not in (None, ""))


def _words(name: str, value: Any) -> str:
    if isinstance(value, list) and all(isinstance(each, int | float) for each in value):
        return f"{name} " + ", ".join(f"{round(each, 2) + 0.0:g}" for each in value)
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _outcome(text: str) -> dict[str, Any]:
    try:
        outcome = json.loads(text)
    except ValueError:
        outcome = None
    return outcome if isinstance(outcome, dict) else {"text": text}


def column_of(values: list[Any]) -> Any:
    """An array of numbers, with NaN where there is none, or else a list."""
    if all(value is None or isinstance(value, int | float) for value in values):
        return np.array([np.nan if value is None else value for value in values])
    return values
