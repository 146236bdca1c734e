"""What the three engine processes share: the loop, requests, recording, background jobs and checkpoints."""

import gc
import logging
import tempfile
import threading
import time
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import zmq

from craniux import wire
from craniux.engine import registry
from craniux.engine.block import Block
from craniux.engine.chain import Chain, Settings
from craniux.engine.signal import Signal
from craniux.engine.slot import Slot
from craniux.engine.state import UnsavableError
from craniux.engine.step import Stepper
from craniux.errors import CraniuxError, explain
from craniux.places import user_folder
from craniux.ring.child import Parent
from craniux.ring.network import Answers, Link, Network, NoAnswerError, diagnose, dispatch
from craniux.ring.outbox import Outbox
from craniux.ring.trainer import Training
from craniux.ring.views import VIEW, Views

PREFLIGHT_SECONDS = 180.0
_CHORE_SECONDS = 0.1
_SHORT_BLOCK_SECONDS = 0.008
_BEAT_SECONDS = 0.25
_CHECKPOINT_SECONDS = 1.0
_READING_REQUESTS = {"status", "ping", "describe", "settings", "display", "clock"}
_LOG_LEVELS = {"warning": logging.WARNING, "fault": logging.ERROR, "note": logging.INFO}

log = logging.getLogger("craniux")


class Node:
    """One thread does everything, so a request can never fall inside a block. `on_` methods serve requests."""

    def __init__(self, setup: dict[str, Any], parent: Parent) -> None:
        self.setup, self.parent = setup, parent
        self.role: str = setup["role"]
        self.fast: bool = setup["fast"]
        self.network = Network(setup["key"], setup["listen"], setup["ports"])
        self.inbox, port = self.network.listen(zmq.ROUTER, rcvhwm=64, sndhwm=256)
        self.inbox.bind("inproc://wake")
        self._waker, self._waker_lock = self.network.context.socket(zmq.DEALER), threading.Lock()
        self._waker.connect("inproc://wake")
        self._answers = Answers(self.inbox)
        self.views = Views(self.network)
        self.outbox = Outbox(setup["key"], self.role)
        self.next: Link | None = None
        self.ready = False
        # Whether blocks follow each other too closely for each record to be sent at once.
        self.hurried = False
        self._prepared: Chain | None = None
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
        self._timeout_ms = -1
        self._chores_at = self._beat_at = self._checkpoint_at = 0.0
        parent.tell({"kind": "ports", "inbox": port, "views": self.views.port})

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

    def wake(self) -> None:
        """End the loop's wait. Any thread may call it."""
        with self._waker_lock, suppress(zmq.ZMQError):
            self._waker.send(b"", zmq.DONTWAIT)

    def _receive(self, timeout_ms: int) -> bool:
        if timeout_ms != self._timeout_ms:
            self._timeout_ms = timeout_ms
            self.inbox.setsockopt(zmq.RCVTIMEO, timeout_ms)
        try:
            peer = self.inbox.recv()
        except zmq.Again:
            return False
        frame = self.inbox.recv(copy=False)
        try:
            if frame.more:
                self.inbox.recv_multipart()
                raise wire.MalformedMessageError("A message has more than one part.")
            if payload := frame.bytes:
                message = wire.unpack(payload)
                if type(message) is list:
                    self.take_block(message)
                else:
                    self.settle()
                    reads = isinstance(message, dict) and str(message.get("kind")) in _READING_REQUESTS
                    self._answers.serve(peer, message, lambda kind, given: dispatch(self, kind, given), once=not reads)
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
            self.parent.beat(self.setup["limits"]["hang_seconds"])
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
        with self._waker_lock:
            self._waker.close(linger=0)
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

    # Requests

    def on_prepare(
        self,
        configs: list[dict[str, Any]],
        signal: dict[str, Any] | None,
        replaced: bool = False,
        settings: Settings | None = None,
        optional_settings: Settings | None = None,
        orders: list[dict[str, Any]] | None = None,
    ) -> dict[str, Any] | None:
        """Build a chain and run its preflight beside the one in use. `commit` puts it in place.

        The models of `settings` must fit. Those of `optional_settings`, from an earlier use of an engine, may not.
        """
        self.parent.beat(PREFLIGHT_SECONDS)
        self._beat_at = 0.0
        self._prepared = None
        chain = Chain(self.role, configs, self.setup["header"]["seed"])
        described = self.preflight(chain, Signal(**signal) if signal else None, replaced)
        if self.ready:
            chain.inherit(self.chain, replaced, keep_models=not settings)
        for name, saved in (optional_settings or {}).items():
            try:
                chain.slots[name].adopt_models(saved)
            except CraniuxError as error:
                log.warning("It starts untrained. %s", error)
        for name, saved in (settings or {}).items():
            chain.slots[name].adopt_models(saved)
        for order in orders or ():
            chain.check_order(order)
        self._prepared = chain
        return described.to_dict() if described else None

    def preflight(self, chain: Chain, signal: Signal | None, replaced: bool) -> Signal | None:
        return chain.preflight(signal)

    def on_commit(self, checkpoint: bytes | None = None) -> list[dict[str, Any]]:
        if not self._prepared:
            raise CraniuxError("No chain has passed preflight.")
        self.chain, self._prepared = self._prepared, None
        self.stepper = Stepper(self.chain)
        for slot, number in [key for key in self.trainings if key[0] not in self.chain.slots.values()]:
            self.trainings.pop((slot, number)).cancel()
        self.ready, self.error = True, ""
        block_seconds = (self.chain.input_signal or self.chain.source_signal).block_seconds
        self.hurried = self.fast or block_seconds < _SHORT_BLOCK_SECONDS
        self.outbox.batch_seconds = _SHORT_BLOCK_SECONDS if self.hurried else 0.0
        saved = wire.unpack(checkpoint) if checkpoint else None
        if saved:
            try:
                self.chain.restore(saved["chain"])
            except Exception as error:
                log.warning("It restarts with its parameters and models alone: %s", explain(error))
            self.chain.abandon_jobs("Its process was restarted while it ran. Try again.")
        self.views.reset()
        self.committed(saved)
        self.settings_changed()
        self.checkpoint()
        # What start-up made is never garbage, and a full collection that walks it would cost a block tens of ms.
        if not self.setup["threads"]:
            gc.freeze()
        return self.chain.describe()

    def committed(self, checkpoint: dict[str, Any] | None) -> None:
        """Take up the source or the devices of the new chain."""

    def on_abort(self) -> None:
        self._prepared = None

    def on_connect(self, next: list[Any] | None = None, recorder: list[Any] | None = None) -> None:
        if next:
            if self.next:
                self.next.close()
            self.next = Link(self.network, (next[0], next[1]), "the next engine")
        if recorder:
            self.outbox.connect((recorder[0], recorder[1]))

    def on_reach(self, address: list[Any]) -> str:
        """Why this process cannot reach another; empty if it can."""
        self.parent.beat(10)
        link = Link(self.network, (address[0], address[1]), "")
        try:
            link.call("ping", 2.5)
        except NoAnswerError:
            return diagnose(link.address)
        finally:
            link.close()
        return ""

    def on_ping(self) -> None:
        pass

    def on_clock(self) -> int:
        return time.perf_counter_ns()

    def on_resync(self, next_index: int = 0, ended_run: int = 0, events: Iterable[list[str]] = ()) -> list[int]:
        """Some process was restarted: the next block starts with a snapshot. Returns that block and its sample."""
        self.snapshot_due = True
        self.next_index, self.ended_run = max(self.next_index, next_index), max(self.ended_run, ended_run)
        self.loose_events.extend(events)
        return [self.next_index, self.next_sample]

    def on_event(self, kind: str, source: str, text: str) -> bool:
        self.loose_events.append([str(kind), str(source), str(text)])
        return self.ready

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

    def on_apply(self, given: dict[str, Any]) -> dict[str, Any]:
        """A change, an action or a message from outside. It holds from the block that the answer names."""
        if given["kind"] not in ("set", "do", "load", "message"):
            raise CraniuxError(f"There is no input of kind '{given['kind']}'.")
        self._require_chain()
        result = self.chain.apply(given)
        self.start_jobs()
        if given["kind"] != "message":
            self.settings_changed()
            self._checkpoint_at = 0.0
        return {"block": self.next_index, "values": result}

    def on_try(self, changes: dict[str, Any]) -> None:
        self._require_chain()
        self.chain.change(changes, keep=False)

    def _require_chain(self) -> None:
        if not self.ready:
            raise CraniuxError(f"The {self.role} process has no working engine. Swap one in.")

    def on_describe(self) -> list[dict[str, Any]]:
        self._require_chain()
        return self.chain.describe()

    def on_settings(self) -> Settings:
        self._require_chain()
        return self.chain.settings()

    def on_clear_error(self) -> None:
        self.error = ""

    def on_status(self, results: bool = False) -> dict[str, Any]:
        status = {
            "next_block": self.next_index,
            "next_sample": self.next_sample,
            "ready": self.ready,
            "open_run": self.run,
            "error": self.error,
            "revision": self.revision,
            "refused_messages": self.malformed,
            "unconfirmed_bytes": self.outbox.held_bytes,
            "unconfirmed_seconds": self.outbox.waited,
            "actions": {},
            "alarms": [],
        }
        if self.ready:
            status["actions"] = running = self.chain.running_actions()
            for (slot, number), training in self.trainings.items():
                running[f"{slot.key}.{slot.component._activity.jobs[number][1]}"] = training.progress
            status["failures"] = dict(self.chain.last_failures)
            status["trials"] = self.chain.engine._activity.trials
            if results:
                status["results"] = self._results()
        return status
