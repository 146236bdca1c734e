"""A run's trials as a table."""

import json
from typing import Any

import numpy as np

from craniux.recording.events import MarkedSignal


def trial_table(run: MarkedSignal) -> dict[str, Any]:
    """A trial starts at the `first_block` that its task reported, or else where the trial before it stopped."""
    events = run.events("trial")
    outcomes = [_outcome(event.text) for event in events]
    last_blocks = np.array([event.block for event in events], np.int64)
    stops = run.times_of(last_blocks, end=True)
    starts = np.append(0.0, stops)[:-1]
    for row, outcome in enumerate(outcomes):
        if isinstance(outcome.get("first_block"), int | float):
            starts[row] = run.times_of(np.array(outcome["first_block"]))
    table: dict[str, Any] = {"start_time": starts, "stop_time": stops, "last_block": last_blocks}
    for name in dict.fromkeys(name for outcome in outcomes for name in outcome):
        table[f"task_{name}" if name in table else name] = _column([outcome.get(name) for outcome in outcomes])
    return table


def _outcome(text: str) -> dict[str, Any]:
    try:
        outcome = json.loads(text)
    except ValueError:
        outcome = None
    return outcome if isinstance(outcome, dict) else {"text": text}


def _column(values: list[Any]) -> Any:
    """An array of numbers, with NaN where a trial gave none, or else a list."""
    if all(value is None or isinstance(value, int | float) for value in values):
        return np.array([np.nan if value is None else value for value in values])
    return values
