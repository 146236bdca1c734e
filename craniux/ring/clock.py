"""Relates wall-clock time on the acquisition host to samples, and other hosts' clocks to that one."""

import time
from collections import deque
from collections.abc import Callable


class SampleClock:
    """Learns when sample 0 was taken from the arrival of blocks.

    A block can only arrive late, so the earliest estimate of the last few seconds is the best. Forgetting older
    ones follows an amplifier whose true rate is not its nominal one.
    """

    def __init__(self, rate: float) -> None:
        self._rate = rate
        self._origins: deque[float] = deque(maxlen=16)
        self._bucket_ends = 0

    def observe(self, end_sample: int, arrived_ns: int) -> None:
        origin = arrived_ns - end_sample / self._rate * 1e9
        if arrived_ns >= self._bucket_ends:
            self._bucket_ends = arrived_ns + 250_000_000
            self._origins.append(origin)
        elif origin < self._origins[-1]:
            self._origins[-1] = origin

    def sample_at(self, time_ns: int, otherwise: int) -> int:
        return round((time_ns - min(self._origins)) / 1e9 * self._rate) if self._origins else otherwise


def measure_offset(remote_ns: Callable[[], int], tries: int = 8) -> tuple[int, int]:
    """A remote clock minus ours, and the most that it can be wrong, in ns: from the quickest of a few round trips."""
    estimates = []
    for _ in range(tries):
        sent = time.perf_counter_ns()
        remote = remote_ns()
        received = time.perf_counter_ns()
        estimates.append(((received - sent) // 2, remote - (sent + received) // 2))
    uncertainty, offset = min(estimates)
    return offset, uncertainty
