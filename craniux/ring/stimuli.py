"""Holds an application's stimulus schedules until a display has shown them, and turns onsets into markers."""

from collections.abc import Callable
from typing import Any

from craniux.engine.block import Block, Marker
from craniux.messages.blocks import ScheduleChange
from craniux.messages.to_engine import DisplayNews, DisplayReport

DISPLAY_SILENCE_SECONDS = 2.0


class PendingStimuli:
    """With `virtual`, and until a real display calls, stimuli count as shown at their exact sample."""

    def __init__(self, virtual: bool) -> None:
        self._virtual = virtual
        # Stimuli without an onset yet, by (schedule, item), with the sample at which each is due.
        self._waiting: dict[tuple[int, int], tuple[int, dict[str, Any]]] = {}
        # Those of the last cancellation. One may have been on the screen already, with its onset on the way.
        self._cancelled: dict[tuple[int, int], tuple[int, dict[str, Any]]] = {}
        self._free_at = 0
        self._changes: list[tuple[int, ScheduleChange]] = []
        self._change_count = 0
        self._arrived: list[Marker] = []

    def schedule(self, changes: list[ScheduleChange], next_sample: int, rate: float) -> None:
        for change in changes:
            if change.get("cancel"):
                self._cancelled, self._waiting, self._free_at = self._waiting or self._cancelled, {}, 0
            self._forget_finished()
            self._change_count += 1
            self._changes.append((self._change_count, change))
            if change.get("cancel"):
                continue
            origin = self._free_at = max(self._free_at, next_sample)
            for item, stimulus in enumerate(change["stimuli"]):
                self._waiting[change["schedule"], item] = (origin + round(stimulus["start"] * rate), stimulus)
                self._free_at = max(self._free_at, origin + round((stimulus["start"] + stimulus["duration"]) * rate))

    def _forget_finished(self) -> None:
        """A display that comes back after a silence must not play what has been given up. It does need a cancel."""
        wanted = {schedule for schedule, _ in self._waiting}
        cancels = [each for each in self._changes if each[1].get("cancel")]
        schedules = [each for each in self._changes if each[1].get("schedule") in wanted]
        self._changes = cancels[-1:] + schedules

    def interrupt(self, next_sample: int, rate: float) -> None:
        """At a suspend: the display stops, and what it has not shown is reported as missed."""
        self._arrived += [self._marker(key, next_sample, "missed", rate) for key in list(self._waiting)]
        self.schedule([{"cancel": True}], next_sample, rate)

    def serve_display(self, report: DisplayReport, sample_at: Callable[[int], int], rate: float) -> DisplayNews:
        """Take a display's onsets, and give it the changes after the last that it has. Repeats do no harm."""
        self._virtual = False
        for onset in report.onsets:
            key = (onset.schedule, onset.item)
            if key in self._waiting or (key in self._cancelled and not onset.missed):
                kind = "missed" if onset.missed else "stimulus"
                marker = self._marker(key, sample_at(onset.time_ns), kind, rate)
                marker.data = {**onset.data, **marker.data}
                self._arrived.append(marker)
        after = report.after
        if after is not None and after < self._change_count:
            self._forget_finished()
        # A display that has just opened starts with the next schedule; one half shown would be late throughout.
        changes = [] if after is None else [change for number, change in self._changes if number > after]
        return DisplayNews(changes, self._change_count)

    def deliver(self, block: Block) -> None:
        if self._waiting:
            end = block.sample + block.samples
            overdue = end - round(DISPLAY_SILENCE_SECONDS * block.rate)
            for key, (due, _) in list(self._waiting.items()):
                if due < (end if self._virtual else overdue):
                    self._arrived.append(self._marker(key, due, "stimulus" if self._virtual else "missed", block.rate))
        if self._arrived:
            block.markers += self._arrived
            self._arrived = []

    def _marker(self, key: tuple[int, int], sample: int, kind: str, rate: float) -> Marker:
        _, stimulus = (self._waiting if key in self._waiting else self._cancelled).pop(key)
        data = {**stimulus["data"], "schedule": key[0], "item": key[1]}
        return Marker(sample, stimulus["label"], kind, round(stimulus["duration"] * rate), data)
