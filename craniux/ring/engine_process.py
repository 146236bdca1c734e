"""The loop of the three engine processes: it takes blocks and requests in turn, and does chores between them."""

import gc
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from craniux import wire
from craniux.engine import registry
from craniux.engine.block import Block
from craniux.engine.chain import Chain
from craniux.engine.inspection import learns_in_blocks
from craniux.engine.models import follow_learning
from craniux.engine.state import UnsavableError
from craniux.engine.step import Stepper
from craniux.errors import CraniuxError, explain
from craniux.messages.blocks import RING_MESSAGES, RingMessage
from craniux.messages.records import BlockRecord, ChangesRecord, EndRecord, Record
from craniux.messages.snapshots import FirstFeedback
from craniux.messages.status import EngineStatus
from craniux.messages.to_engine import EngineSetup
from craniux.messages.to_parent import Ports, Saved
from craniux.messages.views import VIEW
from craniux.ring.actions import ActionMinder
from craniux.ring.checkpoints import Checkpoint, Checkpointer, RingCheckpoint
from craniux.ring.inbox import Inbox, NextRole
from craniux.ring.jobs import PROCESS_DIED, BackgroundJobs
from craniux.ring.run_records import RunRecords, log_events
from craniux.ring.views import ViewPublisher
from craniux.signals import Signal
from craniux.system import system
from craniux.transport import realtime
from craniux.transport.calls import CALLS, Answerer, Call, Handlers
from craniux.transport.child import Parent
from craniux.transport.network import Network

_CHORE_SECONDS = 0.1
_BEAT_SECONDS = 0.25
# A library may import or compile on its first call, which is no hang.
_FIRST_BLOCK_SECONDS = 10.0
_CHECKPOINT_SECONDS = 1.0
_SHORT_BLOCK_SECONDS = 0.008
_REFUSALS_REPORTED = 10


class EngineProcess:
    """One thread does everything, so a request can never fall inside a block.

    A role's subclass gives `work` and `take_block`, and has an `on_` method for each request that is for it alone.
    """

    chain: Chain
    stepper: Stepper

    def __init__(self, setup: EngineSetup, parent: Parent) -> None:
        self.setup, self.parent, self.role, self.fast = setup, parent, setup.role, setup.fast
        self.network = Network(setup.placement.key, setup.placement.listen, setup.placement.ports)
        self.inbox = Inbox(self.network, setup.shortcut)
        self.views = ViewPublisher(self.network)
        self.records = RunRecords(setup)
        self.jobs = BackgroundJobs(self.inbox.wake, setup.as_thread, setup.realtime)
        self.checkpointer = Checkpointer(self.role, parent.tell)
        self._minder = ActionMinder(parent, setup.limits, self.records, self.save_settings)
        self.next_role: NextRole | None = None
        # Whether there is a chain that has passed preflight, and what it has raised since.
        self.ready, self.error = False, ""
        self.lost_work = False
        # Whether blocks follow each other too closely for each record to be sent at once.
        self.batches_records = False
        self.buffer_limit = setup.limits.buffer_megabytes * 1e6
        self._before_first_block, self._leaving = True, False
        self._inspected, self._learners_at = False, 0.0
        self._revision = self._refusals = self._checkpoint_block = 0
        self._calls: deque[tuple[bytes, Call]] = deque()
        self._examples_kept: list[int] = []
        self._chores_at = self._beat_at = self._checkpoint_at = 0.0
        parent.tell(Ports(self.inbox.port, views=self.views.port, shortcut=self.inbox.shortcut))

    # What a role adds

    def work(self) -> int:
        """Do what is due, and return how many milliseconds may pass before there is more."""
        raise NotImplementedError

    def take_block(self, message: RingMessage) -> None:
        raise NotImplementedError

    def expects_answer(self) -> bool:
        """Whether a block is about to come back, so that requests and chores had better wait for it."""
        return False

    def settle(self) -> None:
        """Finish what was put off until a block is back, since something else is about to touch the chain."""

    def preflight(self, chain: Chain, signal: Signal | None, replaced: bool) -> Signal | None:
        return chain.preflight(signal)

    def take_up_hardware(self, checkpoint: Checkpoint | None) -> None:
        """Open the source or the devices of a new chain."""

    def take_back_hardware(self) -> None:
        """A prepared chain was dropped, so the one in use needs again what its preflight took."""

    def release_hardware(self) -> None:
        pass

    def ring_checkpoint(self) -> RingCheckpoint | None:
        return None

    def repeat_news(self) -> None:
        """Some process was restarted, and may have forgotten what the last blocks told it."""
        if self.ready:
            self.chain.failures.update(self.chain.last_failures)

    def is_timed_by_clock(self) -> bool:
        return False

    def record_now(self, event: list[Any]) -> None:
        self.records.add_event(event)

    # The loop

    def serve(self, common_requests: object) -> None:
        answerer = Answerer(self.inbox.router, Handlers(common_requests, self))
        for config in self.setup.preload:
            # Imports are most of the start-up time. All processes do theirs at once; preflight reports any error.
            with suppress(Exception):
                registry.load(config["kind"], config["reference"])
        if not self.setup.as_thread:
            gc.freeze()
            gc.enable()
        try:
            while not self.parent.gone.is_set():
                wait = self.work()
                spins = self.setup.realtime.spin and wait and self.records.run
                received = self._spin(wait) if spins else self._receive(min(wait, 1) if self._calls else wait)
                while self._calls and not self.expects_answer():
                    self.settle()
                    answerer.serve(*self._calls.popleft())
                    self.inbox.note_reply()
                if time.monotonic() >= self._chores_at + _CHORE_SECONDS * received and not self.expects_answer():
                    self._chores()
        finally:
            self._leave()

    def _spin(self, timeout_ms: int) -> bool:
        until = time.perf_counter() + (1 if self._calls else timeout_ms) / 1000
        while not (received := self._receive(0)) and time.perf_counter() < until:
            system.let_others_run()
        return received

    def _receive(self, timeout_ms: int) -> bool:
        try:
            if not (received := self.inbox.receive(timeout_ms)):
                return False
            peer, payload = received
            if wire.is_table(payload):
                self._calls.append((peer, CALLS.decode(payload)))
            elif payload:
                self.take_block(RING_MESSAGES.decode(payload))
        except wire.MalformedMessageError as error:
            self._refusals += 1
            if self._refusals <= _REFUSALS_REPORTED:
                self.records.report("warning", self.role, f"A message was refused. {error}")
        return True

    def _chores(self) -> None:
        now = time.monotonic()
        self._chores_at = now + _CHORE_SECONDS
        if now >= self._beat_at:
            self._beat_at = now + _BEAT_SECONDS
            self.parent.beat(self.setup.limits.hang_seconds + _FIRST_BLOCK_SECONDS * self._before_first_block)
        self.settle()
        self.records.outbox.service()
        self.views.service()
        if not self.ready:
            return
        for slot in self.chain.slots.values():
            slot.component.watched = VIEW in self.views.topics
        self.records.flush_events()
        if self._learners and now >= self._learners_at:
            self._learners_at = now + _CHECKPOINT_SECONDS
            for slot in self._learners:
                follow_learning(slot.component)
        if self.records.run and now >= self._checkpoint_at:
            self.checkpoint()
        if not (self._inspected or self._before_first_block):
            self._inspected = True
            self._minder.inspect(self.chain)

    def allow_for(self, seconds: float) -> None:
        """What comes next may take this long without being a hang."""
        self.parent.beat(seconds)
        self._beat_at = 0.0

    def _leave(self) -> None:
        self._leaving = True
        self.allow_for(self.parent.patience)
        if self.ready:
            self.release_hardware()
            self.end_run(self.records.run)
        self.jobs.keep_only([])
        self.records.close()
        self.inbox.close()
        if self.next_role:
            self.next_role.close()
        self.network.close()

    # The chain

    def require_chain(self) -> Chain:
        if not self.ready:
            raise CraniuxError(f"The {self.role} process has no working engine. Swap one in.")
        return self.chain

    def install(self, chain: Chain, checkpoint: Checkpoint | None) -> None:
        self.chain, self.stepper, chain.minded = chain, Stepper(chain), self._minded
        self._learners = [slot for slot in chain.slots.values() if learns_in_blocks(slot)]
        self.jobs.keep_only(chain.slots.values())
        self.ready, self.error, self._inspected = True, "", False
        block_seconds = (chain.input_signal or chain.source_signal).block_seconds
        self._blocks_a_checkpoint = max(1, int(_CHECKPOINT_SECONDS / block_seconds))
        self.batches_records = self.fast or block_seconds < _SHORT_BLOCK_SECONDS
        self.records.outbox.batch_seconds = _SHORT_BLOCK_SECONDS if self.batches_records else 0.0
        self._before_first_block = not checkpoint
        if checkpoint:
            self._restore(checkpoint)
        self.views.reset()
        self.take_up_hardware(checkpoint)
        self.save_settings()
        # What start-up made is never garbage, and a full collection that walks it would cost a block tens of ms.
        if not self.setup.as_thread:
            gc.freeze()
        # Here, so that it holds for the threads of the source and the devices.
        for problem in realtime.enter(self.setup.realtime):
            self.records.report("warning", self.role, f"It runs without {problem}")

    @contextmanager
    def _minded(self, key: str, is_landing: bool) -> Iterator[None]:
        try:
            with self._minder.mind(self.chain, key, is_landing):
                yield
        finally:
            self.checkpoint_soon()

    def _restore(self, checkpoint: Checkpoint) -> None:
        try:
            aftermath = self.checkpointer.restore(self.chain, checkpoint, self.records.next_index)
        except Exception as error:
            for slot in self.chain.slots.values():
                slot.side.activity.running, slot.side.activity.jobs, slot.side.new_jobs = {}, {}, []
            self._lose_work(f"{self.role} has restarted with its parameters and models alone: {explain(error)}")
            return
        for kind, source, text in aftermath.events:
            self.records.report(kind, source, text)
        if aftermath.losses:
            self._lose_work(" ".join(aftermath.losses))
        self.repeat_news()

    def _lose_work(self, cause: str) -> None:
        """No further block is taken, and the session suspends."""
        self.error, self.lost_work = f"{cause} Resume starts the protocol's present step again.", True
        self.records.report("fault", self.role, cause)

    def land_jobs(self) -> bool:
        """Hand over finished jobs. False while the next block has to wait for one, which is only when unpaced."""
        if self.fast and not self.jobs.all_ended():
            return False
        for result in self.jobs.take_ended():
            self.settle()
            try:
                self.chain.apply(result)
            except Exception as error:
                self.raised(error)
            if result.error == PROCESS_DIED:
                self._lose_work(result.error)
            self.save_settings()
        return not (self.fast and self.jobs.running) and not self.lost_work

    def raised(self, error: Exception, block: Block | None = None) -> None:
        """An engine raised. The session sees it in the status, and suspends."""
        where = f" in block {block.index}" if block else ""
        self.error = f"The {self.role} engine '{self.chain.slots[''].reference}' raised{where}:\n{explain(error)}"
        self.records.add_event(["fault", self.role, self.error])

    def status(self, results: bool) -> EngineStatus:
        records = self.records
        status = EngineStatus(
            next_block=records.next_index,
            ready=self.ready,
            open_run=records.run,
            error=self.error,
            lost_work=self.lost_work,
            revision=self._revision,
            unconfirmed_bytes=records.outbox.held_bytes,
            unconfirmed_seconds=records.outbox.waited,
        )
        if self.ready:
            status.actions = self.chain.running_actions() | self.jobs.progress()
            status.failures, status.trials = self.chain.known_failures(), self.chain.activity.trials
            status.examples = len(self.chain.slots[""].example_stores().get("examples", ()))
            status.results = self._results() if results else None
        return status

    def _results(self) -> dict[str, Any]:
        try:
            return dict(wire.plain_copy(self.chain.results()))
        except Exception as error:
            return {"error": explain(error)}

    # Runs

    def enter_block(self, run: int, index: int, incoming: FirstFeedback | list[Any] | None) -> None:
        """Before a block: open its run if it is the first, and take a snapshot if one is due."""
        records = self.records
        if run != records.run:
            self.end_run(records.run)
            records.open_run(run, index)
        if records.snapshot_due:
            self.put(records.beginning(self.stepper, index, incoming))
            records.flush_events()

    def put(self, record: Record) -> None:
        """Record what the chain did, and see that a restart would know of it."""
        self.records.put(record)
        self._before_first_block = self._before_first_block and type(record) is not BlockRecord
        if isinstance(record, ChangesRecord):
            if record.events:
                log_events(record.events)
                self.checkpoint_soon()
            if record.controls:
                self.save_settings()
            elif record.block >= self._checkpoint_block:
                self._keep_new_examples()

    def _keep_new_examples(self) -> None:
        """An unpaced ring, or one that catches up, gathers many seconds of them in one second of the clock."""
        self._checkpoint_block = self.records.next_index + self._blocks_a_checkpoint
        if self._examples_added() != self._examples_kept:
            self.checkpoint()

    def _examples_added(self) -> list[int]:
        return [each.added for slot in self.chain.slots.values() for each in slot.example_stores().values()]

    def backlogged(self) -> bool:
        # A snapshot with many examples may be larger than the buffer by itself.
        return self.records.outbox.held_bytes > self.buffer_limit + self.records.snapshot_bytes

    def end_run(self, run: int) -> None:
        records = self.records
        if run <= records.ended_run or not self.ready:
            return
        if run != records.run:
            self.enter_block(run, records.next_index, None)
        records.flush_events()
        end = EndRecord(block=records.next_index, sample=records.next_sample, results=self._results())
        end.leaving, end.by_clock = self._leaving, self.is_timed_by_clock()
        end.settings = wire.pack(self.chain.settings(afresh=True))
        self.stepper.add_changes(end)
        self.put(end)
        records.outbox.service()
        records.run, records.ended_run = 0, run
        self.checkpoint()

    # What a restart starts from

    def save_settings(self) -> None:
        self._revision += 1
        self.parent.tell(Saved(self.role, "settings", wire.pack(self.chain.settings())))
        # At once, so that a restart finds a state that goes with them.
        self.checkpoint()

    def checkpoint_soon(self) -> None:
        self._checkpoint_at = 0.0

    def checkpoint(self) -> None:
        self._checkpoint_at = time.monotonic() + _CHECKPOINT_SECONDS
        self._checkpoint_block = self.records.next_index + self._blocks_a_checkpoint
        self._examples_kept = self._examples_added()
        self.jobs.start(self.chain)
        with suppress(UnsavableError):
            position = (self.records.next_index, self.ring_checkpoint(), self._minder.under_way)
            self._minder.warn_once(self.role, self.checkpointer.save(self.chain, self.jobs.under_way(), *position))
        if self.fast:
            # An unpaced ring would be many checkpoints further before the pipe's thread had its turn.
            self.parent.flush()
