"""The centre-out cursor task."""

import math
from typing import Any

import numpy as np

from craniux import Application, Array, Block, CraniuxError, Output, Param, Signal, action, scene
from craniux.numerics.directions import spread_directions


class CenterOut(Application):
    """The cursor starts at the centre, and must reach a target and stay on it. Each round shows every target once.

    Results count only trials that had no assist at any time. Distances are in half screens.
    """

    dimensions: Param[int | None] = Param(
        None,
        "Dimensions of the task; by default those of the control signal. One is vertical.",
        minimum=1,
        maximum=3,
        kind=int | None,
    )
    active = Param(True, "Run trials. Otherwise the subject rests and sees a cross.", live=True)
    targets = Param(8, "Number of targets; at most 2 count in one dimension.", minimum=1, maximum=1000, live=True)
    distance = Param(0.75, "From the centre to a target.", unit="half screens", minimum=0.01, maximum=1, live=True)
    target_radius = Param(0.12, "Size of a target.", unit="half screens", minimum=0.001, maximum=1, live=True)
    cursor_radius = Param(
        0.04, "Size of the cursor. It hits when it touches.", unit="half screens", minimum=0, maximum=1, live=True
    )
    hold_seconds = Param(0.1, "How long the cursor must stay on the target.", unit="s", minimum=0, live=True)
    time_limit = Param(5.0, "A trial that lasts longer has failed.", unit="s", minimum=0.01, live=True)
    interval_seconds = Param(0.5, "Between trials, with cursor and target hidden.", unit="s", minimum=0, live=True)
    speed = Param(1.0, "Speed at a control signal of 1.", unit="half screens/s", minimum=0, maximum=1000, live=True)
    assist = Param(
        0.0, "Share of the movement that the computer makes, straight to the target.", minimum=0, maximum=1, live=True
    )

    position = Output("Where the cursor is.", unit="half screens", axes=["dimension"])
    target = Output("Where the target is, while one is shown.", unit="half screens", axes=["dimension"])
    velocity = Output("The intended direction, from cursor to target; zero between trials.", axes=["dimension"])
    trial = Output("The number of the newest trial.", plot="")

    def preflight(self, signal: Signal) -> None:
        self._dimensions = self.dimensions or min(3, signal.size)
        if signal.size < self._dimensions:
            raise CraniuxError(
                f"The task has {self._dimensions} dimensions, but the control signal only {signal.size}.", "dimensions"
            )
        self.position, self.trial = np.zeros(self._dimensions), 0
        self.goal: Array | None = None
        self.upcoming: list[int] = []
        self.clock = self.held = self.travelled = self.started = 0.0
        self.assisted = False
        self.reset_results()

    def process(self, block: Block) -> None:
        self.clock += block.seconds
        if not self.active:
            self.goal, self.clock = None, 0.0
        elif self.goal is not None:
            self._move(block, self.goal)
        elif self.clock >= self.interval_seconds - 1e-9:
            self._begin_trial(block)
        self.position, self.trial = self.position, self.trial
        if self.goal is None:
            self.velocity = np.zeros(self._dimensions)
        else:
            way = [to - at for to, at in zip(self.goal.tolist(), self.position.tolist(), strict=True)]
            length = math.hypot(*way) or 1.0
            self.target, self.velocity = self.goal, np.array([each / length for each in way])

    def task_resumed(self) -> None:
        self.goal, self.clock = None, 0.0

    def _begin_trial(self, block: Block) -> None:
        count = min(self.targets, 2) if self._dimensions == 1 else self.targets
        self.upcoming = [each for each in self.upcoming if each < count] or self.rng.permutation(count).tolist()
        self.goal = self.distance * spread_directions(count, self._dimensions)[self.upcoming.pop()]
        self.position, self.trial = np.zeros(self._dimensions), self.trial + 1
        self.clock = self.held = self.travelled = 0.0
        self.started, self.assisted = block.index, False

    def _move(self, block: Block, goal: Array) -> None:
        # Plain numbers, since with two or three values NumPy's calls would cost more than the whole task.
        here, there = self.position.tolist(), goal.tolist()
        reach, remaining = self.speed * block.seconds, math.dist(there, here)
        driven = 0.0 if block.invalid else (1 - self.assist) * reach
        helped = self.assist * min(1.0, reach / remaining) if remaining else 0.0
        axes = zip(here, there, block.control.tolist(), strict=False)
        moved = [min(1.0, max(-1.0, at + driven * push + helped * (to - at))) for at, to, push in axes]
        self.assisted = self.assisted or self.assist > 0
        self.travelled += math.dist(moved, here)
        self.position = np.array(moved)
        touching = math.dist(moved, there) <= self.target_radius + self.cursor_radius
        self.held = self.held + block.seconds if touching else 0.0
        if touching and self.held >= self.hold_seconds - 1e-9:
            self._end_trial(goal, hit=True)
        elif self.clock >= self.time_limit - 1e-9:
            self._end_trial(goal, hit=False)

    def _end_trial(self, goal: Array, hit: bool) -> None:
        efficiency = math.hypot(*self.position) / self.travelled if self.travelled else 1.0
        self.end_trial(
            trial=self.trial,
            target=goal,
            hit=hit,
            assisted=self.assisted,
            seconds=self.clock,
            path_efficiency=efficiency,
            first_block=self.started,
        )
        if not self.assisted:
            self.scored += 1
            self.hits += hit
            self.seconds_to_hits += self.clock * hit
            self.efficiencies += efficiency * hit
        self.goal, self.clock = None, 0.0

    @action
    def reset_results(self) -> None:
        """Count the results from here on."""
        self.scored = self.hits = 0
        self.seconds_to_hits = self.efficiencies = 0.0

    def results(self) -> dict[str, Any]:
        return {
            "trials": self.scored,
            "success_rate": self.hits / self.scored if self.scored else None,
            "time_to_target": self.seconds_to_hits / self.hits if self.hits else None,
            "path_efficiency": self.efficiencies / self.hits if self.hits else None,
        }

    def scene(self) -> list[scene.Shape]:
        if not self.active:
            return [scene.line([(-0.05, 0), (0.05, 0)], scene.GREY), scene.line([(0, -0.05), (0, 0.05)], scene.GREY)]
        if self.goal is None:
            return []
        target, cursor = ([0.0, *at] if self._dimensions == 1 else at for at in (self.goal, self.position))
        return [
            scene.circle(target, self.target_radius, scene.GREEN if self.held else scene.ORANGE),
            scene.circle(cursor, self.cursor_radius, scene.WHITE),
        ]
