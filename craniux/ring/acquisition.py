"""The acquisition process: it paces the ring, and has one block in it at a time."""

import time
from collections import deque
from dataclasses import dataclass
from typing import Any

from craniux import wire
from craniux.engine.block import Array, Block
from craniux.engine.chain import Chain
from craniux.engine.feed import Feed
from craniux.engine.live_source import LiveSource
from craniux.errors import CraniuxError
from craniux.messages import to_engine
from craniux.messages.blocks import BlockAnswer, BlockSkipped, RingMessage
from craniux.messages.parts import Senders
from craniux.messages.records import BlockRecord, RawRecord
from craniux.messages.snapshots import FirstFeedback
from craniux.messages.states import RingState
from craniux.messages.status import EngineStatus, RingStatus
from craniux.messages.to_parent import Saved, SpareWanted
from craniux.messages.to_recorder import Position
from craniux.ring.checkpoints import Checkpoint, RingCheckpoint
from craniux.ring.clock import SampleClock
from craniux.ring.display_records import DisplayRecords
from craniux.ring.engine_process import EngineProcess
from craniux.ring.producer import BlockProducer
from craniux.ring.protocol import Protocol
from craniux.ring.signal_monitor import SignalMonitor
from craniux.ring.warm_up import WarmUp
from craniux.ring.watching import NO_DISPLAY, SubjectWatch
from craniux.signals import Signal
from craniux.transport.child import Parent

_IDLE_MS = 100
_RESEND_NS = 300_000_000
# The raw samples of this long fit in the buffer for the recorder, whatever its configured size.
_BUFFERED_SECONDS = 5.0
_PREVIEW_MS = 15
_USUAL_LAP_NS = 2_000_000
# Catching up after a restart takes less.
_BEHIND_NS = 5_000_000_000
_BEHIND = (
    "The ring does not keep up, so no device is driven. Close windows and other programs, use larger blocks, or look "
    "for a slow engine in the timing of `craniux report`."
)


def _epoch_ns() -> int:
    return time.time_ns() - time.perf_counter_ns()


@dataclass(slots=True)
class _BlockInRing:
    """Its `record` is made once it is back, so that the other roles have the cores."""

    block: Block
    raw: Array
    message: list[wire.Part]
    arrived_ns: int
    taken_ns: int
    sent_ns: int
    resend_ns: int
    unsent_raw: RawRecord | None
    record: BlockRecord | None = None


class AcquisitionProcess(EngineProcess):
    """`cause` is why its `state` asks the session to suspend or to stop."""

    def __init__(self, setup: to_engine.EngineSetup, parent: Parent) -> None:
        super().__init__(setup, parent)
        protocol = Protocol(setup.protocol, paced=not setup.fast)
        self.producer = BlockProducer(protocol, setup.display != "required", setup.seconds)
        self._watch = SubjectWatch("optional" if setup.fast else setup.display)
        self._monitor = SignalMonitor(self.producer, self.views, lambda: self.state == "running")
        self.state: RingState = "idle"
        self.cause = ""
        self._feed: Feed | None = None
        self._in_ring: _BlockInRing | None = None
        self._due_ns = self._held_until = 0.0
        self._backlog = ""
        # How far the ring was behind its live source when it was paused.
        self._unread = 0
        self._source_problem = ""
        self._loop_ns: deque[int] = deque(maxlen=300)
        self._overruns = self._age_ns = self._stale_since_ns = 0
        self._is_behind = False
        self._earlier_epoch_ns = _epoch_ns()
        self._senders: Senders = {}
        self._pack = wire.PartsEncoder().encode
        self._warm_up = WarmUp(self.inbox)
        self._display_records = DisplayRecords(self.records)

    # The source

    def preflight(self, chain: Chain, signal: Signal | None, replaced: bool) -> Signal | None:
        if self.ready and not replaced and self.chain.slots[""].parameters() == chain.slots[""].parameters():
            return chain.preflight(None, source=self.chain.slots[""])
        # The new source may need the old one's port.
        self._monitor.end_preview()
        self._close_feed()
        described = chain.preflight(None)
        further = chain.slots[""].further.values()
        if self.fast and any(isinstance(each.component, LiveSource) for each in further):
            raise CraniuxError("A live further source keeps real time. Run the session without --fast.")
        return described

    def take_up_hardware(self, checkpoint: Checkpoint | None) -> None:
        self._monitor.end_preview()
        old = getattr(self.producer, "chain", None)
        if old and old.engine is not self.chain.engine:
            old.slots[""].close_source()
        saved, producer = checkpoint.ring if checkpoint else None, self.producer
        if saved:
            producer.protocol, producer.next_sample = saved.protocol, saved.next_sample
            producer.elapsed, producer.lost_samples = saved.elapsed, saved.lost_samples
            self._overruns, self._earlier_epoch_ns = saved.overruns, saved.epoch_ns
            self._watch.expected, self._watch.awaited = saved.expects_display, False
            self._monitor.may_copy_source = False
        self._attach()
        if self._feed and not self.setup.as_thread:
            self.parent.tell(SpareWanted())
        if saved:
            producer.judge.inherit(saved.verdicts)
            if self.chain.slots[""].further or getattr(self.chain.engine, "markers", None):
                text = "Whatever markers and further signals were sent during the restart are lost."
                self.records.report("warning", "acquisition", text)
        signal = self.producer.signal
        self.buffer_limit = max(self.buffer_limit, _BUFFERED_SECONDS * signal.rate * signal.size * 4)
        self._block_ns = signal.block_seconds * 1e9
        self._stale_ns = max(self.setup.limits.stale_seconds * 1e9, 1.5 * self._block_ns)
        self._clock = SampleClock(signal.rate)

    def _attach(self) -> None:
        self._monitor.end_preview()
        if isinstance(self.chain.engine, LiveSource) and not self._feed:
            timed = bool(self.chain.slots[""].further)
            self._feed = Feed(self.chain.engine, self.chain.source_signal, self.inbox.wake, timed)
        self.producer.attach(self.chain, self._feed)

    def take_back_hardware(self) -> None:
        if self.ready:
            self._attach()

    def _close_feed(self) -> None:
        if self._feed:
            self._feed.close()
        self._feed = None
        self.producer.close_further()

    def release_hardware(self) -> None:
        self.on_pause(to_engine.Pause())
        self._monitor.end_preview()
        self._close_feed()
        self.chain.slots[""].close_source()

    def checkpoint(self) -> None:
        if (senders := self.chain.slots[""].senders()) != self._senders:
            self._senders = senders
            self.parent.tell(Saved(self.role, "senders", wire.pack(senders)))
        super().checkpoint()

    def ring_checkpoint(self) -> RingCheckpoint:
        producer = self.producer
        position = (producer.protocol, producer.next_sample, producer.elapsed, producer.lost_samples)
        return RingCheckpoint(*position, producer.judge.codes, self._overruns, _epoch_ns(), self._watch.expected)

    def repeat_news(self) -> None:
        super().repeat_news()
        self.producer.protocol.repeat_orders(self.producer.elapsed)

    def is_timed_by_clock(self) -> bool:
        return isinstance(self.chain.engine, LiveSource) and not self.chain.engine.knows_its_losses()

    def record_now(self, event: list[Any]) -> None:
        """At the sample that the source is taking now, which the ring has yet to reach."""
        producer, sample = self.producer, self.producer.next_sample
        if self.state == "running" and not self.fast:
            newest = sample + (self._feed.waiting if self._feed else producer.signal.block_size)
            sample = min(newest, max(sample, self._clock.sample_at(time.perf_counter_ns(), sample)))
            self._monitor.show_event(sample, event)
        self.records.add_event(event, sample)

    # The loop

    def work(self) -> int:
        if self.jobs.running and not self.land_jobs():
            return _IDLE_MS
        if in_ring := self._in_ring:
            if time.perf_counter_ns() >= in_ring.resend_ns:
                self._send_again(in_ring)
            return _IDLE_MS
        if self.state == "idle" and self.ready and not (self.records.run or self.fast or self._source_is_closed):
            self._monitor.show_preview()
            return _PREVIEW_MS
        if self.state != "running" or self.error or not self.next_role:
            return _IDLE_MS
        if self._held_until and time.monotonic() < self._held_until:
            return 5
        if self.backlogged():
            self._backlog = self.role
        if self._backlog and not self._wait_for_disk():
            return 10
        if self._feed:
            if self._feed.waiting < self.producer.next_block_size:
                self._stale_since_ns, self._is_behind = 0, False
                self._watch_source(self._feed)
                return self._warm_up.send_if_due(self.next_role, _IDLE_MS)
        elif not self.fast:
            wait_ms = self._warm_up.send_if_due(self.next_role, _IDLE_MS)
            remaining = (self._due_ns - time.perf_counter_ns()) / 1e9
            # The socket's timeout is in whole milliseconds, so the last stretch is slept.
            if remaining > 0.0025 or self._warm_up.expected_ns:
                return min(wait_ms, max(0, int(remaining * 1000) - 1))
            if remaining > 0:
                time.sleep(remaining)
        try:
            self._launch()
        except Exception as error:
            self.state = "idle"
            self.raised(error)
        return _IDLE_MS if self._in_ring else 0

    def _send_again(self, in_ring: _BlockInRing) -> None:
        in_ring.resend_ns = time.perf_counter_ns() + _RESEND_NS
        if self.next_role:
            self.next_role.send(*in_ring.message)

    def _wait_for_disk(self) -> bool:
        """Unpaced, the ring can wait for the recorder. A subject cannot, so then the session suspends."""
        role, self._backlog = self._backlog, ""
        if self.fast:
            self.records.outbox.service()
            time.sleep(0.005)
            return role != self.role
        self.state, self._unread = "wants suspend", self._samples_behind()
        self.cause = (
            f"The recorder does not keep up, and the buffer of {role} is full. Nothing was dropped. "
            "Check the disk and the link to the recorder, then resume."
        )
        return False

    @property
    def _source_is_closed(self) -> bool:
        """As it is while another has its preflight."""
        return isinstance(self.chain.engine, LiveSource) and not self._feed

    def _watch_source(self, feed: Feed) -> None:
        if feed.problem and feed.problem != self._source_problem:
            self.records.report("fault", "acquisition", feed.problem)
        self._source_problem = feed.problem

    def _launch(self) -> None:
        producer = self.producer
        assert self.next_role is not None
        turn_before = producer.protocol.turn
        if not producer.prepare():
            self.state = "ended"
            return
        if producer.run != self.records.run or self.records.snapshot_due:
            self.enter_block(producer.run, producer.next_index, FirstFeedback(producer.feedback))
        block = producer.read()
        if block is None:
            self.state = "ended"
            return
        now = time.perf_counter_ns()
        arrived_ns = producer.arrived_ns if self._feed else now
        taken_ns = arrived_ns if self._feed or self.fast else int(self._due_ns)
        self._due_ns += self._block_ns
        self._age_ns = now - taken_ns
        if self._age_ns > self._stale_ns and not self.fast:
            block.invalid = block.invalid or "stale"
            self._stale_since_ns = self._stale_since_ns or now
            if not self._is_behind and now - self._stale_since_ns > _BEHIND_NS:
                self._is_behind = True
                self.records.report("warning", "acquisition", _BEHIND)
        else:
            self._stale_since_ns, self._is_behind = 0, False
        from_backlog = bool(self._feed and self._feed.ready) and self._age_ns > self._stale_ns
        raw, raw_record = block.signal, producer.commit(block, self._watch.hindrance(block.seconds, from_backlog))
        raw_record.arrived_ns = arrived_ns
        self.records.next_index, self.records.next_sample = producer.next_index, producer.next_sample
        if not self.batches_records:
            # Raw samples leave first, so that no role can act on a block that this process's death would lose.
            self.records.put(raw_record)
        try:
            message = self._pack(self.stepper.step(block))
        except Exception:
            if self.batches_records:
                self.records.put(raw_record)
            raise
        sent_ns = time.perf_counter_ns()
        self.next_role.send(*message)
        unsent_raw = raw_record if self.batches_records else None
        self._in_ring = _BlockInRing(
            block, raw, message, arrived_ns, taken_ns, sent_ns, sent_ns + _RESEND_NS, unsent_raw
        )
        if producer.protocol.turn != turn_before or raw_record.lost:
            self.checkpoint()

    def expects_answer(self) -> bool:
        return bool(self._in_ring and time.perf_counter_ns() - self._in_ring.sent_ns < _USUAL_LAP_NS)

    def settle(self) -> None:
        in_ring = self._in_ring
        if not in_ring or in_ring.record is not None:
            return
        if in_ring.unsent_raw:
            self.records.put(in_ring.unsent_raw)
        in_ring.record = self.stepper.record(in_ring.block)
        if in_ring.block.invalid == "gap":
            self._clock = SampleClock(in_ring.block.rate)
        self._warm_up.expected_ns = 0 if self.batches_records else in_ring.taken_ns + self._block_ns
        self._clock.observe(self.producer.next_sample, in_ring.taken_ns)
        self.jobs.start(self.chain)

    def take_block(self, message: RingMessage) -> None:
        done_ns = time.perf_counter_ns()
        in_ring = self._in_ring
        if not in_ring or message.index != in_ring.block.index:
            return
        if isinstance(message, BlockSkipped):
            self._land_block(in_ring, -1)
            return
        if not isinstance(message, BlockAnswer):
            raise wire.MalformedMessageError("A block has come where its answer was due.")
        self._loop_ns.append(done_ns - in_ring.arrived_ns)
        if done_ns - in_ring.arrived_ns > self._block_ns and not self.fast:
            self._overruns += 1
        self._backlog = message.envelope.backlog
        self.settle()
        self.producer.accept(message)
        self._land_block(in_ring, done_ns)
        protocol = self.producer.protocol
        if protocol.failure:
            self.cause, protocol.failure = protocol.failure, ""
            self.state = "wants suspend" if protocol.suspends else "failed"

    def _land_block(self, in_ring: _BlockInRing, done_ns: int) -> None:
        self.settle()
        self._in_ring = None
        try:
            self.views.publish(in_ring.block, self.stepper, in_ring.raw)
            record = in_ring.record
            assert record is not None
            record.began_ns, record.done_ns = in_ring.arrived_ns, done_ns
            record.busy_ns = in_ring.sent_ns - in_ring.arrived_ns
            self.put(record)
        except Exception as error:
            self.state = "idle"
            self.raised(error, in_ring.block)

    # Requests

    def on_start_ring(self, request: to_engine.StartRing) -> Position:
        producer = self.producer
        producer.start_run(request.run)
        producer.protocol.optional_roles, producer.protocol.attended = request.optional_roles, request.attended
        producer.protocol.history.starting_values = request.starting_values
        if request.repeat_step:
            producer.protocol.restart_step()
        away_since_ns = self._take_up_position(request.restart) if request.restart else None
        if request.running:
            self._monitor.end_preview()
            self._watch.note_start()
            self._monitor.may_copy_source |= not request.restart
            producer.keep(True, away_since_ns)
            self._clock = SampleClock(producer.signal.rate)
            self._due_ns = time.perf_counter_ns() + self._block_ns
            self._backlog, self._stale_since_ns, self._is_behind = "", 0, False
            self.state, self.cause = "running", ""
        return Position(producer.next_index, producer.next_sample, time.perf_counter_ns())

    def _take_up_position(self, restart: to_engine.Restart) -> int:
        """Returns the time at which the next sample was due."""
        producer, recorded, start = self.producer, restart.recorded, max(restart.recorded, restart.seen)
        # What the others saw and the recorder did not gets rows that are marked as missing.
        sample = max(start.sample, recorded.sample)
        producer.elapsed += max(0, sample - producer.next_sample) / producer.signal.rate
        producer.next_index, producer.next_sample = start.block, sample
        producer.lost_samples += sample - recorded.sample
        self.records.next_index, self.records.next_sample = start.block, recorded.sample
        self.repeat_news()
        # The ring's clock stands still while a computer sleeps, and starts anew when it boots.
        shift_ns = self._earlier_epoch_ns - _epoch_ns()
        missing_ns = round((sample - recorded.sample) / producer.signal.rate * 1e9)
        due_ns = recorded.time_ns + missing_ns + (shift_ns if abs(shift_ns) > 1e9 else 0)
        if restart.unwitnessed and not self.fast:
            self._pass_over_blocks_since(recorded.block, due_ns)
        return due_ns

    def _pass_over_blocks_since(self, first_unrecorded: int, due_ns: int) -> None:
        """Their numbers may have reached a device, or an engine's rescued records, so they are not used again."""
        passed = max(0, int((time.perf_counter_ns() - due_ns) / self._block_ns))
        self.producer.next_index = self.records.next_index = self.producer.next_index + passed
        # The journal may have a later role's record of a block, and not its samples.
        count = self.producer.next_index - first_unrecorded
        text = f"All processes died at once. Up to {count} blocks before this one may have run without a record."
        self.records.report("warning", "acquisition", text, {"blocks": count})

    def on_steer(self, request: to_engine.Steer) -> int:
        protocol = self.producer.protocol
        protocol.steer(request, self.producer.elapsed)
        text = f"{request.move} {request.step}".strip() + ", afresh" * request.afresh
        self.records.add_event(["steering", "experimenter", text])
        self.checkpoint()
        return protocol.turn

    def on_do_without_display(self, request: to_engine.DoWithoutDisplay) -> None:
        if self._watch.lacks_display:
            self._watch.expected = self._watch.awaited = False
            self.records.report("warning", "experimenter", "The task goes on without the subject's display.")

    def on_send_again(self, request: to_engine.SendAgain) -> None:
        if self._in_ring:
            self._send_again(self._in_ring)

    def on_pause(self, request: to_engine.Pause) -> to_engine.Paused:
        if self.state == "running":
            self._unread = self._samples_behind()
        self.state = "idle"
        return to_engine.Paused(self.producer.run, self._in_ring is not None)

    def on_new_run(self, request: to_engine.NewRun) -> int:
        if self.producer.run == self.records.run:
            self.producer.start_run(self.records.run + 1)
        return self.producer.next_index

    def on_hold(self, request: to_engine.Hold) -> bool:
        self._held_until = time.monotonic() + request.seconds
        return self._in_ring is None

    def on_display_report(self, request: to_engine.DisplayReport) -> to_engine.DisplayNews:
        self.require_chain()
        self._watch.hear(request)
        self._display_records.take(request)
        if not request.plays_stimuli or self.fast:
            return to_engine.DisplayNews()
        return self.producer.stimuli.serve_display(
            request,
            lambda time_ns: self._clock.sample_at(time_ns, self.producer.next_sample),
            self.producer.signal.rate,
        )

    def _samples_behind(self) -> int:
        if not self._feed:
            return 0
        self._feed.release_held()
        return self._feed.waiting if self._feed.waiting / self.producer.signal.rate > self._stale_ns / 1e9 else 0

    def end_run(self, run: int) -> None:
        if self._in_ring:
            self._land_block(self._in_ring, -1)
        if self.state != "running" and self.ready:
            self.producer.stimuli.interrupt(self.producer.next_sample, self.producer.signal.rate)
            if run > self.records.ended_run:
                self._record_the_unread(run)
            self.producer.keep(False)
        super().end_run(run)

    def _record_the_unread(self, run: int) -> None:
        """Samples that waited for a stalled ring go through no engine any more, but they are the subject's."""
        records, producer, unread, self._unread = self.records, self.producer, self._unread, 0
        if run != records.run:
            self.enter_block(run, records.next_index, None)
        for record in producer.take_unread(unread):
            records.put(record)
        records.next_index, records.next_sample = producer.next_index, producer.next_sample

    def status(self, results: bool) -> EngineStatus:
        status, producer, loop = super().status(results), self.producer, sorted(self._loop_ns) or [0]
        ring = status.ring = RingStatus(state=self.state, cause=self.cause, run=producer.run, seconds=producer.elapsed)
        ring.lost_samples, ring.protocol = producer.lost_samples, producer.protocol.progress(producer.elapsed)
        if self.ready:
            ring.loop = {
                "median_ms": loop[len(loop) // 2] / 1e6,
                "worst_ms": loop[-1] / 1e6,
                "budget_ms": self._block_ns / 1e6,
                "age_ms": self._age_ns / 1e6,
                "overruns": self._overruns,
            }
            status.alarms += self._monitor.report(ring)
            if self.state == "running":
                ring.paused = "no signal" if ring.source_is_silent else producer.paused
                status.alarms += [_BEHIND] * self._is_behind
            status.alarms += filter(None, [producer.protocol.alarm])
            if self._watch.lacks_display:
                status.alarms.append(NO_DISPLAY)
            if (
                self._in_ring
                and not self.fast
                and time.perf_counter_ns() - self._in_ring.sent_ns > 1e9 + self._block_ns
            ):
                status.alarms.append(f"The ring has stalled at block {self._in_ring.block.index}.")
        return status
