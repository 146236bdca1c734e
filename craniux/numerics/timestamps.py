"""Samples that carry a time each."""

import numpy as np

from craniux.engine.block import Array


def nearest_sample(times: Array, time: float, rate: float) -> int:
    """The sample whose time is nearest. Beyond the ends, the count goes on at `rate`."""
    if not times[0] <= time <= times[-1]:
        edge = 0 if time < times[0] else len(times) - 1
        return edge + round(float(time - times[edge]) * rate)
    before = max(0, int(np.searchsorted(times, time)) - 1)
    return before + int(np.argmin(np.abs(times[before : before + 2] - time)))


def rate_and_gaps(times: Array) -> tuple[float, list[int]]:
    """Samples a second, and the samples that follow a break. The rate is 0 if the times do not rise.

    Among even times one missing sample is a break. Among jittered ones, as of samples that came in packets, it
    takes a quarter of a second.
    """
    steps = np.diff(times)
    usual = float(np.median(steps))
    even = usual > 0 and np.mean(np.abs(steps - usual) < 0.34 * usual) > 0.95 and steps.min() > 0
    longest = 1.6 * usual if even else max(0.25, 10 * usual)
    kept = steps[steps <= longest]
    if steps.min() < -0.25 or kept.sum() <= 0 or np.mean(steps < 0) > 0.2:
        return 0.0, []
    return float(1 / kept.mean()), (np.flatnonzero(steps > longest) + 1).tolist()
