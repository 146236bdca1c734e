"""What the subject of the bilateral task sees: two hands, an instruction, and a bar of ERD."""

import numpy as np

from craniux import scene

from .hands import SIDES, Hands

_INSTRUCTIONS = {
    "look": "Glance {}",
    "hold": "Look {} and hold",
    "move": "Close {}",
    "select": "Select {}: look and hold",
    "close": "Close {}",
    "open": "Open {}: glance {}",
    "veto": "Stop!",
    "rest": "Rest",
    "blink": "Blink",
    "practice": "Free practice",
}
_CENTRE, _SKIN, _RESTING_SKIN = 0.48, scene.YELLOW, scene.GREY
# From the thumb's side on: where each finger stands, and its length.
_FINGERS = ((-0.135, 0.34), (-0.045, 0.39), (0.045, 0.35), (0.135, 0.26))


def _hand(outward: int, closure: float, colour: str) -> list[scene.Shape]:
    """The back of a hand. Its fingers shorten as they curl away, and the thumb swings in."""

    def at(across: float, up: float) -> tuple[float, float]:
        return (outward * (_CENTRE + across), up - 0.15)

    def limb(start: tuple[float, float], end: tuple[float, float]) -> list[scene.Shape]:
        return [scene.line([start, end], colour, 0.076), *(scene.circle(each, 0.038, colour) for each in (start, end))]

    outline = [(-0.173, 0.1), (0.173, 0.1), (0.173, -0.14), (0.11, -0.3), (0.11, -0.45), (-0.11, -0.45), (-0.11, -0.3)]
    shapes = [scene.line([at(*each) for each in [*outline, (-0.173, -0.18)]], colour, 0.001, filled=True)]
    for across, length in _FINGERS:
        shapes += limb(at(across, 0.1), at(across, 0.1 + length * (1 - 0.9 * closure)))
    angle = np.radians(44 - 28 * closure)
    return shapes + limb(at(-0.13, -0.2), at(-0.13 - 0.26 * np.sin(angle), -0.2 + 0.26 * np.cos(angle)))


def draw(hands: Hands, task: str, side: int | None, levels: dict[int, float]) -> list[scene.Shape]:
    """`levels` holds, for each hand that shows a bar, how full it is. The active hand is yellow."""
    shapes = []
    for number, hand in enumerate(hands.hands):
        outward = 2 * number - 1
        shapes += _hand(outward, hand.closure, _SKIN if number == hands.active else _RESTING_SKIN)
        if number in levels:
            width = 0.5 * min(1.0, max(0.0, levels[number]))
            shapes.append(scene.rectangle((outward * _CENTRE, -0.75), (0.5, 0.07), scene.DARK))
            shapes.append(scene.rectangle((outward * _CENTRE - 0.25 + width / 2, -0.75), (width, 0.07), scene.BLUE))
    shapes += [scene.line([(-0.04, 0), (0.04, 0)], scene.GREY), scene.line([(0, -0.04), (0, 0.04)], scene.GREY)]
    if task:
        words = _INSTRUCTIONS[task].replace("{}", "" if side is None else SIDES[side])
        shapes.append(scene.text((0, 0.62), words, 0.13, scene.RED if task == "veto" else scene.WHITE))
    return shapes
