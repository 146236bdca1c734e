"""What acquisition says of its source, to windows and in the status, whether or not a run is open."""

from collections.abc import Callable
from typing import Any

import numpy as np

from craniux.electrodes.judge import ElectrodeJudge
from craniux.engine.block import Array
from craniux.engine.feed import RATE_ADVICE
from craniux.engine.verdicts import FLAT
from craniux.messages.status import RingStatus
from craniux.messages.views import Electrodes
from craniux.ring.preview import Preview
from craniux.ring.producer import BlockProducer
from craniux.ring.views import ViewPublisher


def electrode_view(judge: ElectrodeJudge, verdicts: dict[str, str], kilohms: Array | None = None) -> Electrodes:
    rms, mains = judge.levels()
    kilohms = np.full(len(rms), np.nan) if kilohms is None else kilohms
    return Electrodes(
        kind=judge.kind, verdicts=[verdicts[name] for name in judge.channels], rms=rms, mains=mains, kilohms=kilohms
    )


class SignalMonitor:
    """In a run the verdicts are those that the blocks carry. Otherwise they are the preview's."""

    def __init__(self, producer: BlockProducer, views: ViewPublisher, is_running: Callable[[], bool]) -> None:
        self._producer, self._views, self._is_running = producer, views, is_running
        self._preview: Preview | None = None
        # False from a restart until the next resume, since the source may be what crashed.
        self.may_copy_source = True
        self._notes_shown = 0
        views.maker.read_electrodes = self._read_electrodes

    def show_preview(self) -> None:
        producer = self._producer
        if not self._preview:
            self._preview = Preview(producer.chain, producer.feed, producer.judge.trained, self.may_copy_source)
        if block := self._preview.take():
            self._views.publish_preview(block)

    def end_preview(self) -> None:
        if self._preview:
            self._preview.close()
            self._views.maker.drop_rows()
        self._preview = None

    def show_event(self, sample: int, event: list[Any]) -> None:
        """A note whose text is amended is on the traces already."""
        kind, _, text, *data = event
        number = data[0]["number"] if kind == "note" and data else 0
        if not 0 < number <= self._notes_shown:
            self._views.maker.add_marker(sample, text)
        self._notes_shown = max(number, self._notes_shown)

    @property
    def _problem(self) -> str:
        return self._producer.feed.problem if self._producer.feed else ""

    def _judge_and_verdicts(self) -> tuple[ElectrodeJudge, dict[str, str]]:
        if self._preview and self._preview.is_flowing:
            return self._preview.judge, self._preview.judge.status()
        return self._producer.judge, self._producer.judge.status(judging=self._is_running() and not self._problem)

    def _read_electrodes(self) -> Electrodes:
        feed = self._producer.feed
        return electrode_view(*self._judge_and_verdicts(), feed.kilohms if feed else None)

    def report(self, ring: RingStatus) -> list[str]:
        """Fill in the source and its channels, and return their alarms."""
        producer, feed = self._producer, self._producer.feed
        judge, ring.channels = self._judge_and_verdicts()
        ring.source_is_silent = bool(self._problem)
        ring.source = {
            "rate": producer.signal.rate,
            "effective_rate": feed.effective_rate if feed else None,
            "flat_channels": [name for name, cause in judge.report.verdicts.items() if cause == FLAT],
            "electrode_kind": judge.kind,
            "live": feed is not None,
            "rate_problem": feed.rate_problem if feed else "",
        }
        # In a run the next block takes the source's warnings to the log.
        events = [] if self._is_running() else producer.chain.activity.events[-3:]
        warnings = [text for kind, text in events if kind == "warning"]
        wrong_rate = ring.source["rate_problem"]
        warnings = [text for text in warnings if not text.endswith(RATE_ADVICE)]
        others = [*(feed.alarms if feed else ()), *(producer.further.alarms if producer.further else ()), *warnings]
        return list(
            dict.fromkeys([*producer.electrode_alarms(judge), *filter(None, [self._problem, wrong_rate]), *others])
        )
