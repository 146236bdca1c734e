"""What the sources that learn their channels from the other side share."""

import time
from collections.abc import Callable
from typing import TypeVar

from craniux import CraniuxError, LiveSource, Param, Signal

T = TypeVar("T")


class DescribedSource(LiveSource):
    """A stream that describes itself. It must be there at preflight, and must stay as it was then."""

    block_seconds = Param(
        1 / 30, "Length of a block; best whole chunks of the sender.", unit="s", minimum=1e-4, maximum=60
    )
    wait_seconds = Param(5.0, "How long preflight waits for the source.", unit="s", minimum=0, maximum=120)

    _signal: Signal

    def wait_for(self, attempt: Callable[[], T]) -> T:
        """The result of the first attempt that raises no `CraniuxError`."""
        deadline = time.monotonic() + self.wait_seconds
        while True:
            try:
                return attempt()
            except CraniuxError:
                if time.monotonic() >= deadline:
                    raise
                time.sleep(0.1)

    def require_unchanged(self, now: Signal) -> None:
        before = self._signal
        if now.channels != before.channels:
            change = now.mismatch(before) or "its channels are spelt otherwise"
        elif now.rate != before.rate:
            change = f"its rate was {before.rate:g} Hz, and is {now.rate:g} Hz"
        elif now != before:
            change = "its scale or unit differs"
        else:
            return
        raise CraniuxError(f"It has changed: {change}. Restore it, or swap the source in again.")
