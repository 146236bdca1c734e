"""What the hand and the signal are doing, in words. No device reports its position, only what it was told."""

from typing import Any

from craniux import Session
from craniux.engine import verdicts
from craniux.messages.status import SessionStatus
from craniux.session.viewing import ViewSubscriber

from .view import is_input_silent, is_output_unheard


class LiveView:
    def __init__(self) -> None:
        self._session: Session | None = None
        self._views: list[ViewSubscriber] = []
        self._values: dict[str, Any] = {}
        self.last_move = ""
        self._moves = 0

    def follow(self, session: Session | None, status: SessionStatus | None) -> None:
        if session is not self._session:
            self.close()
            self._session = session
            self._views = [ViewSubscriber(session, role) for role in ("processing", "application")] if session else []
        if not status:
            return
        for views in self._views:
            views.follow(status)
            for view in views.take():
                self._values |= view["values"]

    def describe(self, status: SessionStatus | None, has_output: bool, is_opening: bool) -> dict[str, Any]:
        is_running = bool(status and status["state"] == "running" and status["paused"] != "no signal")
        if not is_running:
            self._values = {}
        is_unheard = is_output_unheard(status)
        decoded = self._values.get("grasp", "stop") if has_output and not is_unheard else "stop"
        grasp = "open" if is_opening else decoded
        # Views may drop, and a move just before a stop would then be missed.
        results = status["results"] if status else {}
        moves, self._moves = self._moves, results.get("moves", self._moves)
        if self._moves > moves and not is_unheard:
            self.last_move = results["last_move"]
        self.last_move = self.last_move if grasp == "stop" else grasp
        held = f"still, last told to {self.last_move}" if self.last_move else "still"
        hand = "does not answer" if is_unheard else held if grasp == "stop" else f"told to {grasp}"
        belief = self._values.get("belief") if self._values.get("trained") else None
        return {
            "hand": hand if has_output or is_opening else "none chosen",
            "signal": _signal(status),
            "intent": None if belief is None else round(float(belief), 1),
        }

    def close(self) -> None:
        for views in self._views:
            views.close()
        self._session, self._views, self._values, self._moves = None, [], {}, 0


def _signal(status: SessionStatus | None) -> str:
    found = set(status["channels"].values() if status else ()) - {verdicts.NOT_JUDGED, verdicts.EXCLUDED}
    if is_input_silent(status):
        return "none"
    if found - {verdicts.GOOD, verdicts.UNKNOWN}:
        return "changed" if found <= {verdicts.GOOD, verdicts.WEAKER, verdicts.STRONGER} else "disturbed"
    return "good" if found == {verdicts.GOOD} else "not known"
