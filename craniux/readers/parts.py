"""One of several parts of a recording, cut between trials."""

from dataclasses import replace
from itertools import accumulate
from typing import Any

import numpy as np

from craniux.engine.block import Array
from craniux.errors import CraniuxError
from craniux.messages.records import ANNOTATION_FAMILY
from craniux.readers.recording import Recording

# A marker may outlast the next one's onset by this share of its length, as rounded durations do.
_OVERLAP = 0.1
# Pauses between markers that differ by less than this share count as equally long.
_ALIKE = 0.2


def cuts(recording: Recording, count: int) -> list[int]:
    """The samples at which `count` parts begin, and the end. Each part has about as many trials."""
    if len(ends := recording.trial_ends) >= 2 * count:
        inner = [ends[round(number * len(ends) / count) - 1] for number in range(1, count)]
    else:
        inner = [] if ends else _between_markers(recording, count)
    edges = [0, *inner, len(recording)]
    if len(set(edges)) != count + 1:
        raise CraniuxError(f"It has too few trials or events to be cut into {count} parts between them.", "part")
    return edges


def _between_markers(recording: Recording, count: int) -> list[int]:
    """At an onset that no marker lasts over, after the longest pause nearby, such as that between two letters."""
    # One that is as long as a part is no trial, and neither is an export's step or note.
    markers = [
        each
        for each in sorted(recording.markers, key=lambda marker: marker.sample)
        if each.label not in recording.structure and each.duration < len(recording) / count
        if each.label.startswith("trial") or not ANNOTATION_FAMILY.match(each.label)
    ]
    reaches = accumulate((each.sample + (1 - _OVERLAP) * each.duration for each in markers), max)
    free = [
        (each.sample, each.sample - before.sample)
        for before, each, reach in zip(markers, markers[1:], reaches, strict=False)
        if reach <= each.sample > before.sample
    ]
    found = []
    for number in range(1, count if len(free) >= 2 * count else 0):
        size = (len(free) + 1) / count
        near = [place for place in range(len(free)) if abs(place + 1 - number * size) < size / 2]
        longest = max(free[place][1] for place in near)
        best = [place for place in near if free[place][1] >= (1 - _ALIKE) * longest]
        found.append(free[min(best, key=lambda place: abs(place + 1 - number * size))][0])
    return found


class Part(Recording):
    """`number` counts from 1. What tells of the recording's layout at its start is at the start of each part."""

    def __init__(self, whole: Recording, number: int, count: int) -> None:
        first, end = cuts(whole, count)[number - 1 : number + 1]
        vars(self).update({name: getattr(whole, name) for name in Recording.__dataclass_fields__})
        self._whole, self._first, self._length = whole, first, end - first
        self.markers = [
            replace(each, sample=max(0, each.sample - first))
            for each in whole.markers
            if first <= each.sample < end or (each.sample == 0 and each.label in whole.structure)
        ]
        self.gaps = [each - first for each in whole.gaps if first < each < end]
        self.trial_ends = [each - first for each in whole.trial_ends if first < each <= end]
        self.streams = {}
        for name, stream in whole.streams.items():
            rows = slice(*np.searchsorted(stream.times, np.array([first, end]) / whole.rate - 1e-9).tolist())
            self.streams[name] = replace(stream, rows=stream.rows[rows], times=stream.times[rows] - first / whole.rate)

    def __len__(self) -> int:
        return self._length

    def read(self, start: int, stop: int) -> Array:
        return self._whole.read(self._first + start, self._first + stop)

    def labels(self, sample: int) -> dict[str, Any]:
        return self._whole.labels(self._first + sample)

    def close(self) -> None:
        self._whole.close()
