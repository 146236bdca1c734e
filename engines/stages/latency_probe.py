"""The first half of the latency test (Degenhart et al. 2011, section 3.3). The `echo` application is the second."""

import numpy as np

from craniux import Array, Block, Output, Param, Signal, Stage


class LatencyProbe(Stage):
    """Tells the application the sign of a sine wave, and times the device's answer on a channel that it is wired to.

    Both times are samples of the one amplifier, so the latency includes the amplifier and the device.
    """

    channel = Param("", "The channel with the sine wave; by default the first.")
    return_channel = Param("", "The channel that the device's output is wired to, if any.")
    threshold = Param(0.5, "The level on that channel between the device's two states.")

    positive = Output("Whether the wave's newest sample is above zero.", plot="")
    latency = Output("From each zero crossing to the device's answer.", unit="ms", send=False, plot="")

    def preflight(self, signal: Signal) -> Signal:
        signal.require_samples()
        self._wave = signal.pick([self.channel], "channel")[0] if self.channel else 0
        self._returns = signal.pick([self.return_channel], "return_channel") if self.return_channel else []
        self.seen = 0
        self.states: list[bool | None] = [None, None]
        # When the wave last went down, and up, with no answer yet.
        self.crossed_at: list[int | None] = [None, None]
        return signal

    def process(self, block: Block) -> Array:
        rows = block.signal
        edges = self._edges(0, rows[:, self._wave] > 0)
        if self._returns:
            edges += self._edges(1, rows[:, self._returns[0]] > self.threshold)
        latencies = []
        for sample, is_answer, rising in sorted(edges):
            crossed_at = self.crossed_at[rising]
            if is_answer and crossed_at is not None:
                latencies.append(1000 * (sample - crossed_at) / self.input_signal.rate)
            self.crossed_at[rising] = None if is_answer else sample
        if latencies:
            self.latency = latencies
        self.positive, self.seen = bool(self.states[0]), self.seen + len(rows)
        return rows

    def _edges(self, which: int, high: Array) -> list[tuple[int, int, bool]]:
        if not len(high):
            return []
        before, self.states[which] = self.states[which], bool(high[-1])
        changes = np.flatnonzero(np.diff(high, prepend=high[0] if before is None else before))
        return [(self.seen + int(row), which, bool(high[row])) for row in changes]
