"""A run read block by block, and chains rebuilt from its snapshots."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from craniux import wire
from craniux.engine import registry
from craniux.engine.block import Array, Block, Marker
from craniux.engine.chain import Chain
from craniux.engine.declarations import Output
from craniux.engine.roles import Acquisition, Device
from craniux.engine.signal import Signal
from craniux.errors import CraniuxError
from craniux.recording.run import Run, Variable

_READ_BYTES = 4 << 20


class Cursor:
    """Hands out the rows of a stream of (block, value), for block numbers that only rise."""

    def __init__(self, rows: Iterator[tuple[int, Any]]) -> None:
        self._rows = rows
        self._next = next(rows, None)

    def take(self, block: int) -> list[Any]:
        found = []
        while self._next and self._next[0] <= block:
            if self._next[0] == block:
                found.append(self._next[1])
            self._next = next(self._rows, None)
        return found


def variable_rows(variable: Variable) -> Iterator[tuple[int, Any]]:
    first = variable[:1]
    step = max(1, min(1024, _READ_BYTES // max(1, getattr(first, "nbytes", 1))))
    for start in range(0, len(variable), step):
        yield from zip(variable.blocks[start : start + step].tolist(), variable[start : start + step], strict=True)


def raw_blocks(run: Run) -> Iterator[tuple[int, int, Array]]:
    """Each block's index, first sample in the session, and raw samples."""
    step = max(1, _READ_BYTES // (run.raw.dtype.itemsize * run.raw.shape[1]))
    held, held_from = run.raw[:0], 0
    for index, start, count in zip(
        *(run.timing[name].tolist() for name in ("block", "sample", "samples")), strict=True
    ):
        if start + count > held_from + len(held):
            held, held_from = run.raw[start : start + max(step, count)], start
        yield index, start + run.attributes["first_sample"], held[start - held_from : start - held_from + count]


def _stand_in_source(run: Run, signal: Signal) -> type[Acquisition]:
    """A source with the recorded one's description and outputs. Its samples and values are recorded inputs."""
    outputs = {name: Output(**declared) for name, declared in run.description("acquisition")[0]["outputs"].items()}
    return type("RecordedSource", (Acquisition,), {**outputs, "preflight": lambda self: signal})


def _without_source(part: dict[str, Any]) -> dict[str, Any]:
    return {**part, "parameters": {"exclude": part["parameters"].get("exclude", [])}, "models": {}}


def snapshot_configs(run: Run, role: str, snapshot: dict[str, Any]) -> list[dict[str, Any]]:
    """The slots of a snapshot, without devices and with a stand-in for the source."""
    configs = []
    for part in snapshot["settings"].values():
        if part["kind"] == "acquisition":
            configs.append({**_without_source(part), "class": _stand_in_source(run, Signal(**snapshot["signal"]))})
        elif part["kind"] == "device":
            configs.append({**part, "parameters": {}, "class": Device})
        else:
            configs.append({**part, "reference": _locate(run, part), "recorded": True})
    return configs


def _locate(run: Run, part: dict[str, Any]) -> str:
    """An engine file where it was, or beside the run, or here."""
    in_file = registry.split_file_reference(part["reference"])
    if not in_file:
        return str(part["reference"])
    name = in_file[0].replace("\\", "/").rpartition("/")[2]
    present = [path for path in (Path(in_file[0]), run.path.parent / name, Path(name)) if path.is_file()]
    if not present:
        raise CraniuxError(f"This run used {in_file[0]}, which is not there. Put a copy beside the run.")
    same = [path for path in present if registry.file_hash(path) == part["hash"]]
    return str((same or present)[0].absolute()) + (f":{in_file[1]}" if in_file[1] else "")


def changed_files(configs: list[dict[str, Any]]) -> list[str]:
    files = [
        (registry.split_file_reference(config["reference"]), config) for config in configs if "class" not in config
    ]
    return [in_file[0] for in_file, config in files if in_file and registry.file_hash(in_file[0]) != config["hash"]]


def restore_slot(chain: Chain, slot_id: str, snapshot: dict[str, Any]) -> None:
    slot = chain.slots[slot_id]
    if slot.component.kind not in ("acquisition", "device"):
        slot.adopt_models(snapshot["settings"][slot_id])
        slot.restore(snapshot["state"]["slots"][slot_id])


def rebuild(role: str, configs: list[dict[str, Any]], snapshot: dict[str, Any], seed: int) -> Chain:
    chain = Chain(role, configs, seed)
    chain.preflight(None if role == "acquisition" else Signal(**snapshot["signal"]))
    for slot_id in chain.slots:
        restore_slot(chain, slot_id, snapshot)
    chain.restore({**snapshot["state"], "slots": {}})
    return chain


def for_stand_ins(chain: Chain, given: dict[str, Any]) -> dict[str, Any] | None:
    """An input without what was meant for the source or a device, neither of which runs here."""

    def runs(slot_id: str) -> bool:
        return slot_id in chain.slots and chain.slots[slot_id].component.kind not in ("acquisition", "device")

    match given["kind"]:
        case "set":
            changes = given["changes"].items()
            return {
                **given,
                "changes": {key: value for key, value in changes if key == "exclude" or runs(key.rpartition(".")[0])},
            }
        case "do":
            return given if runs(given["action"].rpartition(".")[0]) else None
        case "job":
            return given if runs(given["slot"]) else None
        case "load":
            parts = {name: part for name, part in given["settings"].items() if runs(name)}
            if chain.role == "acquisition":
                parts[""] = _without_source(given["settings"][""])
            return {**given, "settings": parts}
        case "source":
            return None
    return given


def source_block(
    chain: Chain, index: int, sample: int, raw: Array, feedback: bytes, inputs: list[dict[str, Any]]
) -> Block:
    """The block as the source gave it."""
    block = Block(np.array(raw), index, sample, rate=chain.source_signal.rate, feedback=feedback)
    for given in inputs:
        if given["kind"] == "source":
            given = wire.unpack(wire.pack(given))
            block.markers = [Marker(*marker) for marker in given["markers"]]
            block.invalid, block.bad_channels = given["invalid"], given["bad_channels"]
            block.verdicts, block.envelope["dropped"] = given.get("verdicts", {}), given.get("dropped", [])
            chain.engine._produced = given["values"]
    return block
