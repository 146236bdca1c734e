"""Where blocks begin and end: numbering, the protocol, reading the source, and stimulus onsets.

It knows no socket and no clock, so the ring and the one-process runners share it.
"""

from collections.abc import Iterator

import numpy as np
from msgspec import UNSET

from craniux.electrodes.judge import ElectrodeJudge
from craniux.electrodes.telling import VerdictLog, describe
from craniux.engine.block import Array, Block
from craniux.engine.chain import Chain
from craniux.engine.feed import Delivery, Feed
from craniux.engine.verdicts import PAUSED, Report
from craniux.errors import CraniuxError
from craniux.messages.blocks import BlockAnswer
from craniux.messages.inputs import MarkerRow, SourceFacts
from craniux.messages.records import ONGOING_STEP, RawRecord
from craniux.messages.states import Pause
from craniux.ring.further_feeds import FurtherFeeds
from craniux.ring.protocol import Protocol
from craniux.ring.stimuli import PendingStimuli

_PAUSE_EVENTS = {
    "waiting": "The task waits for the experimenter.",
    "resting": "The task is paused while a baseline is measured.",
    "no display": "The task is paused, since no display shows it.",
    "no signal": "The task was paused, since no blocks came.",
    "": "The task goes on.",
}
_NOTICES = {"waiting": "Please wait.", "no display": "Paused", "no signal": "Paused"}
_REST = "Rest: keep still, with your eyes open."


class BlockProducer:
    """`seconds` ends the session after that much signal."""

    judge: ElectrodeJudge

    def __init__(self, protocol: Protocol, virtual_display: bool, seconds: float | None = None) -> None:
        self.protocol = protocol
        self.stimuli = PendingStimuli(virtual_display)
        self.seconds = seconds
        self.run = 1
        self.next_index = self.next_sample = self.lost_samples = 0
        self.elapsed = 0.0
        self.paused: Pause = ""
        self.feedback = b""
        self.arrived_ns = 0
        self.further: FurtherFeeds | None = None
        self._blocks_in_run, self._step_began_in = 0, -1
        self._pending_gap, self._gap_is_estimated, self._gap_within = 0, False, 0
        self._breaks: list[MarkerRow] = []
        self._verdict_log, self._logged = VerdictLog(), Report()

    def attach(self, chain: Chain, feed: Feed | None = None) -> None:
        """Take blocks from this chain's source from now on."""
        self.chain, self.feed, self.signal = chain, feed, chain.source_signal
        self._block_size, self._source = self.signal.block_size, chain.slots[""]
        self._sent_outputs = {name for name, output in chain.engine.declared_outputs.items() if output.send}
        if chain.slots[""].further and not self.further:
            self.further = FurtherFeeds(chain.slots[""], feed, self.signal.rate)
        if not hasattr(self, "judge") or self.judge.source is not chain.engine:
            self.judge, self._compared_with = ElectrodeJudge(chain.engine, self.signal), 0

    def keep(self, keeping: bool, away_since_ns: int | None = None) -> None:
        """Start or stop the buffers of all live sources."""
        if self.feed:
            self.feed.keep(keeping, away_since_ns)
        if self.further:
            self.further.keep(keeping)

    def close_further(self) -> None:
        if self.further:
            self.further.close()
        self.further = None

    def start_run(self, run: int) -> None:
        self.run, self._blocks_in_run = run, 0
        if hasattr(self, "judge"):
            self.judge.note_break()

    @property
    def next_block_size(self) -> int:
        """The samples that the next block needs: fewer, or none, at the end of the time allowed."""
        if self.seconds is None:
            return self._block_size
        return min(self._block_size, round((self.seconds - self.elapsed) * self.signal.rate))

    def prepare(self) -> bool:
        """Let the protocol move on. False if it, or the time allowed, has ended."""
        if self.next_block_size < 1:
            return False
        if self.protocol.step_done and (name := self.protocol.advance(self.elapsed)) is not None:
            self.chain.events.append(["step", "protocol", name])
            self._step_began_in = self.next_index
            if self.protocol.wants_new_run and self._blocks_in_run:
                self.start_run(self.run + 1)
        return not self.protocol.ended

    def read(self) -> Block | None:
        """The next block with its raw samples; None at the end of the source."""
        source, rate = self.chain.engine, self.signal.rate
        block = Block(
            index=self.next_index,
            sample=self.next_sample,
            samples=self.next_block_size,
            rate=rate,
            feedback=self.feedback,
        )
        block.envelope.run = self.run
        if self.protocol.orders:
            block.envelope.orders = self.protocol.orders
            self.chain.obey(self.protocol.orders)
        block.inputs = self.chain.messages
        self.stimuli.deliver(block)
        delivery = self.feed.take(block.sample, block.samples) if self.feed else None
        raw = self._take(delivery, block) if delivery else source.read(block)
        if raw is None or not len(raw):
            return None
        if not isinstance(raw, np.ndarray) or raw.shape[1:] != self.signal.shape or raw.dtype.kind not in "iuf":
            raise CraniuxError(
                f"The source gave {getattr(raw, 'shape', type(raw).__name__)}, but its preflight described "
                f"an array of numbers, samples x {self.signal.size} channels."
            )
        # Whatever the source decoded, processing gets the bytes that came, with no second packing.
        block.signal, block.samples = raw, len(raw)
        block.feedback = self.feedback
        if self._pending_gap:
            block.invalid = "gap"
        if block.invalid == "gap":
            # A played file's breaks are for the record. No engine is to take one for a cue.
            self._breaks = [each.to_wire() for each in block.markers if each.kind == "gap"]
            block.markers = [each for each in block.markers if each.kind != "gap"]
        if self.further:
            self.further.add_to(block, delivery)
        return block

    def _take(self, delivery: Delivery, block: Block) -> Array:
        self.arrived_ns = delivery.arrived_ns
        self._pending_gap, self._gap_is_estimated = int(delivery.lost), delivery.estimated
        self._gap_within = delivery.within
        block.markers += delivery.markers
        for name, rows in delivery.streams.items():
            at = delivery.stream_samples.get(name)
            self.chain.engine.set_output(name, rows, None if at is None else (block.sample + at) / block.rate)
            if name in vars(self.chain.engine):
                vars(self.chain.engine)[name] = rows
        block.signal, block.samples = delivery.samples, len(delivery.samples)
        self.chain.engine.process(block)
        return delivery.samples

    def commit(self, block: Block, hindrance: Pause = "") -> RawRecord:
        """Count the block as taken, and return the record of its raw samples. A `hindrance` pauses the task."""
        cause: Pause = "resting" if self.protocol.resting else "waiting" if self.protocol.waiting else hindrance
        if cause or self.paused:
            self._pause(block, cause)
        self.next_index, self.next_sample = block.index + 1, block.sample + block.samples
        self.elapsed += block.samples / block.rate
        if not self._blocks_in_run and block.index != self._step_began_in:
            self._name_ongoing_step()
        self._blocks_in_run += 1
        self._judge_electrodes(block)
        record = RawRecord(block=block.index, sample=block.sample, raw=block.signal)
        if self._pending_gap:
            record.lost, record.estimated, record.within = self._pending_gap, self._gap_is_estimated, self._gap_within
            self.lost_samples += self._pending_gap
            self._pending_gap = 0
        produced, sent = self._source.side.produced, {}
        if not self._sent_outputs.isdisjoint(produced):
            sent = {name: value for name, value in produced.items() if name in self._sent_outputs}
        if block.markers or block.invalid or block.verdicts or block.bad_channels or sent or self.paused:
            record.markers = [marker.to_wire() for marker in block.markers]
            self.chain.inputs.append(
                SourceFacts(
                    record.markers,
                    block.invalid,
                    block.bad_channels,
                    sent,
                    block.verdicts,
                    block.envelope.dropped,
                    self.paused,
                )
            )
        if self._breaks:
            record.markers, self._breaks = [*record.markers, *self._breaks], []
        return record

    def _name_ongoing_step(self) -> None:
        protocol = self.protocol
        if 0 <= protocol.position < len(protocol.steps):
            self.chain.events.append([ONGOING_STEP, "protocol", protocol.steps[protocol.position].name])

    def _pause(self, block: Block, cause: Pause) -> None:
        if cause != self.paused:
            self.chain.events.append(["pause", "protocol", _PAUSE_EVENTS[cause]])
        if cause and not self.paused:
            self.stimuli.interrupt(block.sample, block.rate)
            self.stimuli.deliver(block)
        self.paused = block.envelope.paused = cause
        self.protocol.began += block.seconds * bool(cause)
        if cause == "resting":
            # The decoder is to learn from it. It is the application that makes it invalid.
            block.envelope.notice = _REST
        elif cause:
            block.invalid = block.invalid if block.invalid == "gap" else PAUSED
            block.envelope.notice = self.protocol.instructions or _NOTICES[cause]

    def take_unread(self, samples: int) -> Iterator[RawRecord]:
        """At the end of a run: the records of whole blocks from the feed, which no engine will see."""
        while self.feed and 0 < (size := self.next_block_size) <= min(samples, self.feed.waiting):
            taken = self.feed.take(self.next_sample, size)
            record = RawRecord(block=self.next_index, sample=self.next_sample, raw=taken.samples)
            record.arrived_ns, record.lost, record.estimated = taken.arrived_ns, int(taken.lost), taken.estimated
            record.markers, record.within = [marker.to_wire() for marker in taken.markers], taken.within
            count = len(taken.samples)
            self.next_index, self.next_sample, samples = self.next_index + 1, self.next_sample + count, samples - count
            self.elapsed += count / self.signal.rate
            self.lost_samples += record.lost
            yield record

    def _judge_electrodes(self, block: Block) -> None:
        judge, envelope = self.judge, block.envelope
        if block.bad_channels and self.chain.engine.rename_channels:
            names = dict(zip(self.chain.slots[""].source_channels, self.signal.channels, strict=True))
            block.bad_channels = [names.get(name, name) for name in block.bad_channels]
        judge.judge(block)
        if judge.caveat:
            self.chain.events.append(["warning", "acquisition", judge.caveat])
            judge.caveat = ""
        report = judge.report
        if report.verdicts:
            # The source may know of bad channels itself.
            block.bad_channels = list(dict.fromkeys([*block.bad_channels, *report.bad]))
            block.verdicts, envelope.dropped = dict(report.verdicts), report.dropped
        if report is not self._logged or self._verdict_log.waiting:
            self._logged = report
            self.chain.events += self._verdict_log.events(report.verdicts, self.elapsed, self._renewal)
        envelope.compared_with, envelope.levels = self._compared_with, judge.take_reading()

    @property
    def _renewal(self) -> str:
        return self.judge.trained.renewal if self.judge.trained else ""

    def electrode_alarms(self, judge: ElectrodeJudge) -> list[str]:
        return describe(judge.report.verdicts, self._renewal)

    def accept(self, answer: BlockAnswer) -> None:
        """Take the application's answer to the last block."""
        self.feedback, envelope = answer.feedback, answer.envelope
        if envelope.schedules:
            self.stimuli.schedule(envelope.schedules, self.next_sample, self.signal.rate)
        self.protocol.observe(self.elapsed, answer.feedback, envelope)
        if (trained := envelope.trained_levels) is not UNSET:
            self.judge.compare_with(trained)
            self._compared_with = trained.checksum if trained else 0
