"""The trials of the bilateral task: what comes next, and when and how a trial ends."""

from dataclasses import dataclass, field
from typing import Any

from craniux.numerics.self_paced import StartCounter

from .hands import SIDES, Commands, Hands

# What the subject has to do in a task, where the task's name does not say it.
_ACTS = {"select": "hold", "close": "move", "open": "look", "veto": "look"}
# A trial with more invalid signal than this says nothing about the subject.
_MOST_INVALID_SECONDS = 1.0


@dataclass
class Trial:
    """One instruction. `erd_seconds` is how long each hand's ERD has been beyond its threshold."""

    task: str
    side: int | None
    first_block: int = 0
    seconds: float = 0.0
    invalid_seconds: float = 0.0
    first_erd: float | None = None
    erd_seconds: list[float] = field(default_factory=lambda: [0.0, 0.0])
    starts: StartCounter = field(default_factory=StartCounter)

    @property
    def cue(self) -> str:
        """The label for the decoder, and for a simulated subject."""
        act = _ACTS.get(self.task, self.task)
        return act if self.side is None or act == "rest" else f"{act}-{SIDES[self.side]}"

    @property
    def valid(self) -> bool:
        # An invalid block halts the motion that the subject was to stop.
        return self.invalid_seconds <= (0.0 if self.task == "veto" else _MOST_INVALID_SECONDS)

    def observe(self, commands: Commands, seconds: float, invalid: bool) -> None:
        self.seconds += seconds
        self.invalid_seconds += seconds * invalid
        self.erd_seconds = [total + seconds * erd for total, erd in zip(self.erd_seconds, commands.erd, strict=True)]
        if self.task == "rest" and self.side is not None and not invalid:
            self.starts.add(seconds, commands.erd[self.side], resting=True)
        if self.first_erd is None and self.side is not None and commands.erd[self.side]:
            self.first_erd = self.seconds

    def success(self, commands: Commands, hands: Hands, out_of_time: bool) -> bool | None:
        """Of a scored trial; None while it goes on."""
        assert self.side is not None
        closed = hands.hands[self.side].closed
        match self.task:
            case "select" if commands.long_look is not None:
                return hands.active == self.side
            case "close" | "rest" if closed:
                return self.task == "close"
            case "open" if commands.short_look == self.side == hands.active:
                return True
            case "veto" if commands.crossed:
                return not closed
        if out_of_time or not self.valid:
            return self.task == "rest"
        return None

    def outcome(self, success: bool, travel_seconds: float) -> dict[str, Any]:
        """Its row in the table of trials."""
        assert self.side is not None
        row = {"task": self.task, "side": SIDES[self.side], "success": success, "valid": self.valid}
        timing = {"seconds": self.seconds, "first_block": self.first_block}
        if self.task == "rest":
            return row | timing | {"false_starts": self.starts.false_starts, "seconds_on": self.starts.on_seconds}
        if self.task != "close":
            return row | timing
        closes = [total >= travel_seconds - 1e-9 for total in self.erd_seconds]
        return {
            **row,
            **timing,
            "time_to_initialize": self.seconds if self.first_erd is None else self.first_erd,
            "detected": self.first_erd is not None,
            "erd_selects": closes[self.side] and not closes[1 - self.side],
        }


def prerequisite(goal: Trial, hands: Hands) -> Trial | None:
    """What must be asked for first: a hand must be active, and open unless the goal is to open it."""
    assert goal.side is not None
    if hands.active != goal.side:
        return Trial("select", goal.side)
    if goal.task != "open" and hands.hands[goal.side].closed:
        return Trial("open", goal.side)
    return None
