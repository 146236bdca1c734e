"""Finds a task's cues among a block's markers."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from craniux.engine.block import Block
from craniux.errors import CraniuxError


@dataclass
class Cue:
    """An instruction that lasts from the sample `onset` to the sample `end`, which is infinite if it is not known."""

    label: str
    onset: int
    end: float

    def age(self, block: Block) -> float:
        """Seconds from its onset to the end of the block."""
        return (block.sample + block.samples - self.onset) / block.rate


class CueLabels:
    """Which markers stand for which cue, whatever their case. Keep it in an attribute that starts with `_`.

    `CueLabels(move_labels=("move", self.move_labels))` says that any marker in the parameter `move_labels` starts the
    cue "move". The keyword is the parameter's name, which an error will give.
    """

    def __init__(self, **markers: tuple[str, Iterable[str]]) -> None:
        self._cues: dict[str, str] = {}
        owners: dict[str, str] = {}
        for parameter, (cue, labels) in markers.items():
            for label in (each.strip().casefold() for each in labels):
                if (owner := owners.setdefault(label, parameter)) != parameter:
                    raise CraniuxError(f"'{label}' is also in {parameter}. Name it in only one.", owner)
                self._cues[label] = cue

    def cues_in(self, block: Block, grace_seconds: float = 0.0, others: bool = False) -> Iterator[Cue | None]:
        """Each cue that the block announces, and None where a new recording starts.

        A cue ends `grace_seconds` after its marker's duration. If the marker is no longer than that grace, the cue
        lasts until the next.
        With `others`, any further marker gives a cue with an empty label.
        """
        grace = grace_seconds * block.rate
        for marker in block.markers:
            label = self._cues.get(marker.label.strip().casefold(), "")
            if marker.kind == "file":
                yield None
            elif marker.kind != "missed" and (label or others):
                end = marker.sample + marker.duration + grace if marker.duration > grace else math.inf
                yield Cue(label, marker.sample, end)


def hide_cues(block: Block) -> None:
    """For a scorer's `label`: take away every marker that could give the answer to the decoder."""
    block.markers = [marker for marker in block.markers if marker.kind == "file"]
