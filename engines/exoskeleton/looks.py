"""Sideways looks in the electrooculogram: their calibration and their detection (Nann et al. 2020, figure 3)."""

from dataclasses import dataclass

import numpy as np

from craniux import Array

LEFT, RIGHT = -1, 1
# A look ends below this share of the threshold, so that noise at the threshold does not cut it in two.
_RELEASE = 0.8
# The vertical signal of a blink leads the horizontal, and may have fallen to half its peak by the time of a crossing.
_BLINK_SHARE = 1 / 3


def first_peak(eye: Array) -> int:
    """Where a trial's first large excursion peaks. The largest may be the swing back of an AC-coupled amplifier."""
    onset = int(np.argmax(np.abs(eye) >= 0.5 * np.abs(eye).max()))
    outward = eye[onset:] * np.sign(eye[onset])
    returned = np.flatnonzero(outward < 0)
    return onset + int(outward[: returned[0] if len(returned) else None].argmax())


@dataclass
class Looks:
    """What some samples held. The sides are those of a look that `began`, ended `short`, or was `held` long enough."""

    crossed: bool = False
    began: int = 0
    short: int = 0
    held: int = 0


@dataclass(frozen=True)
class LookRules:
    """`left` and `right` are thresholds of opposite sign. `hold` and `swing` are counts of samples.

    `blink` is the horizontal and the vertical peak of a blink, or zeros to take no crossing for one.
    """

    left: float
    right: float
    hold: int
    swing: int
    blink: tuple[float, float] = (0.0, 0.0)

    def is_blink(self, horizontal: float, vertical: float) -> bool:
        """Whether a crossing is to the side that blinks leak to, with enough of a blink in the vertical signal."""
        return horizontal * self.blink[0] > 0 and vertical * self.blink[1] > _BLINK_SHARE * self.blink[1] ** 2


@dataclass
class LookDetector:
    """Follows excursions beyond the thresholds. Each is a look, unless it is a blink or the swing back from another."""

    side: int = 0
    is_look: bool = False
    is_swing: bool = False
    length: int = 0
    swing_side: int = 0
    swing_remaining: int = 0

    def advance(self, eye: Array, rules: LookRules) -> Looks:
        """Take samples x (horizontal) or samples x (horizontal, vertical)."""
        looks = Looks(crossed=bool(self.side))
        for horizontal, *vertical in eye.tolist():
            reach = {LEFT: horizontal / rules.left, RIGHT: horizontal / rules.right}
            if self.side and reach[self.side] < _RELEASE:
                self._end(looks, rules)
            if not self.side:
                self.swing_remaining = max(0, self.swing_remaining - 1)
                side = LEFT if reach[LEFT] >= 1 else RIGHT if reach[RIGHT] >= 1 else 0
                if not side:
                    continue
                is_blink = bool(vertical) and rules.is_blink(horizontal, vertical[0])
                self.is_swing = side == self.swing_side and self.swing_remaining > 0
                self.side, self.length, self.is_look = side, 0, not (is_blink or self.is_swing)
                looks.crossed, looks.began = True, side if self.is_look else looks.began
            self.length += 1
            if self.is_look and self.length == rules.hold + 1:
                looks.held = self.side
        return looks

    def _end(self, looks: Looks, rules: LookRules) -> None:
        if self.is_look and self.length <= rules.hold:
            looks.short = self.side
        if not self.is_swing:
            self.swing_side = -self.side
        self.side, self.swing_remaining = 0, rules.swing

    def distrust(self) -> None:
        """Let the excursion under way give no command."""
        self.is_look = False
