"""Makes the phones the session's display: prompts go out, and the moment that each was shown comes back."""

import queue
import threading
import time
from collections.abc import Callable
from contextlib import closing, suppress

from craniux import CraniuxError, Session
from craniux.session.viewing import DisplayLink

from .phones import Message

_BUSY_SECONDS, _IDLE_SECONDS = 0.004, 0.1


class PromptRelay(threading.Thread):
    """It lasts as long as one session. Set `busy` while prompts are due, so that it looks often."""

    def __init__(self, session: Session, broadcast: Callable[[Message], None]) -> None:
        super().__init__(name="prompts", daemon=True)
        self._session, self._broadcast = session, broadcast
        self.busy = False
        self.reports: queue.SimpleQueue[Message] = queue.SimpleQueue()
        self._closing = threading.Event()
        # The schedule that is out, and when it was sent.
        self._pending: tuple[int, int] | None = None
        self.start()

    def run(self) -> None:
        with closing(DisplayLink(self._session)) as link:
            while not self._closing.is_set():
                link.follow(self._session.status())
                with suppress(queue.Empty):
                    self._report(link, self.reports.get(timeout=_BUSY_SECONDS if self.busy else _IDLE_SECONDS))
                for change in link.exchange():
                    if stimuli := change.get("stimuli"):
                        self._pending = (change["schedule"], time.perf_counter_ns())
                        prompt = {"number": change["schedule"], "text": stimuli[0]["label"]}
                        self._broadcast({"type": "prompt", **prompt, "seconds": stimuli[0]["duration"]})
                    else:
                        self._broadcast({"type": "prompt", "number": 0, "text": "", "seconds": 0})

    def _report(self, link: DisplayLink, report: Message) -> None:
        """The phone's clock is unknown, so the two ways of the link count as equally long."""
        if self._pending and report.get("number") == self._pending[0]:
            (schedule, sent_ns), self._pending = self._pending, None
            round_trip = max(0, report["received_ns"] - sent_ns)
            shown_ns = report["received_ns"] - round(max(0, round_trip - report["held_ms"] * 1e6) / 2)
            link.onset(schedule, 0, shown_ns, shown_ns=shown_ns, link_ms=(shown_ns - sent_ns) / 1e6)

    def shown(self, report: Message) -> None:
        if not (isinstance(held := report.get("held_ms"), int | float) and 0 <= held < 1e6):
            raise CraniuxError("`held_ms` must be the milliseconds from the prompt's arrival to its frame.")
        self.reports.put(report)

    def close(self) -> None:
        self._closing.set()
        self.join()
