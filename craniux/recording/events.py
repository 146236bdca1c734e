"""A run's events, and what the tables and exports that are made of them need to know of the run."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import h5py

from craniux.wire import Array

# The `source` of notes, and of the mark of a bad run.
EXPERIMENTER = "experimenter"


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
