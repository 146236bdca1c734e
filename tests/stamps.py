"""Timestamps as senders with different habits give them."""

import numpy as np
from hypothesis import strategies as st

# A seed, a habit, a rate, the clock's drift, and dropouts as their places and their lengths in packets.
SENDERS = (
    st.integers(0, 10**6),
    st.sampled_from(["exact", "jitter", "chunks", "bursts"]),
    st.sampled_from([130, 250, 500]),
    st.floats(-2e-3, 2e-3),
    st.lists(st.tuples(st.integers(4, 9), st.sampled_from([1, 4, 7, 30])), max_size=3, unique_by=lambda each: each[0]),
)


def numbers_that_came(rate, dropouts):
    """Of the samples in 400 packets of a tenth of a second."""
    kept = np.ones(400, bool)
    for place, packets in dropouts:
        kept[38 * place : 38 * place + packets] = False
    return np.flatnonzero(np.repeat(kept, round(rate / 10)))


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
