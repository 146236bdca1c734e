"""Tells by the clock alone what a source without a counter has lost in a silence."""

from collections import deque
from dataclasses import dataclass
from typing import Generic, TypeVar

from craniux.system import system

T = TypeVar("T")

# Shorter losses cannot be told from the jitter of a busy host.
LEAST_OUTAGE_SECONDS = 0.1
_STEADY_SECONDS = 0.1
_JITTER_SECONDS = 0.005
_MEMORY_SECONDS = 1.0
_GIVE_UP_SECONDS = 1.0


outage_clock = system.clock_through_sleep


@dataclass(slots=True, eq=False)
class Arrival(Generic[T]):
    """`lag` is its time minus the signal's length up to its end. A verdict gives `lost` before it, and its `age`.

    If a backlog came first, the loss may lie anywhere `within` that many samples before it.
    """

    packet: T
    samples: int
    time: float
    lag: float
    lost: int = 0
    within: int = 0
    age: float | None = None


class OutageWatch(Generic[T]):
    """After a silence, packets are held until it is known how much of it was only a delay.

    A backlog comes faster than real time, so its lag falls. The lag that is left once it has stopped falling is lost.
    """

    def __init__(self, rate: float) -> None:
        self._rate = rate
        self._signal_seconds = 0.0
        self._last_time: float | None = None
        # Times and lags, rising in both, so that the first is the least lag of the last second.
        self._least: deque[tuple[float, float]] = deque()
        self._held: list[Arrival[T]] = []
        # Of the held packets that ended a burst, the last that had caught up some more.
        self._best: Arrival[T] | None = None
        self.held_samples = 0

    def add(self, packet: T, samples: int, lost: int, now: float) -> list[Arrival[T]]:
        """Returns the packets that may go on, in order. `lost` is what is known to be missing before this one."""
        seconds = samples / self._rate
        pause = 0.0 if self._last_time is None else now - self._last_time
        released = self.settle() if self._held and pause > seconds / 2 and self._is_steady(now) else []
        self._signal_seconds += seconds + lost / self._rate
        self._last_time = now
        arrival = Arrival(packet, samples, now, now - self._signal_seconds)
        if self._held or (pause > LEAST_OUTAGE_SECONDS and self._is_late(arrival)):
            self._held.append(arrival)
            self.held_samples += samples
            return released if self._is_late(arrival) else released + self.settle()
        self._remember(now, arrival.lag)
        return [*released, arrival]

    def _is_late(self, arrival: Arrival[T]) -> bool:
        return arrival.lag - self._least[0][1] > max(LEAST_OUTAGE_SECONDS, 0.75 * arrival.samples / self._rate)

    def _is_steady(self, now: float) -> bool:
        last = self._held[-1]
        if not self._best or last.lag < self._best.lag - _JITTER_SECONDS:
            self._best = last
        return last.time - self._best.time >= _STEADY_SECONDS or self.is_overdue(now)

    def _remember(self, now: float, lag: float) -> None:
        while self._least and self._least[-1][1] >= lag:
            self._least.pop()
        self._least.append((now, lag))
        while self._least[0][0] < now - _MEMORY_SECONDS:
            self._least.popleft()

    def is_overdue(self, now: float) -> bool:
        """Whether the source has fallen silent again, so that nothing more will be learnt."""
        return bool(self._held) and now > self._held[-1].time + _GIVE_UP_SECONDS

    def settle(self) -> list[Arrival[T]]:
        """Judge the held packets by what is known now, and release them."""
        held, self._held, self._best, self.held_samples = self._held, [], None, 0
        if not held:
            return []
        level = self._least[0][1]
        least = min(held, key=lambda each: each.lag)
        # An overflowing buffer keeps the oldest packets, so the loss lies before the first that was on time.
        first = next(each for each in held if each.lag < least.lag + _JITTER_SECONDS)
        if self._is_late(least):
            if not _caught_up_with_any(held, first):
                first = held[0]
            first.lost = round((least.lag - level) * self._rate)
            first.within = sum(each.samples for each in held[: held.index(first)])
        for each in held:
            level += each.lost / self._rate
            each.age = max(0.0, each.lag - level)
        self._signal_seconds += first.lost / self._rate
        self._remember(least.time, least.lag - first.lost / self._rate)
        return self._hold_after_second_silence(held, held.index(least), first.lost / self._rate)

    def _hold_after_second_silence(self, held: list[Arrival[T]], start: int, lost_seconds: float) -> list[Arrival[T]]:
        """Returns the packets before it. Those after it are judged by themselves."""
        for place in range(start + 1, len(held)):
            if held[place].lag - held[place - 1].lag > LEAST_OUTAGE_SECONDS:
                self._held = held[place:]
                for each in self._held:
                    each.lag -= lost_seconds
                    self.held_samples += each.samples
                return held[:place]
        return held


def _caught_up_with_any(held: list[Arrival[T]], first: Arrival[T]) -> bool:
    """Whether a backlog came before it, and not only a packet or two that were a little late."""
    return held[0].lag - first.lag > LEAST_OUTAGE_SECONDS / 2
