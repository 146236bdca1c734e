"""Where a session stands, and why. `craniux.messages.states` lists the states and the moves between them."""

import threading
import time

from craniux.errors import CraniuxError
from craniux.messages.states import SESSION_MOVES, SessionState


class StoppedError(CraniuxError):
    """A stop cut short what the session was waiting for."""


class Lifecycle:
    """`cause` is why it is suspended. `failure` is why it ended early, and `faulted` says that no setting did that."""

    def __init__(self) -> None:
        self._state: SessionState = "starting"
        self.cause = self.failure = ""
        self.faulted = False
        # Any thread may set it.
        self.stop_wanted = threading.Event()
        # When the stop gives up waiting for the run files. Any thread may bring it forward.
        self.give_up_at = float("inf")

    @property
    def state(self) -> SessionState:
        return self._state

    def move_to(self, state: SessionState) -> None:
        if state not in SESSION_MOVES[self._state]:
            raise RuntimeError(f"A session that is {self._state} cannot become {state}.")
        self._state = state

    def end(self, failure: str, faulted: bool = False) -> None:
        """Ask for the stop. `failure` is empty if the session came to its proper end."""
        self.failure, self.faulted = failure, faulted
        self.stop_wanted.set()

    def give_up_within(self, seconds: float) -> None:
        self.give_up_at = min(self.give_up_at, time.monotonic() + seconds)

    def raise_if_stop_wanted(self) -> None:
        """Every wait calls it, so that none holds up a stop."""
        if self.stop_wanted.is_set() and (self._state != "stopping" or time.monotonic() > self.give_up_at):
            raise StoppedError("The session was stopped.")
