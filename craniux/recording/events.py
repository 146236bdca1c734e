"""A run's events, and what the tables and exports that are made of them need to know of the run."""

import math
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol

import h5py

from craniux.messages.records import CUT_SHORT
from craniux.wire import Array

# The `source` of notes, and of the mark of a bad run.
EXPERIMENTER = "experimenter"
# A display shows an onset a little late, so a wait that follows a whole stimulus may begin within it.
_WHOLE_SHARE = 0.9


@dataclass
class Event:
    """`sample` is a row of the run's raw data, and `duration` is in samples."""

    block: int
    sample: int
    duration: int
    kind: str
    source: str
    text: str
    data: dict[str, Any]


class MarkedSignal(Protocol):
    """The part of a `Run` that is its raw samples and its events."""

    path: Path
    file: h5py.File
    attributes: dict[str, Any]
    raw: h5py.Dataset
    rate: float
    scale: Array
    channels: list[str]
    channel_units: list[str]
    positions: Array

    @property
    def streams(self) -> dict[str, Any]: ...

    def events(self, *kinds: str) -> list[Event]: ...

    def times_of(self, blocks: Array, end: bool = False) -> Array: ...


def packed_rows(run: MarkedSignal, role: str, name: str) -> Iterator[tuple[int, bytes]]:
    """The block and the packed value of each row of a role's `state` or `inputs`."""
    group = run.file[role][name]
    step = 1 if name == "state" else 256
    for start in range(0, len(group["block"]), step):
        rows = slice(start, start + step)
        yield from zip(group["block"][rows].tolist(), map(bytes, group["value"][rows]), strict=True)


def as_shown(events: list[Event]) -> list[Event]:
    """A stimulus is recorded with the length that was planned. One that was broken off gets its true one.

    Its data then has the planned samples as `cut_short`. The events are in order of sample.
    """
    ends = [each.sample for each in events if each.kind in ("pause", CUT_SHORT)]

    def shown(event: Event) -> Event:
        end = ends[place] if (place := bisect_right(ends, event.sample)) < len(ends) else math.inf
        if event.kind != "stimulus" or end >= event.sample + _WHOLE_SHARE * event.duration:
            return event
        return replace(event, duration=int(end) - event.sample, data={**event.data, "cut_short": event.duration})

    return [shown(event) for event in events]
