"""One block through one role's chain. This is the hot path: everything that can wait is in `record`."""

import math
from collections.abc import Callable
from time import perf_counter_ns
from typing import Any

import numpy as np

from craniux import wire
from craniux.engine.block import Array, Block, Marker
from craniux.engine.chain import Chain
from craniux.engine.guard import DecoderGuard
from craniux.engine.slot import Slot
from craniux.engine.verdicts import PAUSED
from craniux.errors import CraniuxError
from craniux.messages.blocks import BlockAnswer, BlockMessage
from craniux.messages.records import BlockRecord, ChangesRecord


def _all_finite(values: Array) -> bool:
    # One BLAS call is cheaper than isfinite and all. It also refuses values so large that their power overflows.
    return math.isfinite(np.vdot(values, values))


def _repaired(values: Array, fallback: Array | float) -> Array:
    return np.where(np.abs(values) < 1e100, values, fallback)


class Stepper:
    """Runs blocks through a chain that has passed preflight."""

    def __init__(self, chain: Chain) -> None:
        self.chain = chain
        self._stages = chain.of_kind("stage")
        self._slots = [slot for slot in chain.slots.values() if slot.component.kind != "device"]
        runs: dict[str, Callable[[Block], BlockMessage | BlockAnswer]] = {
            "acquisition": self._acquire,
            "processing": self._decode,
            "application": self._apply,
        }
        self._run = runs[chain.role]
        self._engine, self._engine_slot = chain.engine, chain.slots[""]
        self._unsent = {
            slot.prefix + name
            for slot in self._slots
            for name, output in slot.component.declared_outputs.items()
            if not output.send
        }
        self._row_shapes = {slot.id: slot.output_signal and slot.output_signal.shape for slot in self._slots}
        self._control_shape = self._row_shapes[""]
        self._excluded: tuple[list[str], list[int]] = ([], [])
        if chain.role == "acquisition":
            scale = np.array(chain.source_signal.scale)
            self._scale = None if (scale == 1).all() else float(scale[0]) if len(scale) == 1 else scale
        elif chain.role == "processing":
            self._guard = DecoderGuard(chain)
        # Of the block that ran last.
        self.produced: dict[str, Any] = {}
        self.stage_rows: dict[str, Array] = {}
        self.stage_ns: dict[str, int] = {}
        self.commands: list[list[str]] = []

    def step(self, block: Block) -> BlockMessage | BlockAnswer:
        """Process the block, and return what goes to the next role."""
        chain = self.chain
        if block.envelope.orders:
            chain.obey(block.envelope.orders)
        if chain.messages:
            block.inputs, chain.messages = chain.messages, []
        self.produced, self.stage_rows = {}, {}
        return self._run(block)

    def _acquire(self, block: Block) -> BlockMessage:
        chain, raw = self.chain, block.signal
        samples = raw.astype(np.float64, order="C")
        if self._scale is not None:
            samples *= self._scale
        if self._engine.exclude:
            if self._excluded[0] != self._engine.exclude:
                self._excluded = (list(self._engine.exclude), chain.check_excluded())
            samples[:, self._excluded[1]] = 0.0
            names = chain.source_signal.channels
            block.bad_channels = sorted({*block.bad_channels, *(names[each] for each in self._excluded[1])})
        if raw.dtype.kind == "f" and not _all_finite(samples):
            self._report_non_finite(samples)
            samples = _repaired(samples, chain.held)
            block.invalid = "non-finite"
        chain.held = samples[-1]
        block.signal = samples
        self._collect(self._engine_slot, block)
        self._run_stages(block)
        self._finish(block)
        return block.to_wire()

    def _report_non_finite(self, samples: Array) -> None:
        if self.chain.last_invalid != "non-finite":
            bad = np.flatnonzero(~(np.abs(samples) < 1e100).all(axis=0))
            names = ", ".join(self.chain.source_signal.channels[each] for each in bad[:8])
            text = f"Non-finite samples (NaN or infinity) on {names}. The last good value stands in for them."
            self.chain.events.append(["warning", "acquisition", text])

    def _run_stages(self, block: Block) -> None:
        for slot in self._stages:
            began = perf_counter_ns()
            rows = slot.component.process(block)
            self.stage_ns[slot.id] = perf_counter_ns() - began
            if type(rows) is not np.ndarray or rows.shape[1:] != self._row_shapes[slot.id]:
                raise CraniuxError(
                    f"{slot.key} returned {getattr(rows, 'shape', rows)!r:.60}, but its preflight described "
                    f"an array of rows x {self._row_shapes[slot.id]}."
                )
            if not _all_finite(rows):
                rows, block.invalid = _repaired(rows, 0.0), "non-finite"
            block.signal = self.stage_rows[slot.id] = rows
            if slot.side.produced:
                self._collect(slot, block)

    def _decode(self, block: Block) -> BlockMessage:
        chain, engine = self.chain, self._engine
        if self._stages:
            self._run_stages(block)
        if len(block.signal):
            chain.held = block.signal[-1].ravel()
        block.features = chain.held
        if block.verdicts:
            self._guard.check_needs(block)
        engine.process(block)
        self._guard.after(block)
        control = np.array(engine.control, dtype=np.float64, ndmin=1)
        if control.shape != self._control_shape:
            raise CraniuxError(
                f"processing set a control signal of shape {control.shape}, but its preflight described "
                f"{chain.source_signal.shape}. Return signal.control(...) from preflight with a name for each value.",
                "processing",
            )
        if not math.hypot(*control.tolist()) < 1e150:
            control, block.invalid = np.zeros_like(control), "non-finite"
        engine.control = control
        self._collect(self._engine_slot, block)
        self._finish(block)
        return block.to_wire(with_signal=False)

    def _apply(self, block: Block) -> BlockAnswer:
        chain, engine = self.chain, self._engine
        if chain.forced_invalid:
            block.invalid, chain.forced_invalid = block.invalid or chain.forced_invalid, ""
        activity, envelope = self._engine_slot.side.activity, block.envelope
        if envelope.paused:
            return self._pass_over(block)
        if chain.unseen_markers is not None:
            block.markers = [*(Marker(*row) for row in chain.unseen_markers), *block.markers]
            chain.unseen_markers = None
            engine.task_resumed()
        engine.process(block)
        self.commands, activity.commands = activity.commands, []
        if block.invalid:
            engine.devices_stopped()
        if activity.schedules:
            envelope.schedules, activity.schedules = activity.schedules, []
        envelope.trials = activity.trials
        block.values = {}
        self._collect(self._engine_slot, block)
        self._finish(block)
        return BlockAnswer(block.index, wire.pack(block.values), envelope)

    def _pass_over(self, block: Block) -> BlockAnswer:
        """The task does not run. With no feedback, no decoder has a label to learn from."""
        chain = self.chain
        if chain.unseen_markers is None or chain.activity.commands:
            self._engine.devices_stopped()
        onsets = [marker.to_wire() for marker in block.markers if marker.kind in ("stimulus", "missed")]
        chain.unseen_markers = [*(chain.unseen_markers or ()), *onsets]
        self.commands, chain.activity.commands = chain.activity.commands, []
        block.invalid, block.values, block.envelope.trials = PAUSED, {}, chain.activity.trials
        self._finish(block)
        return BlockAnswer(block.index, wire.pack(block.values), block.envelope)

    def _collect(self, slot: Slot, block: Block) -> None:
        produced = slot.side.take_produced()
        if slot.prefix:
            produced = {slot.prefix + name: value for name, value in produced.items()}
        self.produced |= produced
        if self._unsent.isdisjoint(produced):
            block.values |= produced
        else:
            for name in produced:
                if name not in self._unsent:
                    block.values[name] = produced[name]

    def _finish(self, block: Block) -> None:
        """Tell the protocol, through the envelope, which actions still run and which have failed."""
        chain = self.chain
        for slot in self._slots:
            activity = slot.side.activity
            if activity.running or activity.jobs:
                block.envelope.busy += chain.running_actions()
            while activity.failures:
                action, cause = activity.failures.popitem()
                key = f"{slot.key}.{action}"
                chain.failures[key] = f"{key}: {cause}"
                chain.events.append(["warning", slot.key, chain.failures[key]])
        if chain.failures:
            block.envelope.failures.update(chain.failures)
            chain.last_failures.update(chain.failures)
            chain.failures = {}
        if block.invalid != chain.last_invalid:
            self._note_validity(block)

    def _note_validity(self, block: Block) -> None:
        self.chain.last_invalid = block.invalid
        if self.chain.role == "application":
            text = f"Blocks are invalid: {block.invalid}." if block.invalid else "Blocks are valid again."
            self.chain.events.append(["invalid" if block.invalid else "valid", "application", text])

    def record(self, block: Block) -> BlockRecord:
        """All that the run file keeps of the block that ran last, except for its times."""
        sampled = {}
        for key, value in self.produced.items():
            slot, name = self.chain.locate(key)
            if not slot.component.declared_outputs[name].view_only:
                sampled[key] = value
        for slot in self._stages:
            if slot.component.record and len(self.stage_rows[slot.id]):
                sampled[slot.id] = self.stage_rows[slot.id]
        if self.chain.role == "application":
            sampled["invalid"] = block.invalid
            for device, text in self.commands:
                self.chain.events.append(["command", f"application.{device}", text])
            self.commands = []
        record = BlockRecord(block=block.index, sample=block.sample, sampled=sampled, stage_ns=dict(self.stage_ns))
        if self.chain.inputs:
            record.inputs, self.chain.inputs = wire.pack(self.chain.inputs), []
        self.add_changes(record)
        return record

    def add_changes(self, record: ChangesRecord, everything: bool = False) -> None:
        """Give a record the controls that changed, and the events that happened, since the last call."""
        chain = self.chain
        for slot in chain.slots.values():
            side = slot.side
            if side.changed or everything:
                for name, value in (slot.parameters() | slot.models()).items():
                    if everything or name in side.changed:
                        record.controls[slot.prefix + name] = value
                side.changed.clear()
            while side.activity.events:
                kind, text = side.activity.events.pop(0)
                chain.events.append([kind, slot.key, text])
        if chain.events:
            record.events, chain.events = chain.events, []
