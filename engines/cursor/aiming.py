"""The simulated subject of the cursor tasks."""

from collections import deque

import numpy as np

from craniux import Array, Block, Output, Param
from craniux.numerics.directions import spread_directions, unit_vector

from ..sources.faults import SimulatedSubject

_TOUR_SECONDS = 2.0


class AimingSource(SimulatedSubject):
    """A simulator whose channels are tuned to where its subject aims: from cursor to target, or at the mouse."""

    dimensions = Param(2, "Dimensions over which the preferred directions are spread.", minimum=1, maximum=3)
    reaction_seconds = Param(0.2, "How long the subject takes to follow what it sees.", unit="s", minimum=0, maximum=10)
    follow = Param(
        "target",
        "What the subject aims at. On a `tour` it rests and aims along each axis in turn, two seconds at a time.",
        choices=["target", "mouse", "tour"],
        live=True,
    )
    intent = Output("The direction in which the subject aims; zero at rest.", axes=["dimension"], send=False)

    def prepare_subject(self, tuned: int, block_seconds: float) -> None:
        self.preferred = spread_directions(tuned, self.dimensions)
        self.mouse = np.zeros(2)
        delay = round(self.reaction_seconds / block_seconds)
        self.seen = deque([np.zeros(self.dimensions)] * (delay + 1), maxlen=delay + 1)

    def alignment(self, block: Block) -> Array:
        """For each preferred direction, the cosine of its angle to the aim; zero at rest. Call it once a block."""
        for name, value in block.inputs:
            if name == "mouse" and np.shape(value) == (2,) and np.isfinite(value).all():
                self.mouse = np.array(value, float)
        feedback, wanted = block.feedback, np.zeros(0)
        if self.follow == "mouse":
            # A mouse near the centre is rest.
            wanted = self.mouse * (np.linalg.norm(self.mouse) > 0.05)
        elif self.follow == "tour":
            leg, aiming = divmod(int(block.time / _TOUR_SECONDS), 2)
            wanted = np.eye(self.dimensions)[leg // 2 % self.dimensions] * aiming * (-1) ** leg
        elif "target" in feedback and "position" in feedback:
            wanted = np.ravel(np.subtract(feedback["target"], feedback["position"]))
        self.seen.append(unit_vector(np.concatenate([wanted, np.zeros(3)])[: self.dimensions]))
        self.intent = self.seen[0]
        return np.asarray(self.preferred @ self.intent)
