"""Two hand exoskeletons under the commands of table 1 in Nann et al. 2020. It knows no task and no device."""

from dataclasses import dataclass, field

LEFT, RIGHT = 0, 1
SIDES = ("left", "right")
STOP, CLOSE, OPEN = "stop", "close", "open"
_ROUNDING = 1e-9


@dataclass
class Commands:
    """What the decoder found in one block. A look is given by its side, and `erd` is for each hand.

    `crossed` is also true for a blink or a swing back that passes an eye threshold.
    """

    crossed: bool = False
    new_look: int | None = None
    short_look: int | None = None
    long_look: int | None = None
    erd: tuple[bool, bool] = (False, False)


@dataclass
class Hand:
    """`closure` runs from 0 (open) to 1, and is reckoned from the time spent moving. So is `opening`: the way to go."""

    closure: float = 0.0
    motion: str = STOP
    opening: float = 0.0
    driven: bool = False

    @property
    def closed(self) -> bool:
        return self.closure >= 1 - _ROUNDING


@dataclass
class Hands:
    """`locked` is the time without ERD that must still pass, after a veto, before a hand may close again."""

    hands: list[Hand] = field(default_factory=lambda: [Hand(), Hand()])
    active: int | None = None
    locked: float = 0.0

    def step(self, commands: Commands, seconds: float, travel_seconds: float, lock_seconds: float, live: bool) -> None:
        """Obey one block, in the table's order of priority. Unless `live`, ERD closes nothing."""
        active = None if self.active is None else self.hands[self.active]
        erd = self.active is not None and commands.erd[self.active]
        looked = any(look is not None for look in (commands.new_look, commands.short_look, commands.long_look))
        vetoed = looked or commands.crossed
        if vetoed:
            self.veto(lock_seconds)
        elif self.locked > _ROUNDING:
            self.locked = lock_seconds if erd else self.locked - seconds
        if looked:
            # Only a look halts an opening, or the swing back from the look that began it would.
            self.halt()
        if active and commands.short_look == self.active:
            active.opening = active.closure
        elif commands.long_look is not None:
            self.active = commands.long_look
        willed = live and erd and not vetoed and self.locked <= _ROUNDING
        for hand in self.hands:
            self._move(hand, hand is active and (hand.driven or willed), seconds / travel_seconds)

    @staticmethod
    def _move(hand: Hand, may_close: bool, way: float) -> None:
        if hand.opening > _ROUNDING:
            hand.motion, hand.opening = OPEN, hand.opening - way
            hand.closure = max(0.0, hand.closure - way) if hand.opening > _ROUNDING else 0.0
        elif may_close and not hand.closed:
            hand.motion, hand.closure = CLOSE, min(1.0, hand.closure + way)
        else:
            hand.motion = STOP

    def veto(self, lock_seconds: float) -> None:
        """ERD comes and goes within one grasp, so an active hand that stands half closed is locked too."""
        for side, hand in enumerate(self.hands):
            if side == self.active and (hand.driven or (hand.closure > 0 and not hand.closed)):
                self.locked = lock_seconds
            hand.driven = False

    def halt(self) -> None:
        """Stop both hands where they are. No motion goes on by itself afterwards."""
        for hand in self.hands:
            hand.motion, hand.opening, hand.driven = STOP, 0.0, False
