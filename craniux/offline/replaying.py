"""Recomputes a run from its raw samples, snapshots and inputs, and compares every recorded value."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from craniux import wire
from craniux.engine import registry
from craniux.engine.block import Array, Block
from craniux.engine.roles import ROLES
from craniux.engine.step import Stepper
from craniux.errors import CraniuxError, explain
from craniux.messages.blocks import BlockAnswer, BlockMessage
from craniux.messages.inputs import Input
from craniux.messages.records import BlockRecord
from craniux.messages.snapshots import FirstFeedback, Snapshot
from craniux.offline import recorded
from craniux.offline.differences import UNLIKE, Distance, distance, farthest
from craniux.offline.local_ring import over_the_wire
from craniux.offline.what_if import WhatIf
from craniux.recording.events import packed_rows
from craniux.recording.rows import Cursor, raw_blocks, variable_rows
from craniux.recording.run import Run

_ROUNDING = 1e-6
_INPUTS: wire.Decoder[list[Input]] = wire.Decoder(list[Input])
_RECORDS: wire.Decoder[BlockRecord] = wire.Decoder(BlockRecord)
_SNAPSHOTS: wire.Decoder[Snapshot] = wire.Decoder(Snapshot)


@dataclass
class Replay:
    """`difference` names the first block and variable that differ.

    If `replay` was given other settings, `control` and `results` are what those would have made.
    `unchecked` counts blocks that could not be recomputed, since a process died before it had recorded its part.
    `tolerated` is the largest difference that `tolerance` let pass, in the same measure.
    `changes` has a diff for each of the `changed_files` that is code.
    """

    blocks: int = 0
    unchecked: int = 0
    difference: str = ""
    changed_files: list[str] = field(default_factory=list)
    results: dict[str, Any] = field(default_factory=dict)
    control: Array | None = None
    control_blocks: Array | None = None
    tolerated: float = 0.0
    changes: dict[str, str] = field(default_factory=dict)

    @property
    def identical(self) -> bool:
        """Whether every recomputed value and command equals the recorded one, within the tolerance."""
        return not self.difference


def replay(
    path: str | Path, set: Mapping[str, Any] | None = None, *, tolerance: float = 0.0, trust: Sequence[str | Path] = ()
) -> Replay:
    """Recompute a run. With `set`, answer what other settings or engines would have made of the same signal.

    Another machine rounds differently. Numbers count as the same within `tolerance` times the largest of
    their row, or times 1 if that is smaller. A joblib or PyTorch file is loaded only if it is in `trust`.
    """
    with Run(path) as run, threadpool_limits(1):
        outcome = Replay()
        trusted = [str(Path(each).absolute()) for each in trust]
        roles = [_Role(run, role, outcome, tolerance, trusted) for role in ROLES]
        what_if = WhatIf(run, set, trusted) if set else None
        feedback: bytes | None = None
        for index, sample, raw in raw_blocks(run):
            incoming = {role.name: role.begin_block(index) for role in roles}
            if isinstance(start := incoming["acquisition"], FirstFeedback):
                feedback = start.feedback
            if what_if:
                what_if.step(
                    index, sample, raw, feedback or b"", {role.name: (role.snapshot, role.inputs) for role in roles}
                )
            message = None
            if feedback is not None and roles[0].stepper:
                message = roles[0].step(
                    recorded.source_block(roles[0].stepper.chain, index, sample, raw, feedback, roles[0].inputs)
                )
            else:
                roles[0].step(None)
            for role in roles[1:]:
                if not message and isinstance(stored := incoming[role.name], list):
                    message = wire.convert([0, *stored], BlockMessage)
                message = role.step(over_the_wire(message) if message else None)
            feedback = message.feedback if isinstance(message, BlockAnswer) else None
            outcome.blocks += 1
            outcome.unchecked += any(role.skipped for role in roles)
            if outcome.difference and not what_if:
                break
        if outcome.blocks and outcome.unchecked == outcome.blocks and not outcome.difference:
            raise CraniuxError(f"{path} holds no snapshot to start from, so it cannot be replayed. Its events say why.")
        outcome.results = run.results
        if what_if:
            outcome.difference, outcome.results = outcome.difference or what_if.difference, what_if.results()
            outcome.control, outcome.control_blocks = np.array(what_if.controls), np.array(what_if.blocks)
        return outcome


class _Role:
    """`stepper` is None while the state is unknown: from a block that it did not record to its next snapshot."""

    def __init__(self, run: Run, name: str, outcome: Replay, tolerance: float, trust: list[str]) -> None:
        self._trust = trust
        self._run, self.name, self._outcome, self._tolerance = run, name, outcome, tolerance
        self._snapshots = Cursor(packed_rows(run, name, "state"))
        self._inputs = Cursor(packed_rows(run, name, "inputs"))
        self._ran = Cursor((block, None) for block in run.file[name]["blocks/block"][:].tolist())
        variables = {key.partition(".")[2]: each for key, each in run.sampled.items() if key.startswith(f"{name}.")}
        if name == "acquisition":
            # The source's own outputs are inputs.
            declared = run.description(name)[0]["outputs"] if run.description(name) else {}
            variables = {key: each for key, each in variables.items() if key not in declared}
        self._declared = {key.partition(".")[2] for key in run.declared("outputs") if key.startswith(f"{name}.")}
        self._streams = {key for key, each in variables.items() if each.attributes.get("rate")}
        self._variables = {key: Cursor(variable_rows(each)) for key, each in variables.items()}
        commands = sorted(run.events("command") if name == "application" else [], key=lambda event: event.block)
        self._commands = Cursor((event.block, [event.source, event.text]) for event in commands)
        self.stepper: Stepper | None = None
        self.snapshot: Snapshot | None = None
        self.inputs: list[Input] = []
        self.skipped = False

    def begin_block(self, index: int) -> FirstFeedback | list[Any] | None:
        """Take up this block's inputs and any snapshot. Returns what the snapshot says that the role was given."""
        self._index = index
        self.inputs = [given for packed in self._inputs.take(index) for given in _INPUTS.decode(packed)]
        self.snapshot = None
        if not (snapshots := self._snapshots.take(index)):
            return None
        # Twice, since the chain changes the arrays that it is restored from.
        self.snapshot, snapshot = _SNAPSHOTS.decode(snapshots[-1]), _SNAPSHOTS.decode(snapshots[-1])
        configs = recorded.snapshot_configs(self._run, self.name, snapshot, self._trust)
        changes = recorded.changed_files(self._run, configs)
        self._outcome.changed_files = sorted({*self._outcome.changed_files, *changes})
        self._outcome.changes |= {path: diff for path, diff in changes.items() if diff}
        self.stepper = Stepper(recorded.rebuild(self.name, configs, snapshot, self._run.attributes["seed"]))
        return snapshot.incoming

    def step(self, block: Block | None) -> BlockMessage | BlockAnswer | None:
        ran = bool(self._ran.take(self._index))
        self.skipped = ran and not (block and self.stepper)
        if not (ran and block and self.stepper):
            self.stepper = None
            return None
        chain = self.stepper.chain
        # The protocol's orders are among the inputs.
        block.envelope.orders = []
        try:
            for given in self.inputs:
                if usable := recorded.for_stand_ins(chain, given):
                    with suppress(CraniuxError):
                        chain.apply(usable)
            message = self.stepper.step(block)
            record = self.stepper.record(block)
        except Exception as error:
            self._differ(f"{self.name} raised, which it did not when recorded:\n{explain(error)}")
            self.stepper = None
            return None
        # Their results are inputs too.
        list(chain.new_jobs())
        self._compare(_RECORDS.decode(wire.pack(record)))
        return message

    def _compare(self, record: BlockRecord) -> None:
        computed = record.sampled
        if self.name == "acquisition" and self.stepper:
            computed = {
                key: value for key, value in computed.items() if key not in self.stepper.chain.engine.declared_outputs
            }
        for key in dict.fromkeys([*computed, *self._variables]):
            if self._is_newer_output(key):
                continue
            stored = self._variables[key].take(self._index) if key in self._variables else []
            rows = [computed[key]] if key in computed else []
            if (
                rows
                and (key in self._streams or key not in self._variables)
                and isinstance(rows[0], np.ndarray | list)
                and np.ndim(rows[0])
            ):
                rows = list(rows[0])
            apart = farthest(map(distance, rows, stored)) if len(rows) == len(stored) else UNLIKE
            if apart.relative > self._tolerance or apart == UNLIKE:
                self._differ(f"{self.name}.{key} was {_brief(stored)}, and is now {_brief(rows)}{_describe(apart)}")
            else:
                self._outcome.tolerated = max(self._outcome.tolerated, apart.relative)
        commands = [[source, text] for kind, source, text in record.events if kind == "command"]
        if commands != (stored := self._commands.take(self._index)):
            self._differ(f"the commands were {stored}, and are now {commands}")

    def _is_newer_output(self, key: str) -> bool:
        """An output that a later version of an installed engine has gained is no difference."""
        if key in self._declared or key in self._variables or not self.stepper:
            return False
        slot, name = self.stepper.chain.locate(key)
        return name in slot.component.declared_outputs and not registry.split_file_reference(slot.reference)

    def _differ(self, text: str) -> None:
        self._outcome.difference = self._outcome.difference or f"Block {self._index}: {text}"


def _brief(rows: list[Any]) -> str:
    if not rows:
        return "absent"
    with np.printoptions(precision=17, threshold=6, edgeitems=2, linewidth=1000):
        return " ".join(str(rows[0]).split())[:160]


def _describe(apart: Distance) -> str:
    """Two long arrays can look the same when they are cut short."""
    if apart == UNLIKE:
        return ""
    advice = f", which is rounding. --tolerance {_ROUNDING:g} allows for that" * (apart.relative <= _ROUNDING)
    return f". They differ by up to {apart.absolute:.2g}{advice}."
