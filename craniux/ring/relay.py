"""The processing and application processes: take a block, run it, pass it on."""

import time
from typing import Any

from craniux import wire
from craniux.engine.block import Block
from craniux.ring.child import Parent
from craniux.ring.devices import DeviceHub
from craniux.ring.requests import ServingNode

_IDLE_MS = 100
# Chores wait this long after a block, so that they do not take a core from the next role.
_SETTLE_MS = 5


class Relay(ServingNode):
    """Acquisition sends a block again until it comes back, so a repeat is answered from memory, never run twice."""

    # Views and records wait this long after a block is passed on, so that the roles after this one have the cores.
    courtesy_seconds = 0.001

    def __init__(self, setup: dict[str, Any], parent: Parent) -> None:
        super().__init__(setup, parent)
        self._waiting: list[Any] | None = None
        self._answer = (-1, b"")
        self._just_ran = False

    def work(self) -> int:
        if (self.trainings or self._waiting) and self.ready and self.land_jobs() and self._waiting:
            fields, self._waiting = self._waiting, None
            self.take_block(fields)
        if self._just_ran and time.monotonic() >= self._chores_at:
            self._just_ran = False
            return _SETTLE_MS
        return _IDLE_MS

    def take_block(self, fields: list[Any]) -> None:
        if not (self.ready and self.next) or self.error:
            return
        if len(fields) == 1:
            self.next.send(wire.pack(fields))
            return
        block = Block.from_wire(fields)
        run = block.envelope.get("run")
        if type(run) is not int:
            raise wire.MalformedMessageError("A block names no run.")
        if run <= self.ended_run:
            return
        if block.index < self.next_index:
            # With no answer in memory, an earlier life of this process ran it. A bare index tells acquisition to go on.
            self.next.send(self._answer[1] if self._answer[0] == block.index else wire.pack([block.index]))
        elif self.trainings and not self.land_jobs():
            self._waiting = fields
        else:
            self._run(block, run, fields)

    def _run(self, block: Block, run: int, fields: list[Any]) -> None:
        assert self.next is not None
        began = time.perf_counter_ns()
        self.next_sample = block.sample
        try:
            self.enter_block(run, block.index, fields)
            self.next_index = block.index + 1
            if self.backlogged():
                block.envelope["backlog"] = self.role
            self.before_step(block)
            outgoing = self.stepper.step(block)
            self.after_step(block)
            self._answer = (block.index, wire.pack(outgoing))
            busy_ns = time.perf_counter_ns() - began
            self.next.send(self._answer[1])
            self.next_sample += block.samples
            if not self.hurried:
                time.sleep(self.courtesy_seconds)
            self.views.publish(block, self.stepper)
            self.put({**self.stepper.record(block), "began_ns": began, "busy_ns": busy_ns})
            self.start_jobs()
        except Exception as error:
            self.raised(error, block)
        self._just_ran = True

    def before_step(self, block: Block) -> None:
        pass

    def after_step(self, block: Block) -> None:
        pass

    def on_end_run(self, run: int) -> None:
        self._waiting = None
        super().on_end_run(run)


class ApplicationNode(Relay):
    """A relay that also owns the devices."""

    courtesy_seconds = 0.0002

    def __init__(self, setup: dict[str, Any], parent: Parent) -> None:
        super().__init__(setup, parent)
        self._hub: DeviceHub | None = None
        self._halted_run = 0
        self._restarted = False
        self._unaware = False

    def committed(self, checkpoint: dict[str, Any] | None) -> None:
        self.release()
        devices = self.chain.of_kind("device")
        self.parent.tell({"kind": "devices", "devices": [slot.config() for slot in devices]})
        self._restarted = checkpoint is not None
        self._unaware = True
        if devices:
            signal = self.chain.engine.input_signal
            stall_seconds = max(self.setup["limits"]["stall_seconds"], 2.5 * signal.block_seconds)
            self._hub = DeviceHub(devices, stall_seconds, self.report)

    def release(self) -> None:
        if self._hub:
            self._hub.close()
        self._hub = None

    def before_step(self, block: Block) -> None:
        hub, invalid = self._hub, ""
        if hub:
            # A block that ends a stall, or that an earlier life of this process may have acted on, is old news.
            if self._restarted or (hub.stalled() and not self._unaware and not self.fast):
                invalid = "stale"
            self._unaware, hub.tripped = self._unaware or hub.tripped, False
            hub.last_block = time.monotonic()
        if self._unaware or invalid:
            self._unaware = self._restarted = False
            self.chain.apply({"kind": "devices stopped", "invalid": invalid})

    def after_step(self, block: Block) -> None:
        if self._hub:
            self._hub.drive(self.stepper.commands, valid=not block.invalid and self.run > self._halted_run)

    def raised(self, error: Exception, block: Block | None = None) -> None:
        self.on_halt(self.run)
        super().raised(error, block)

    def on_halt(self, run: int) -> None:
        """Stop the devices now, and keep them stopped for the rest of this run."""
        self._halted_run, self._unaware = max(self._halted_run, run), True
        if self._hub:
            self._hub.halt(again=True)

    def on_status(self, results: bool = False) -> dict[str, Any]:
        return {**super().on_status(results), "alarms": self._hub.problems() if self._hub else []}
