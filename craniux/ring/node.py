"""What the three engine processes share: the loop, recording, background jobs and checkpoints."""

import logging
import tempfile
import time
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import Any

from craniux import wire
from craniux.engine import registry
from craniux.engine.block import Block
from craniux.engine.chain import Chain
from craniux.engine.slot import Slot
from craniux.engine.state import UnsavableError
from craniux.engine.step import Stepper
from craniux.errors import explain
from craniux.places import user_folder
from craniux.ring.child import Parent
from craniux.ring.inbox import Inbox, NextRole
from craniux.ring.network import Answers, Network
from craniux.ring.outbox import Outbox
from craniux.ring.trainer import Training
from craniux.ring.views import VIEW, Views

_CHORE_SECONDS = 0.1
_BEAT_SECONDS = 0.25
# A library may import or compile on its first call, which is no hang.
_FIRST_BLOCK_SECONDS = 10.0
_CHECKPOINT_SECONDS = 1.0
_READING_REQUESTS = {"status", "ping", "describe", "settings", "display", "clock"}
_LOG_LEVELS = {"warning": logging.WARNING, "fault": logging.ERROR, "note": logging.INFO}

log = logging.getLogger("craniux")


class Node:
    """One thread does everything, so a request can never fall inside a block."""

    chain: Chain
    stepper: Stepper

    def __init__(self, setup: dict[str, Any], parent: Parent) -> None:
        self.setup, self.parent = setup, parent
        self.role: str = setup["role"]
        self.fast: bool = setup["fast"]
        self.network = Network(setup["key"], setup["listen"], setup["ports"])
        self.inbox = Inbox(self.network, setup["shortcut"])
        self.wake = self.inbox.wake
        self._answers = Answers(self.inbox.router, self, _READING_REQUESTS)
        self.views = Views(self.network)
        self.outbox = Outbox(setup["key"], self.role)
        self.next: NextRole | None = None
        self.ready = False
        self.before_first_block = True
        # Whether blocks follow each other too closely for each record to be sent at once.
        self.hurried = False
        self.trainings: dict[tuple[Slot, int], Training] = {}
        # Events from other threads, and events with no block to go with.
        self.loose_events: deque[list[Any]] = deque(maxlen=10_000)
        self.run = self.ended_run = 0
        self.next_index = self.next_sample = 0
        self.snapshot_due = False
        self.error = ""
        self.revision = 0
        self.malformed = 0
        self.buffer_limit: float = setup["limits"]["buffer_megabytes"] * 1e6
        self._chores_at = self._beat_at = self._checkpoint_at = 0.0
        parent.tell(
            {"kind": "ports", "inbox": self.inbox.port, "views": self.views.port, "shortcut": self.inbox.shortcut}
        )

    # The loop

    def serve(self) -> None:
        for config in self.setup["preload"]:
            # Imports are most of the start-up time. All processes do theirs at once; preflight reports any error.
            with suppress(Exception):
                registry.load(config["kind"], config["reference"])
        try:
            while not self.parent.gone.is_set():
                wait = self.work()
                if self._receive(wait) and time.monotonic() < self._chores_at + _CHORE_SECONDS:
                    continue
                if time.monotonic() >= self._chores_at:
                    self._chores()
        finally:
            self._leave()

    def work(self) -> int:
        """Do what is due, and return how many milliseconds may pass before there is more."""
        raise NotImplementedError

    def take_block(self, fields: list[Any]) -> None:
        raise NotImplementedError

    def settle(self) -> None:
        """Finish what was put off until a block is back, since something else is about to touch the chain."""

    def _receive(self, timeout_ms: int) -> bool:
        try:
            if not (received := self.inbox.receive(timeout_ms)):
                return False
            peer, payload = received
            if payload:
                message = wire.unpack(payload)
                if type(message) is list:
                    self.take_block(message)
                else:
                    self.settle()
                    self._answers.serve(peer, message)
        except wire.MalformedMessageError as error:
            self.malformed += 1
            if self.malformed <= 10:
                self.report("warning", self.role, f"A message was refused. {error}")
        return True

    def _chores(self) -> None:
        now = time.monotonic()
        self._chores_at = now + _CHORE_SECONDS
        if now >= self._beat_at:
            self._beat_at = now + _BEAT_SECONDS
            self.parent.beat(self.setup["limits"]["hang_seconds"] + _FIRST_BLOCK_SECONDS * self.before_first_block)
        self.settle()
        self.outbox.service()
        self.views.service()
        if not self.ready:
            return
        for slot in self.chain.slots.values():
            slot.component.watched = VIEW in self.views.topics
        self.flush_events()
        if self.run and now >= self._checkpoint_at:
            self.checkpoint()

    def _leave(self) -> None:
        if self.ready:
            self.release()
            self.on_end_run(self.run)
        for training in self.trainings.values():
            training.cancel()
        deadline = time.monotonic() + 3
        while self.outbox.held_bytes and time.monotonic() < deadline:
            self.outbox.service()
            time.sleep(0.02)
        if self.outbox.held_bytes:
            self._rescue()
        self.inbox.close()
        if self.next:
            self.next.close()
        self.outbox.close()
        self.network.close()

    def _rescue(self) -> None:
        header = self.setup["header"]
        name = f"rescued-{header['session_id']}-{self.role}.journal"
        for folder in (user_folder() / "rescued", Path(tempfile.gettempdir()) / "craniux-rescued"):
            with suppress(OSError):
                self.outbox.rescue(folder / name, {**header, "rescued": self.role})
                log.error(
                    "The recorder did not confirm the last records. On this host, run: craniux recover %s", folder
                )
                return

    def release(self) -> None:
        """Let go of the source or the devices."""

    # Recording

    def report(self, kind: str, source: str, text: str) -> None:
        """Record an event that belongs to no block. Any thread may call it."""
        self.loose_events.append([kind, source, text])
        if kind in _LOG_LEVELS:
            log.log(_LOG_LEVELS[kind], text)

    def flush_events(self) -> None:
        if self.loose_events and self.run:
            events = [self.loose_events.popleft() for _ in range(len(self.loose_events))]
            self.outbox.put(self.run, {"kind": "events", **self._position(), "events": events})

    def _position(self) -> dict[str, int]:
        return {"block": self.next_index, "sample": self.next_sample}

    def enter_block(self, run: int, index: int, incoming: Any) -> None:
        """Before a block: open its run if it is the first, and take a snapshot if one is due."""
        if run != self.run:
            self.on_end_run(self.run)
            self.run, self.snapshot_due = run, True
        if self.snapshot_due:
            self._begin(index, incoming)

    def _begin(self, index: int, incoming: Any) -> None:
        self.snapshot_due = False
        record = {"kind": "begin", "block": index, "sample": self.next_sample, "description": self.chain.describe()}
        try:
            given = self.chain.input_signal
            snapshot = {
                "settings": self.chain.settings(),
                "state": self.chain.state(),
                "signal": (given or self.chain.source_signal).to_dict(),
                "incoming": incoming,
            }
            record["snapshot"] = wire.pack(snapshot)
        except UnsavableError as error:
            self.report("warning", self.role, f"This run cannot be replayed. {error}")
        # The snapshot holds their effect.
        self.chain.inputs = []
        self.put({**record, "configuration": self.chain.configs(), **self.stepper.changes(everything=True)})

    def put(self, record: dict[str, Any]) -> None:
        self.before_first_block = self.before_first_block and record["kind"] != "block"
        self.outbox.put(self.run, record)
        if "events" in record:
            for kind, _, text in record["events"]:
                if kind in _LOG_LEVELS:
                    log.log(_LOG_LEVELS[kind], text)
            self._checkpoint_at = 0.0
        if "controls" in record:
            self.settings_changed()

    def settings_changed(self) -> None:
        self.revision += 1
        self.parent.tell({"kind": "settings", "settings": wire.pack(self.chain.settings())})

    def checkpoint(self) -> None:
        """Leave with the keeper what a restart needs beside the settings."""
        self._checkpoint_at = time.monotonic() + _CHECKPOINT_SECONDS
        with suppress(UnsavableError):
            state = {"chain": self.chain.state(checkpoint=True), **self.own_checkpoint()}
            self.parent.tell({"kind": "state", "state": wire.pack(state)})

    def own_checkpoint(self) -> dict[str, Any]:
        return {}

    def backlogged(self) -> bool:
        return self.outbox.held_bytes > self.buffer_limit

    def raised(self, error: Exception, block: Block | None = None) -> None:
        """An engine raised. The supervisor sees it in the status, and suspends."""
        where = f" in block {block.index}" if block else ""
        self.error = f"The {self.role} engine '{self.chain.slots[''].reference}' raised{where}:\n{explain(error)}"
        self.loose_events.append(["fault", self.role, self.error])

    def on_end_run(self, run: int) -> None:
        if run <= self.ended_run or not self.ready:
            return
        if run != self.run:
            self.enter_block(run, self.next_index, None)
        self.flush_events()
        self.put({"kind": "end", **self._position(), "results": self._results(), **self.stepper.changes()})
        self.outbox.service()
        self.run, self.ended_run = 0, run
        self.checkpoint()

    def _results(self) -> dict[str, Any]:
        try:
            results: dict[str, Any] = wire.unpack(wire.pack(self.chain.results()))
        except Exception as error:
            return {"error": explain(error)}
        return results

    # Background jobs

    def start_jobs(self) -> None:
        for slot, job in self.chain.new_jobs():
            self.trainings[slot, job.number] = Training(job, type(slot.component), self.wake, self.setup["threads"])

    def land_jobs(self) -> bool:
        """Hand over finished jobs. False while the next block has to wait for one, which is only when unpaced."""
        if self.fast and any(training.outcome is None for training in self.trainings.values()):
            return False
        for (slot, number), training in list(self.trainings.items()):
            if training.outcome is not None:
                del self.trainings[slot, number]
                self._land(slot, number, training.outcome)
                self.start_jobs()
        return not (self.fast and self.trainings)

    def _land(self, slot: Slot, number: int, outcome: dict[str, Any]) -> None:
        self.settle()
        try:
            self.chain.apply({"kind": "job", "slot": slot.id, "number": number, **outcome})
        except Exception as error:
            self.raised(error)
        self.settings_changed()
