"""The processing and application processes: take a block, run it, pass it on."""

import time

from msgspec.structs import astuple

from craniux import wire
from craniux.engine.block import Block
from craniux.errors import unknown
from craniux.messages import to_engine
from craniux.messages.blocks import BlockMessage, BlockSkipped, RingMessage
from craniux.messages.inputs import DevicesStopped
from craniux.messages.status import EngineStatus
from craniux.ring.checkpoints import Checkpoint
from craniux.ring.devices import CLOSE_SECONDS, DeviceHub
from craniux.ring.engine_process import EngineProcess
from craniux.ring.inbox import NextRole
from craniux.ring.warm_up import WARM_UP_INDEX, passed_on
from craniux.transport.child import Parent

_IDLE_MS = 100
# Chores wait this long after a block, so that they do not take a core from the next role.
_SETTLE_MS = 5
_MEDIA_PIECE_BYTES = 1 << 19


class RelayProcess(EngineProcess):
    """Acquisition sends a block again until it comes back, so a repeat is answered from memory, never run twice."""

    # Views and records wait this long after a block is passed on, so that the roles after this one have the cores.
    courtesy_seconds = 0.001

    def __init__(self, setup: to_engine.EngineSetup, parent: Parent) -> None:
        super().__init__(setup, parent)
        self._waiting: BlockMessage | None = None
        self._answer = (-1, b"")
        self._just_ran = False

    def work(self) -> int:
        if (self.jobs.running or self._waiting) and self.ready and self.land_jobs() and self._waiting:
            message, self._waiting = self._waiting, None
            self.take_block(message)
        if self._just_ran and time.monotonic() >= self._chores_at:
            self._just_ran = False
            return _SETTLE_MS
        return _IDLE_MS

    def take_block(self, message: RingMessage) -> None:
        if not (self.ready and self.next_role) or self.error:
            return
        if isinstance(message, BlockSkipped):
            self.next_role.send(wire.pack(message))
        elif not isinstance(message, BlockMessage):
            raise wire.MalformedMessageError("An answer to a block is for acquisition.")
        elif message.index == WARM_UP_INDEX:
            self.next_role.send(passed_on(Block.from_wire(message)))
        elif message.envelope.run <= self.records.ended_run:
            return
        elif message.index < self.records.next_index:
            remembered = self._answer[0] == message.index
            self.next_role.send(self._answer[1] if remembered else wire.pack(BlockSkipped(message.index)))
        elif self.jobs.running and not self.land_jobs():
            self._waiting = message
        else:
            self._run(message, self.next_role)

    def _run(self, message: BlockMessage, next_role: NextRole) -> None:
        block, records = Block.from_wire(message), self.records
        began = time.perf_counter_ns()
        records.next_sample = block.sample
        try:
            if block.envelope.run != records.run or records.snapshot_due:
                self.enter_block(block.envelope.run, block.index, list(astuple(message)))
            records.next_index = block.index + 1
            if self.backlogged():
                block.envelope.backlog = self.role
            self.before_step(block)
            outgoing = self.stepper.step(block)
            self.after_step(block)
            self._answer = (block.index, wire.pack(outgoing))
            busy_ns = time.perf_counter_ns() - began
            next_role.send(self._answer[1])
            records.next_sample += block.samples
            if not self.batches_records:
                time.sleep(self.courtesy_seconds)
            self.views.publish(block, self.stepper)
            record = self.stepper.record(block)
            record.began_ns, record.busy_ns = began, busy_ns
            self.put(record)
            self.jobs.start(self.chain)
        except Exception as error:
            self.raised(error, block)
        self._just_ran = True

    def before_step(self, block: Block) -> None:
        pass

    def after_step(self, block: Block) -> None:
        pass

    def end_run(self, run: int) -> None:
        self._waiting = None
        super().end_run(run)

    def status(self, results: bool) -> EngineStatus:
        status = super().status(results)
        if self.ready and self.chain.lacks_excluded:
            status.alarms.append(
                f"The decoder learns nothing and drives nothing: {self.chain.lacks_excluded} is excluded. "
                "Include that channel again, or take it out of the stages and train anew."
            )
        return status


class ApplicationProcess(RelayProcess):
    """A relay that also owns the devices."""

    courtesy_seconds = 0.0002

    def __init__(self, setup: to_engine.EngineSetup, parent: Parent) -> None:
        super().__init__(setup, parent)
        self._hub: DeviceHub | None = None
        self._halted_run = 0
        self._restarted = False
        # Whether the devices have gone safe without the engine's having been told.
        self._unaware = False

    def take_up_hardware(self, checkpoint: Checkpoint | None) -> None:
        self.release_hardware()
        devices = self.chain.of_kind("device")
        if self.parent.pulse:
            self.parent.pulse.devices = [slot.config() for slot in devices]
        self._restarted = checkpoint is not None
        self._unaware = True
        if devices:
            signal, patience = self.chain.engine.input_signal, self.setup.limits.stall_seconds
            stall_seconds = max(patience, 2.5 * signal.block_seconds)
            self._hub = DeviceHub(devices, stall_seconds, self.records.report, self.parent.pulse, patience)

    def release_hardware(self) -> None:
        if self._hub:
            self.allow_for(self.parent.patience + CLOSE_SECONDS)
            self._hub.close()
        self._hub = None

    def before_step(self, block: Block) -> None:
        hub, invalid = self._hub, ""
        if hub:
            # A block that ends a stall, or that an earlier life of this process may have acted on, is old news.
            if self._restarted or (hub.stalled() and not self._unaware and not self.fast):
                invalid = "stale"
            if hub.unattended:
                invalid = "unattended"
            self._unaware, hub.tripped = self._unaware or hub.tripped, False
            hub.last_block = time.monotonic()
        if self._unaware or invalid:
            self._unaware = self._restarted = False
            self.chain.apply(DevicesStopped(invalid))

    def after_step(self, block: Block) -> None:
        if self._hub:
            halted = "suspended" if self.records.run <= self._halted_run else ""
            self._hub.drive(self.stepper.commands, block.index, block.invalid or halted)

    def raised(self, error: Exception, block: Block | None = None) -> None:
        self.on_halt(to_engine.Halt(self.records.run))
        super().raised(error, block)

    def on_read_media(self, request: to_engine.ReadMedia) -> bytes:
        media = self.require_chain().slots[""].side.media
        if request.name not in media:
            raise unknown("picture or sound", request.name, media)
        return media[request.name][request.start : request.start + _MEDIA_PIECE_BYTES]

    def on_halt(self, request: to_engine.Halt) -> None:
        self._halted_run, self._unaware = max(self._halted_run, request.run), True
        if self._hub:
            self._hub.halt(again=True)

    def status(self, results: bool) -> EngineStatus:
        status = super().status(results)
        if self._hub:
            status.alarms, status.connecting = self._hub.problems(), self._hub.connecting
        if self.ready and self.chain.activity.alarm:
            status.alarms = [self.chain.activity.alarm, *status.alarms]
        return status
