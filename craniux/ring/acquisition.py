"""The acquisition process: it paces the ring, and has one block in it at a time."""

import time
from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from craniux import wire
from craniux.engine.block import Array, Block
from craniux.engine.chain import Chain
from craniux.engine.live_source import Feed, LiveSource
from craniux.engine.signal import Signal
from craniux.engine.state import freeze, thaw
from craniux.engine.verdicts import FLAT
from craniux.ring.child import Parent
from craniux.ring.clock import SampleClock
from craniux.ring.head import Head
from craniux.ring.protocol import Protocol
from craniux.ring.requests import ServingNode

_IDLE_MS = 100
_RESEND_NS = 300_000_000
# The raw samples of this long fit in the buffer for the recorder, whatever its configured size.
_BUFFERED_SECONDS = 5.0


@dataclass(slots=True)
class _Flight:
    """The block in the ring. Its `record` is made once it is back, so that the other roles have the cores."""

    block: Block
    raw: Array
    message: bytes
    arrived_ns: int
    taken_ns: int
    sent_ns: int
    resend_ns: int
    unsent_raw: dict[str, Any] | None
    record: dict[str, Any] | None = None


class AcquisitionNode(ServingNode):
    """`state` is `idle`, `running`, or what the supervisor must act on: `ended`, `failed` or `wants suspend`."""

    def __init__(self, setup: dict[str, Any], parent: Parent) -> None:
        super().__init__(setup, parent)
        self.head = Head(Protocol(setup["protocol"]), setup["virtual_display"], setup["seconds"])
        self.state, self.cause = "idle", ""
        self._feed: Feed | None = None
        self._flight: _Flight | None = None
        self._due_ns = self._held_until = 0.0
        self._backlog = ""
        self._source_problem = ""
        self._loop_ns: deque[int] = deque(maxlen=300)
        self._overruns = self._age_ns = self._last_arrived_ns = 0
        self._frame_reports: dict[bytes, int] = {}

    # The source

    def preflight(self, chain: Chain, signal: Signal | None, replaced: bool) -> Signal | None:
        if self.ready and not replaced and self.chain.slots[""].parameters() == chain.slots[""].parameters():
            return chain.preflight(None, source=self.chain.slots[""])
        # The new source may need the old one's port.
        self._close_feed()
        return chain.preflight(None)

    def committed(self, checkpoint: dict[str, Any] | None) -> None:
        old = getattr(self.head, "chain", None)
        if old and old.engine is not self.chain.engine and not isinstance(old.engine, LiveSource):
            old.engine.close()
        if checkpoint:
            self.head.protocol = thaw(checkpoint["protocol"])
            vars(self.head).update(checkpoint["head"])
            self._overruns, self._last_arrived_ns = checkpoint["overruns"], checkpoint["arrived_ns"]
        self._attach()
        if checkpoint and "verdicts" in checkpoint:
            self.head.judge.inherit(checkpoint["verdicts"])
        signal = self.head.signal
        self.buffer_limit = max(self.buffer_limit, _BUFFERED_SECONDS * signal.rate * signal.size * 4)
        self._block_ns = signal.block_seconds * 1e9
        self._stale_ns = max(self.setup["limits"]["stale_seconds"] * 1e9, 1.5 * self._block_ns)
        self._clock = SampleClock(signal.rate)

    def _attach(self) -> None:
        if isinstance(self.chain.engine, LiveSource) and not self._feed:
            self._feed = Feed(self.chain.engine, self.chain.source_signal, self.wake)
        self.head.attach(self.chain, self._feed)

    def on_abort(self) -> None:
        super().on_abort()
        if self.ready:
            self._attach()

    def _close_feed(self) -> None:
        if self._feed:
            self._feed.close()
        self._feed = None

    def release(self) -> None:
        self._close_feed()
        if not isinstance(self.chain.engine, LiveSource):
            self.chain.engine.close()

    def own_checkpoint(self) -> dict[str, Any]:
        head = {name: getattr(self.head, name) for name in ("next_sample", "elapsed", "lost_samples")}
        return {
            "protocol": freeze(self.head.protocol),
            "head": head,
            "verdicts": self.head.judge.codes,
            "overruns": self._overruns,
            "arrived_ns": self._last_arrived_ns,
        }

    # The loop

    def work(self) -> int:
        if self.trainings and not self.land_jobs():
            return _IDLE_MS
        if flight := self._flight:
            if time.perf_counter_ns() >= flight.resend_ns and self.next:
                flight.resend_ns = time.perf_counter_ns() + _RESEND_NS
                self.next.send(flight.message)
            return _IDLE_MS
        if self.state != "running":
            return _IDLE_MS
        if self._held_until and time.monotonic() < self._held_until:
            return 5
        if self.backlogged():
            self._backlog = self.role
        if self._backlog and not self._wait_for_disk():
            return 10
        if self._feed:
            if self._feed.waiting < self.head.next_block_size:
                self._watch_source(self._feed)
                return _IDLE_MS
        elif not self.fast:
            remaining = (self._due_ns - time.perf_counter_ns()) / 1e9
            # The socket's timeout is in whole milliseconds, so the last stretch is slept.
            if remaining > 0.0025:
                return min(_IDLE_MS, int(remaining * 1000) - 1)
            if remaining > 0:
                time.sleep(remaining)
        try:
            self._launch()
        except Exception as error:
            self.state = "idle"
            self.raised(error)
        return _IDLE_MS if self._flight else 0

    def _wait_for_disk(self) -> bool:
        """Unpaced, the ring can wait for the recorder. A subject cannot, so then the session suspends."""
        role, self._backlog = self._backlog, ""
        if self.fast:
            self.outbox.service()
            time.sleep(0.005)
            return role != self.role
        self.state = "wants suspend"
        self.cause = (
            f"The recorder does not keep up, and the buffer of {role} is full. Nothing was dropped. "
            "Check the disk and the link to the recorder, then resume."
        )
        return False

    def _source_is_silent(self) -> bool:
        return bool(self._feed and self._feed.problem)

    def _watch_source(self, feed: Feed) -> None:
        if feed.problem and feed.problem != self._source_problem:
            self.report("fault", "acquisition", feed.problem)
        self._source_problem = feed.problem

    def _launch(self) -> None:
        head = self.head
        assert self.next is not None
        step_before = head.protocol.position
        if not head.prepare():
            self.state = "ended"
            return
        if head.run != self.run or self.snapshot_due:
            self.enter_block(head.run, head.next_index, {"feedback": head.feedback})
        block = head.read()
        if block is None:
            self.state = "ended"
            return
        now = time.perf_counter_ns()
        arrived_ns = head.arrived_ns if self._feed else now
        taken_ns = arrived_ns if self._feed or self.fast else int(self._due_ns)
        self._due_ns += self._block_ns
        self._age_ns = now - taken_ns
        if self._age_ns > self._stale_ns and not self.fast:
            block.invalid = block.invalid or "stale"
        raw, raw_record = block.signal, head.commit(block)
        raw_record["arrived_ns"] = arrived_ns
        self.next_index, self.next_sample = head.next_index, head.next_sample
        if not self.hurried:
            # Raw samples leave first, so that no role can act on a block that this process's death would lose.
            self.outbox.put(self.run, raw_record)
        try:
            message = wire.pack(self.stepper.step(block))
        except Exception:
            if self.hurried:
                self.outbox.put(self.run, raw_record)
            raise
        sent_ns = time.perf_counter_ns()
        self.next.send(message)
        unsent_raw = raw_record if self.hurried else None
        self._flight = _Flight(block, raw, message, arrived_ns, taken_ns, sent_ns, sent_ns + _RESEND_NS, unsent_raw)
        if head.protocol.position != step_before:
            self.checkpoint()

    def settle(self) -> None:
        flight = self._flight
        if not flight or flight.record is not None:
            return
        if flight.unsent_raw:
            self.outbox.put(self.run, flight.unsent_raw)
        flight.record = self.stepper.record(flight.block)
        self._last_arrived_ns = flight.arrived_ns
        if flight.block.invalid == "gap":
            self._clock = SampleClock(flight.block.rate)
        self._clock.observe(self.head.next_sample, flight.taken_ns)
        self.start_jobs()

    def take_block(self, fields: list[Any]) -> None:
        done_ns = time.perf_counter_ns()
        flight = self._flight
        if not flight or fields[:1] != [flight.block.index]:
            return
        if len(fields) == 1:
            self._land_block(flight, -1)
            return
        if len(fields) != 3 or type(fields[1]) is not bytes or type(fields[2]) is not dict or "trials" not in fields[2]:
            raise wire.MalformedMessageError("An answer to a block is malformed.")
        _, feedback, envelope = fields
        self._loop_ns.append(done_ns - flight.arrived_ns)
        if done_ns - flight.arrived_ns > self._block_ns and not self.fast:
            self._overruns += 1
        self._backlog = envelope.get("backlog", "")
        self.settle()
        self.head.accept(feedback, envelope)
        self._land_block(flight, done_ns)
        protocol = self.head.protocol
        if protocol.failure:
            self.cause, protocol.failure = protocol.failure, ""
            self.state = "wants suspend" if protocol.suspends else "failed"

    def _land_block(self, flight: _Flight, done_ns: int) -> None:
        self.settle()
        self._flight = None
        try:
            self.views.publish(flight.block, self.stepper, flight.raw)
            timing = {"done_ns": done_ns, "began_ns": flight.arrived_ns, "busy_ns": flight.sent_ns - flight.arrived_ns}
            self.put({**(flight.record or {}), **timing})
        except Exception as error:
            self.state = "idle"
            self.raised(error, flight.block)

    # Requests

    def on_start(self, run: int, optional_roles: list[str], position: list[int] | None, running: bool) -> None:
        """Begin a run, or after a restart take up `position` (block, sample)."""
        head = self.head
        head.start_run(run)
        head.protocol.optional_roles = optional_roles
        if position:
            missed_seconds = max(0, position[1] - head.next_sample) / head.signal.rate
            head.elapsed += missed_seconds
            head.next_index, head.next_sample = self.next_index, self.next_sample = position
            if self._feed and self._last_arrived_ns and running:
                away = (time.perf_counter_ns() - self._last_arrived_ns) / 1e9 - missed_seconds
                head.note_gap(max(1, round(away * head.signal.rate)))
        if not running:
            return
        if self._feed:
            self._feed.keep(True)
        self._clock = SampleClock(head.signal.rate)
        self._due_ns = time.perf_counter_ns() + self._block_ns
        self._backlog = ""
        self.state, self.cause = "running", ""

    def on_pause(self) -> dict[str, Any]:
        """Send no further block."""
        self.state = "idle"
        return {"run": self.head.run, "in_flight": self._flight is not None}

    def on_end_run(self, run: int) -> None:
        if self._flight:
            self._land_block(self._flight, -1)
        if self.state != "running" and self.ready:
            self.head.desk.interrupt(self.head.next_sample, self.head.signal.rate)
            if self._feed:
                self._feed.keep(False)
        super().on_end_run(run)

    def on_new_run(self) -> int:
        """Start the next run with the next block. No sample falls between the two."""
        if self.head.run == self.run:
            self.head.start_run(self.run + 1)
        return self.head.next_index

    def on_hold(self, seconds: float) -> bool:
        """Keep the next block back for a moment, so that several roles can change at one block. True once it is."""
        self._held_until = time.monotonic() + seconds
        return self._flight is None

    def on_display(self, display: bytes, report: int, frames: list[list[int]], **request: Any) -> dict[str, Any]:
        """A display's regular call: its onsets and shown frames in, new schedules out."""
        self._require_chain()
        if frames and self.run and report > self._frame_reports.get(display, -1):
            self._frame_reports[display] = report
            self.outbox.put(self.run, {"kind": "frames", "frames": np.array(frames, dtype=np.int64).reshape(-1, 2)})
        if not request.pop("stimuli") or self.fast:
            return {}
        return self.head.desk.serve_display(
            request, lambda time_ns: self._clock.sample_at(time_ns, self.head.next_sample), self.head.signal.rate
        )

    def on_status(self, results: bool = False) -> dict[str, Any]:
        status = super().on_status(results)
        head, loop = self.head, sorted(self._loop_ns) or [0]
        status.update(state=self.state, cause=self.cause, run=head.run, seconds=head.elapsed)
        status.update(lost_samples=head.lost_samples, protocol=head.protocol.progress(head.elapsed))
        if self.ready:
            status["loop"] = {
                "median_ms": loop[len(loop) // 2] / 1e6,
                "worst_ms": loop[-1] / 1e6,
                "budget_ms": self._block_ns / 1e6,
                "age_ms": self._age_ns / 1e6,
                "overruns": self._overruns,
            }
            status["source"] = {
                "rate": head.signal.rate,
                "effective_rate": self._feed.effective_rate if self._feed else None,
                "flat_channels": [name for name, cause in head.judge.report.verdicts.items() if cause == FLAT],
                "electrode_kind": head.judge.kind,
            }
            status["channels"] = head.judge.status(judging=self.state == "running" and not self._source_is_silent())
            status["alarms"] += head.electrode_alarms()
            if self._feed and self._feed.problem:
                status["alarms"].append(self._feed.problem)
            if self._flight and not self.fast and time.perf_counter_ns() - self._flight.sent_ns > 1e9 + self._block_ns:
                status["alarms"].append(f"The ring has stalled at block {self._flight.block.index}.")
        return status
