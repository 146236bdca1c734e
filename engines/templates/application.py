"""A task to start from."""

import numpy as np

from craniux import Application, Block, Output, Param, Signal, scene


class Template(Application):
    """A cursor that the control signal moves."""

    speed = Param(0.5, "Speed at a control signal of 1.", unit="half screens/s", minimum=0, live=True)
    position = Output("Where the cursor is.", unit="half screens", axes=["dimension"])

    def preflight(self, signal: Signal) -> None:
        self.position = np.zeros(2)

    def process(self, block: Block) -> None:
        velocity = self.speed * np.append(block.control, 0.0)[:2]
        self.position = np.clip(self.position + velocity * block.seconds, -1, 1)

    def scene(self) -> list[scene.Shape]:
        return [scene.circle(self.position, 0.05)]
