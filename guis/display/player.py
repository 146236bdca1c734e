"""Turns schedules of stimuli into whole frames. It knows neither Qt nor a clock."""

from dataclasses import dataclass
from typing import Any

from craniux.messages.blocks import ScheduleChange
from craniux.scene import Shape


@dataclass
class Cue:
    """One stimulus, due from frame `first` up to, but not in, frame `end`."""

    schedule: int
    item: int
    first: int
    end: int
    stimulus: dict[str, Any]


class Player:
    """A stimulus keeps its place in time: one that begins late is cut short, and one whose time is over is missed."""

    def __init__(self, frames_a_second: float) -> None:
        self._rate = frames_a_second
        self._waiting: list[Cue] = []
        self._showing: list[Cue] = []
        self._free_at = 0

    def take(self, change: ScheduleChange, frame: int) -> None:
        """A schedule, which starts in `frame` or when those before it have ended; or a cancellation."""
        if change.get("cancel"):
            self._waiting, self._free_at = [], 0
            return
        origin = self._free_at = max(self._free_at, frame)
        for item, stimulus in enumerate(change["stimuli"]):
            first = origin + max(0, round(stimulus["start"] * self._rate))
            end = first + max(1, round(stimulus["duration"] * self._rate))
            self._waiting.append(Cue(change["schedule"], item, first, end, stimulus))
            self._free_at = max(self._free_at, end)

    def advance(self, frame: int) -> tuple[list[Cue], list[Cue]]:
        """Go to a frame, and return the cues that begin in it and those that were missed on the way."""
        due = [cue for cue in self._waiting if cue.first <= frame]
        if due:
            self._waiting = [cue for cue in self._waiting if cue.first > frame]
        begun = [cue for cue in due if cue.end > frame]
        self._showing = [cue for cue in self._showing if cue.end > frame] + begun
        return begun, [cue for cue in due if cue.end <= frame]

    def abandon(self) -> list[Cue]:
        """Give up the cues that have not begun, and return them."""
        dropped, self._waiting, self._free_at = self._waiting, [], 0
        return dropped

    @property
    def shapes(self) -> list[Shape]:
        return [shape for cue in self._showing for shape in cue.stimulus["shapes"]]
