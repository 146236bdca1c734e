"""The states of a session, of its ring and of a process, and the moves between a session's."""

from typing import Literal

SessionState = Literal["starting", "suspended", "running", "stopping", "stopped"]

SESSION_MOVES: dict[SessionState, tuple[SessionState, ...]] = {
    # Preflight has passed, or has not.
    "starting": ("suspended", "stopping"),
    # A run opens. A session is suspended anew if its ring was cut off, and turns out to have gone on.
    "suspended": ("running", "suspended", "stopping"),
    # The run closes, on request or after a fault.
    "running": ("suspended", "stopping"),
    # The last run's file is whole, and every process has ended.
    "stopping": ("stopped",),
    "stopped": (),
}

# Acquisition's own state. By the last three it asks the session to suspend or to stop.
RingState = Literal["idle", "running", "wants suspend", "ended", "failed"]

# Why the task stands still while the run goes on.
Pause = Literal["", "waiting", "resting", "no display", "no signal"]

# How an experimenter steers the protocol.
Move = Literal["next", "repeat", "wait for me", "do not wait"]

Health = Literal["starting", "good", "no signal", "silent", "down"]
