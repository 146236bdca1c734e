"""A run's channels and events as formats with one signal and plain annotations want them."""

import datetime
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from craniux.messages.records import BAD_RUN
from craniux.recording.channels import Fault
from craniux.recording.events import EXPERIMENTER, Event, MarkedSignal, as_shown
from craniux.recording.trials import conditions_of, steps_of, trial_table


class Annotation(NamedTuple):
    """In seconds. One with a `channel` is about that alone. A `trial` has its row in their table, and its `step`.

    A marker or stimulus has its `data`.
    """

    onset: float
    duration: float
    text: str
    channel: str = ""
    trial: int | None = None
    step: str = ""
    data: dict[str, Any] | None = None


def annotations(run: MarkedSignal, faults: list[Fault], all_events: bool = False) -> list[Annotation]:
    """Trials, markers, steps, notes and what is bad. `all_events` adds the other events as `kind: text`."""
    found, samples = [*_trials(run), *_steps(run)], len(run.raw)
    if reason := run.attributes.get("bad"):
        found.append(Annotation(0.0, samples / run.rate, BAD_RUN + reason))
    # These do not start with BAD, or one electrode would cost the epochs of all the others.
    found += [
        _span(run, each.start, each.stop - each.start, f"electrode: {each.cause}", each.channel) for each in faults
    ]
    for event in as_shown(run.events()):
        if event.kind in ("marker", "stimulus"):
            found += _marks(run, event)
        elif event.kind in ("gap", "missing"):
            # A gap's samples have no rows.
            found.append(_span(run, event.sample, event.duration * (event.kind == "missing"), f"BAD_{event.kind}"))
        elif (event.kind, event.source) == ("note", EXPERIMENTER) or (all_events and event.kind not in ("bad", "step")):
            found.append(_span(run, event.sample, event.duration, f"{event.kind}: {event.text}"))
    return sorted(found, key=lambda each: each.onset)


def _span(run: MarkedSignal, sample: int, samples: int, text: str, channel: str = "") -> Annotation:
    onset = max(0, min(sample, len(run.raw) - 1))
    return Annotation(onset / run.rate, min(samples, len(run.raw) - onset) / run.rate, text, channel)


def _trials(run: MarkedSignal) -> list[Annotation]:
    """A cue may have the condition's name, and starts at another time. MNE takes each part between slashes as a tag."""
    table = trial_table(run)
    steps = table.get("protocol_step", table["step"])
    rows = zip(table["start_time"], table["stop_time"], conditions_of(run), steps, strict=True)
    return [
        Annotation(float(start), max(0.0, float(stop - start)), f"trial/{condition}".removesuffix("/"), "", row, step)
        for row, (start, stop, condition, step) in enumerate(rows)
    ]


def _steps(run: MarkedSignal) -> list[Annotation]:
    steps = steps_of(run)
    ends = [*(each.sample for each in steps[1:]), len(run.raw)]
    return [
        _span(run, each.sample, end - each.sample, f"step: {each.text}") for each, end in zip(steps, ends, strict=False)
    ]


def _marks(run: MarkedSignal, event: Event) -> list[Annotation]:
    if not 0 <= event.sample < len(run.raw):
        # It belongs to the run before or after, and its own label would give a false trial here.
        return [] if event.kind == "stimulus" else [_span(run, event.sample, 0, f"outside the run: {event.text}")]
    found = [_span(run, event.sample, event.duration, event.text or event.kind)._replace(data=event.data)]
    if planned := event.kind == "stimulus" and event.data.get("cut_short"):
        found.append(_span(run, event.sample, planned, "BAD_cut_short"))
    return found


def start_time(run: MarkedSignal) -> datetime.datetime | None:
    """None for a run whose identifiers are left out."""
    text = run.attributes.get("start_time")
    return datetime.datetime.fromisoformat(text) if text else None


def distinct_names(names: Iterable[str], legal: Callable[[str], str] = str, longest: int = 255) -> list[str]:
    """A legal name for each, no two alike. One that is legal already keeps its spelling; a clash gets `_2`."""
    given = list(names)
    wanted = [legal(name)[:longest] for name in given]
    chosen: dict[int, str] = {}
    taken: set[str] = set()
    for position in sorted(range(len(given)), key=lambda each: wanted[each] != given[each]):
        name, copies = wanted[position], 1
        while name in taken:
            copies += 1
            name = f"{wanted[position][: longest - len(str(copies)) - 1]}_{copies}"
        chosen[position] = name
        taken.add(name)
    return [chosen[position] for position in range(len(given))]
