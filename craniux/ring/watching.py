"""Whether the subject can follow the task: a display must show it, and blocks must come as they are due."""

import time

from craniux.messages.states import Pause
from craniux.messages.to_engine import DisplayReport

# A display that is silent for this long is frozen or gone. One that gets no scene for as long says "Paused".
SILENCE_SECONDS = 1.0
NO_DISPLAY = (
    "The subject's display is closed, hidden or frozen, so the task is paused. Open it. "
    "To go on without it, resume the session while it is running."
)


class SubjectWatch:
    """A display is `expected` once one has shown the task. Without one, the cues come from elsewhere.

    If the session's `display` is required, one of any kind is `awaited` until it first calls.
    """

    def __init__(self, display: str) -> None:
        self._enabled = display != "optional"
        self.expected, self.awaited = False, display == "required"
        self._seen_at: dict[bytes, float] = {}
        self._block_at = time.monotonic()
        self._catching_up = False

    def hear(self, report: DisplayReport) -> None:
        now, self.awaited = time.monotonic(), self.awaited and not (report.seen or report.plays_stimuli)
        self._seen_at = {display: at for display, at in self._seen_at.items() if now - at < SILENCE_SECONDS}
        if report.seen:
            self._seen_at[report.display], self.expected = now, self._enabled
        else:
            self._seen_at.pop(report.display, None)

    @property
    def lacks_display(self) -> bool:
        silence = time.monotonic() - max(self._seen_at.values(), default=-1e9)
        return self.awaited or (self.expected and silence > SILENCE_SECONDS)

    def note_start(self) -> None:
        self._block_at, self._catching_up = time.monotonic(), False

    def hindrance(self, block_seconds: float, from_backlog: bool) -> Pause:
        """For each block: why the task must not run in it. Nobody sees the cues of the backlog after a stall."""
        if not self.expected:
            self._block_at = time.monotonic()
            return "no display" if self.awaited else ""
        before, self._block_at = self._block_at, time.monotonic()
        stalled = self._block_at - before > max(SILENCE_SECONDS, 3 * block_seconds)
        self._catching_up = stalled or (self._catching_up and from_backlog)
        return "no display" if self.lacks_display else "no signal" if self._catching_up else ""
