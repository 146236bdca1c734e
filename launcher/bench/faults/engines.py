"""The task and the companion of the sessions that suffer the faults. A session loads a copy of this file."""

import threading
from collections.abc import Callable

from craniux import Application, Block, Client, Output
from craniux.session.companions import Companion


class Counter(Application):
    """Sends the hand each block's number, and gives the decoder something to learn."""

    velocity = Output("A random label.")

    def process(self, block: Block) -> None:
        self.velocity = self.rng.normal(size=2)
        self.command("hand", f"go {block.index}")


class Bystander(Companion):
    """Does nothing but live."""

    def run(self, client: Client, ready: Callable[[], None], ended: threading.Event) -> None:
        ready()
        ended.wait()
