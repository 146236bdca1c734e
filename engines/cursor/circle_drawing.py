"""Drawing circles and ellipses behind a moving target."""

import math
from collections import deque
from typing import Any

import numpy as np

from craniux import Application, Array, Block, CraniuxError, Output, Param, Signal, action, scene
from craniux.numerics.directions import unit_vector

_OUTLINE_POINTS = 360
_TRAIL_POINTS = 200
_SIZE = "half screens"


class CircleDrawing(Application):
    """A target goes round a circle or an ellipse, and the cursor follows it. One lap is one trial.

    Results count only laps that had no assist at any time. Distances are in half screens.
    """

    active = Param(True, "Run trials. Otherwise the subject rests and sees a cross.", live=True)
    radius = Param(0.6, "Half the long axis.", unit=_SIZE, minimum=0.01, maximum=1, live=True)
    aspect = Param(1.0, "The short axis over the long one; 1 for a circle.", minimum=0.05, maximum=1, live=True)
    tilt = Param(0.0, "From the horizontal to the long axis.", unit="degrees", minimum=-180, maximum=180, live=True)
    direction = Param(
        "alternate", "From the next lap on.", choices=["anticlockwise", "clockwise", "alternate"], live=True
    )
    lap_seconds = Param(12.0, "Time for one lap.", unit="s", minimum=0.1, maximum=3600, live=True)
    interval_seconds = Param(1.0, "Between laps, with cursor and target hidden.", unit="s", minimum=0, live=True)
    target_radius = Param(
        0.12, "Within this distance the cursor is on target.", unit=_SIZE, minimum=0.001, maximum=1, live=True
    )
    speed = Param(0.45, "Speed at a control signal of 1.", unit=f"{_SIZE}/s", minimum=0, maximum=1000, live=True)
    assist = Param(
        0.0, "Share of the movement that the computer makes, straight to the target.", minimum=0, maximum=1, live=True
    )

    position = Output("Where the cursor is.", unit=_SIZE, axes=["dimension"])
    target = Output("Where the target is, while one is shown.", unit=_SIZE, axes=["dimension"])
    velocity = Output("The intended direction, from cursor to target; zero between laps.", axes=["dimension"])
    error = Output("The distance from cursor to target.", unit=_SIZE)
    trial = Output("The number of the newest lap.", plot="")

    def preflight(self, signal: Signal) -> None:
        if signal.size < 2:
            raise CraniuxError("Drawing needs a control signal of two dimensions, and this has one.")
        self.position, self.trial = np.zeros(2), 0
        # The share of the lap that the target has done; None between laps.
        self.lap: float | None = None
        self.turn, self.waited, self.assisted, self.started = 1, 0.0, False, 0
        self.trail: deque[list[float]] = deque(maxlen=_TRAIL_POINTS)
        self.lap_sums = np.zeros(4)
        self.reset_results()

    @action
    def reset_results(self) -> None:
        """Count the results from here on."""
        self.scored, self.sums = 0, np.zeros(4)

    def configure(self) -> None:
        cosine, sine = math.cos(math.radians(self.tilt)), math.sin(math.radians(self.tilt))
        self._axes = self.radius * np.array([[cosine, sine], [-sine * self.aspect, cosine * self.aspect]])
        angles = np.linspace(0, 2 * np.pi, _OUTLINE_POINTS + 1)
        self._outline = np.column_stack([np.cos(angles), np.sin(angles)]) @ self._axes

    def _point(self, lap: float) -> Array:
        angle = 2 * math.pi * lap * self.turn
        return np.asarray(np.array([math.cos(angle), math.sin(angle)]) @ self._axes)

    def process(self, block: Block) -> None:
        if not self.active:
            self.lap, self.waited = None, 0.0
        elif self.lap is not None:
            self._move(block, self.lap)
        else:
            self.waited += block.seconds
            if self.waited >= self.interval_seconds - 1e-9:
                self._begin_lap(block)
        self.position, self.trial = self.position, self.trial
        if self.lap is None:
            self.velocity = np.zeros(2)
        else:
            self.target = self._point(self.lap)
            self.velocity = unit_vector(self.target - self.position)

    def task_resumed(self) -> None:
        self.lap, self.waited = None, 0.0

    def _begin_lap(self, block: Block) -> None:
        self.trial += 1
        self.turn = {"anticlockwise": 1, "clockwise": -1}.get(self.direction, 1 if self.trial % 2 else -1)
        self.position, self.lap = self._point(0), block.seconds / self.lap_seconds
        self.lap_sums, self.assisted, self.started = np.zeros(4), False, block.index
        self.trail.clear()

    def _move(self, block: Block, lap: float) -> None:
        goal, reach = self._point(lap), self.speed * block.seconds
        step = (0.0 if block.invalid else reach) * block.control[:2]
        if self.assist:
            self.assisted = True
            step = self.assist * (goal - self.position) + (1 - self.assist) * step
        self.position = (self.position + step).clip(-1.0, 1.0)
        self.error = math.dist(self.position, goal)
        off_outline = ((self._outline - self.position) ** 2).sum(axis=1).min()
        self.lap_sums += (1, self.error**2, off_outline, self.error <= self.target_radius)
        if lap * _TRAIL_POINTS >= len(self.trail):
            self.trail.append(self.position.tolist())
        self.lap = lap + block.seconds / self.lap_seconds
        if lap >= 1 - 1e-9:
            self.end_trial(trial=self.trial, assisted=self.assisted, first_block=self.started, **_scores(self.lap_sums))
            if not self.assisted:
                self.scored, self.sums = self.scored + 1, self.sums + self.lap_sums
            self.lap, self.waited = None, 0.0

    def results(self) -> dict[str, Any]:
        return {"trials": self.scored, **_scores(self.sums)}

    def scene(self) -> list[scene.Shape]:
        if not self.active:
            return [scene.line([(-0.05, 0), (0.05, 0)], scene.GREY), scene.line([(0, -0.05), (0, 0.05)], scene.GREY)]
        outline = scene.line(self._outline[::5], scene.GREY, 0.006)
        if self.lap is None:
            return [outline]
        goal = self._point(self.lap)
        on_target = math.dist(goal, self.position) <= self.target_radius
        return [
            outline,
            scene.circle(goal, self.target_radius, scene.GREEN if on_target else scene.ORANGE),
            scene.line([*self.trail, self.position, self.position], scene.BLUE),
            scene.circle(self.position, 0.04, scene.WHITE),
        ]


def _scores(sums: Array) -> dict[str, float | None]:
    """The RMS distance to the target and to the outline, and the share of the time on target."""
    blocks, tracking, shape, on_target = sums.tolist()
    return {
        "tracking_error": math.sqrt(tracking / blocks) if blocks else None,
        "shape_error": math.sqrt(shape / blocks) if blocks else None,
        "on_target": on_target / blocks if blocks else None,
    }
