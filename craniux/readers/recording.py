"""What every reader returns, and the choice of reader. A reader's entry point is named for its extension."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from craniux.engine import registry
from craniux.engine.block import Array, Marker
from craniux.engine.declarations import Output
from craniux.errors import CraniuxError, listing, unknown
from craniux.messages.records import BAD_RUN
from craniux.readers.bids import events_beside, read_events
from craniux.text import path_advice

MARKED_BAD = "is marked as bad"


@dataclass
class ReadOptions:
    """What the user knows and a file may not say."""

    rate: float | None = None
    stream: str = ""
    unit: str = ""
    events: str = ""


@dataclass
class RecordedStream:
    """A signal beside the main one. `rows` can be sliced, and `times` are seconds from the main one's first sample."""

    declared: Output
    rows: Any
    times: Array


@dataclass
class Recording:
    """`rows` is samples x channels, or anything that gives that when sliced. Times `scale` it is in `unit`.

    `kinematics` holds arrays with a row for each sample. Markers count samples from the first. Those with a label in
    `structure` tell how the recording is laid out, so a shuffled control leaves them in place. `gaps` are the
    samples that follow a break. `warnings` is what the user should know about a file that could be read.
    `trial_ends` are the samples that follow its trials, if it tells them.
    """

    rows: Any
    channels: list[str]
    rate: float
    unit: str = "µV"
    scale: tuple[float, ...] = (1.0,)
    channel_units: list[str] = field(default_factory=list)
    markers: list[Marker] = field(default_factory=list)
    kinematics: dict[str, Array] = field(default_factory=dict)
    block_seconds: float | None = None
    structure: set[str] = field(default_factory=set)
    gaps: list[int] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    streams: dict[str, RecordedStream] = field(default_factory=dict)
    trial_ends: list[int] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.rows)

    def read(self, start: int, stop: int) -> Array:
        """These rows, not yet scaled."""
        rows: Array = self.rows[start:stop]
        return rows

    def labels(self, sample: int) -> dict[str, Any]:
        """What an application would have put out at this sample."""
        return {name: values[sample] for name, values in self.kinematics.items()}

    def close(self) -> None:
        """Release the file."""


class SpooledRecording(Recording):
    """Its rows come from files that `release` closes."""

    release: Callable[[], None]

    def close(self) -> None:
        self.release()


def choose_signal(
    path: Path, names: Sequence[str], wanted: str, likely: Sequence[bool], numbers: Sequence[int] = ()
) -> int:
    """The place of the `wanted` one, by its name or number; by default of the only `likely` one, or the only one.

    Unless the file has `numbers` of its own for them, they count from 1.
    """
    places, numbers = range(len(names)), numbers or range(1, len(names) + 1)
    if not names:
        raise CraniuxError(f"{path} holds no continuous signal.")
    if wanted:
        found = [place for place in places if wanted.casefold() in (names[place].casefold(), str(numbers[place]))]
        if not found:
            raise unknown("stream", wanted, names, "stream")
    else:
        found = [place for place in places if likely[place]] or list(places)
    if len(found) > 1:
        choices = listing(f"{names[place]} ({numbers[place]})" for place in found)
        raise CraniuxError(f"{path} holds several signals: {choices}. Give one's name or number.", "stream")
    return found[0]


def label_of(value: str | float) -> str:
    """A marker's label for a code or a text. The code 2.0 is `2`."""
    return value if isinstance(value, str) else f"{value:.15g}"


def why_bad(markers: Sequence[Marker]) -> str:
    """Empty unless they are those of a bad run's export."""
    return next((each.label.removeprefix(BAD_RUN) for each in markers if each.label.startswith(BAD_RUN)), "")


def open_recording(path: str | Path, options: ReadOptions | None = None) -> Recording:
    """Open any file that `playback` reads. Close it when you are done."""
    path, options = Path(path), options or ReadOptions()
    if not path.exists():
        raise CraniuxError(f"There is no file {path}. {path_advice(path)}")
    readers = registry.installed("reader")
    extension = path.name.casefold().removesuffix(".gz").rpartition(".")[2]
    if extension not in readers:
        raise CraniuxError(
            f"{path} is of no known kind. These can be read: {listing((f'.{each}' for each in readers), 60)}."
        )
    try:
        recording: Recording = registry.load("reader", extension)(path, options)
    except CraniuxError:
        raise
    except Exception as error:
        if missing := re.search(r"the module (\w+) is needed|No module named '(\w+)", str(error)):
            module = missing[1] or missing[2]
            raise CraniuxError(
                f"Reading {path.name} needs the optional library '{module}'. In the Craniux folder, run: "
                f'pip install ".[formats]", and if it is still missing: pip install {module}'
            ) from error
        # Libraries raise every kind of exception on a damaged file.
        cause = str(error) or repr(error)
        raise CraniuxError(
            f"{path} cannot be read ({cause:.200}). Is it whole, and of the kind that its name says?"
        ) from error
    if not (len(recording) and recording.channels and math.isfinite(recording.rate) and recording.rate > 0):
        recording.close()
        raise CraniuxError(f"{path} holds no samples, or states no usable rate.")
    if events := Path(options.events) if options.events else events_beside(path):
        try:
            listed = read_events(events, recording.rate, recording.warnings)
        except CraniuxError:
            recording.close()
            raise
        # The file's own events are most often the same ones under other names, and must not count twice.
        recording.markers = [marker for marker in recording.markers if marker.label in recording.structure] + listed
    inside = [marker for marker in recording.markers if 0 <= marker.sample <= len(recording)]
    if outside := len(recording.markers) - len(inside):
        source, hint = (events.name, "Are they in seconds?") if events else (path.name, "Is it whole?")
        recording.warnings.append(f"{outside} events of {source} lie outside the signal, and are left out. {hint}")
    recording.markers = inside
    # An export of a run tells these in its annotations.
    trials = [each for each in inside if each.label.partition("/")[0] == "trial" and each.duration]
    recording.trial_ends = recording.trial_ends or sorted(each.sample + each.duration for each in trials)
    if reason := why_bad(inside):
        recording.warnings.append(f"{path.name} {MARKED_BAD}: {reason}")
    return recording
