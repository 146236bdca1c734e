"""Timestamps as senders with different habits give them."""

import numpy as np

HABITS = ["exact", "jitter", "chunks", "bursts"]


def stamps_of(rng, habit, times, rate):
    """As a sender of this habit stamps samples that were taken at these times."""
    if habit == "exact":
        return times
    if habit == "jitter":
        return times + rng.normal(0, 0.002, len(times))
    size = round(rate / 10)
    packets = times.reshape(-1, size)
    sent = packets[:, -1] + rng.exponential(0.0005, len(packets))
    # A stall of 0.8 s, after which the sender catches up and has lost nothing.
    first = len(sent) // 7
    sent[first : first + 8] = sent[first + 8] - 1e-4 * np.arange(8, 0, -1)
    # liblsl counts back from the stamp of a chunk. Other senders stamp each sample as they push it.
    back = np.arange(size)[::-1] * (1 / rate if habit == "chunks" else 1e-6)
    return (sent[:, None] - back).ravel()
