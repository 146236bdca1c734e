"""An empty block that goes round the ring just before a real one is due. No engine sees it, and nothing records it.

A core forgets a process while it sleeps for a block's length, and a hop on cold caches takes half as long again.
"""

import time

import numpy as np

from craniux import wire
from craniux.engine.block import Block
from craniux.ring.inbox import Inbox, NextRole

WARM_UP_INDEX = -1
# What is warmed any earlier cools again.
_LEAD_NS = 500_000


class WarmUp:
    """Acquisition's part. It sets `expected_ns` to when the next block is due, or to 0 for no warm-up."""

    def __init__(self, inbox: Inbox) -> None:
        self._inbox, self.expected_ns = inbox, 0.0
        self._pack = wire.PartsEncoder().encode

    def send_if_due(self, next_role: NextRole, longest_ms: int) -> int:
        """Returns how many milliseconds may pass before it is due."""
        ahead_ns = self.expected_ns - time.perf_counter_ns()
        # A wait in whole milliseconds may overrun by one.
        if ahead_ns > _LEAD_NS + 2_000_000:
            return min(longest_ms, int(ahead_ns - _LEAD_NS) // 1_000_000 - 1)
        if ahead_ns > _LEAD_NS and self._inbox.has_news_within((ahead_ns - _LEAD_NS) / 1e9):
            return 0
        if ahead_ns > 0:
            # With the arithmetic that acquisition does on samples.
            rows = np.zeros((1, 2), np.float32).astype(np.float64, order="C")
            block = Block(rows, WARM_UP_INDEX, values={"control": rows[-1] * np.vdot(rows, rows)}, feedback=b"")
            next_role.send(*self._pack(block.to_wire()))
        self.expected_ns = 0.0
        return longest_ms


def passed_on(block: Block) -> bytes:
    """A later role's part, with the kind of arithmetic that decoders and tasks do."""
    control = block.signal[-1].ravel().dot(block.control) * block.control + 0.0
    block.values = {"control": np.array(control.tolist())}
    return wire.pack(block.to_wire())
