"""A control signal, shown to the subject with a goal."""

import math
from collections import deque
from typing import Any

from craniux import Application, Block, CraniuxError, Output, Param, Signal, action, scene

_TRACE_POINTS = 200
_HALF_HEIGHT, _HALF_WIDTH, _BAR_WIDTH = 0.7, 0.9, 0.3


class Biofeedback(Application):
    """A bar or a trace of one control signal. The subject earns a point by keeping it past the goal for a while.

    A trial ends with a point or at the time limit, and a rest follows it.
    """

    signal = Param("", "The control signal to show, by name; by default the first.", live=True)
    style = Param("bar", "How it is shown.", choices=["bar", "trace"], live=True)
    goal = Param(1.0, "The level to pass, in the unit of the control signal.", live=True)
    direction = Param("above", "The side of the goal to be on.", choices=["above", "below"], live=True)
    low = Param(-3.0, "The bottom of the scale.", minimum=-1e30, maximum=1e30, live=True)
    high = Param(3.0, "The top of the scale.", minimum=-1e30, maximum=1e30, live=True)
    smoothing_seconds = Param(0.2, "Time constant of the level; 0 for none.", unit="s", minimum=0, live=True)
    trace_seconds = Param(10.0, "Length of the trace.", unit="s", minimum=0.1, maximum=3600, live=True)
    hold_seconds = Param(1.0, "How long the level must stay past the goal.", unit="s", minimum=0, live=True)
    time_limit = Param(10.0, "A trial that lasts longer has failed.", unit="s", minimum=0.01, live=True)
    interval_seconds = Param(2.0, "Rest between trials, with the goal hidden.", unit="s", minimum=0, live=True)
    active = Param(True, "Run trials. Otherwise the level is shown with no goal.", live=True)

    level = Output("The smoothed control signal.")
    in_goal = Output("1 while a goal is shown and the level is past it.")
    position = Output("The height at which the level is shown.", unit="half screens", plot="")
    target = Output("The edge of the screen to push toward, while a goal is shown.", unit="half screens", plot="")
    trial = Output("The number of the newest trial.", plot="")

    def preflight(self, signal: Signal) -> None:
        self.level, self.trial, self.trying = 0.0, 0, False
        self.clock = self.held = self.now = 0.0
        self.trace: deque[list[float]] = deque(maxlen=_TRACE_POINTS + 1)
        self.reset_results()

    @action
    def reset_results(self) -> None:
        """Count the results from here on."""
        self.scored = self.hits = 0
        self.seconds_trying = self.seconds_in_goal = 0.0

    def configure(self) -> None:
        self._dimension = self.input_signal.pick([self.signal], "signal")[0] if self.signal else 0
        self._sign = 1.0 if self.direction == "above" else -1.0
        if not self.low < self.goal < self.high:
            raise CraniuxError(
                f"The goal, {self.goal:g}, is off the scale from {self.low:g} to {self.high:g}. "
                "Move it, or change `low` and `high`.",
                "goal",
            )

    def process(self, block: Block) -> None:
        weight = -math.expm1(-block.seconds / self.smoothing_seconds) if self.smoothing_seconds else 1.0
        self.level += 0.0 if block.invalid else weight * float(block.control[self._dimension] - self.level)
        self.clock, self.now = self.clock + block.seconds, block.time
        if not self.trace or self.now - self.trace[-1][0] >= self.trace_seconds / _TRACE_POINTS:
            self.trace.append([self.now, self.level])
        past = self.trying and self.active and not block.invalid and self._sign * (self.level - self.goal) > 0
        self.held = self.held + block.seconds if past else 0.0
        if not self.active:
            self.trying, self.clock = False, 0.0
        elif self.trying:
            self._judge(block, past)
        elif self.clock >= self.interval_seconds - 1e-9:
            self.trying, self.clock, self.trial = True, 0.0, self.trial + 1
        self.in_goal, self.position, self.trial = float(past), self._height(self.level), self.trial
        if self.trying:
            self.target = self._sign

    def task_resumed(self) -> None:
        self.trying, self.clock, self.held = False, 0.0, 0.0

    def _judge(self, block: Block, past: bool) -> None:
        self.seconds_trying += block.seconds
        self.seconds_in_goal += block.seconds * past
        hit = past and self.held >= self.hold_seconds - 1e-9
        if hit or self.clock >= self.time_limit - 1e-9:
            first = block.index + 1 - round(self.clock / self.input_signal.block_seconds)
            self.end_trial(trial=self.trial, hit=hit, seconds=self.clock, goal=self.goal, first_block=first)
            self.scored, self.hits = self.scored + 1, self.hits + hit
            self.trying, self.clock = False, 0.0

    def results(self) -> dict[str, Any]:
        return {
            "trials": self.scored,
            "success_rate": self.hits / self.scored if self.scored else None,
            "time_in_goal": self.seconds_in_goal / self.seconds_trying if self.seconds_trying else None,
        }

    def _height(self, level: float) -> float:
        return _HALF_HEIGHT * min(1.0, max(-1.0, 2 * (level - self.low) / (self.high - self.low) - 1))

    def scene(self) -> list[scene.Shape]:
        width = _BAR_WIDTH if self.style == "bar" else 2 * _HALF_WIDTH
        colour, top = scene.GREEN if self.held else scene.BLUE, self._height(self.level)
        shapes = [scene.rectangle((0, 0), (width, 2 * _HALF_HEIGHT), scene.DARK)]
        if self.style == "bar":
            shapes.append(scene.rectangle((0, (top - _HALF_HEIGHT) / 2), (width, top + _HALF_HEIGHT), colour))
        else:
            ages = [((self.now - time) / self.trace_seconds, self._height(level)) for time, level in self.trace]
            points = [(_HALF_WIDTH - width * age, height) for age, height in ages if age <= 1]
            shapes.append(scene.line([*points, (_HALF_WIDTH, top)], colour))
        if self.trying:
            mark, edge = self._height(self.goal), self._sign * _HALF_HEIGHT
            shapes.append(scene.rectangle((0, (mark + edge) / 2), (width + 0.1, abs(edge - mark)), scene.ORANGE, False))
        return [*shapes, scene.text((0, 0.85), f"Points: {self.hits}")]
