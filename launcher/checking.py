"""What `craniux check` does: the contract on a researcher's file, and a session's preflight."""

import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from craniux import Block, CraniuxError, Device, LiveSource, Signal
from craniux.engine import registry
from craniux.engine.slot import Slot
from craniux.errors import unknown
from craniux.offline.contract import check_session, check_stages
from craniux.offline.local_ring import build_chains, check_protocol
from craniux.ring.protocol import Protocol
from craniux.session.config import SessionConfig, absolute_reference, default_id
from craniux.session.files import load_session

# The preset that each kind is tried in, and how it is changed for that.
_USUAL_SESSIONS: dict[str, tuple[str, dict[str, Any]]] = {
    "acquisition": ("playback", {"acquisition.stages": []}),
    "stage": (
        "playback",
        {"acquisition.engine": "sim-ecog", "acquisition.stages": [], "processing.engine": "template"},
    ),
    "processing": ("center-out", {}),
    "application": ("center-out", {"protocol": "none", "processing.stages": [], "processing.engine": "template"}),
    "device": ("threshold-crossing", {}),
}


def preflight(session: str | SessionConfig, changes: dict[str, Any]) -> dict[str, Any]:
    """What each engine and stage would put out. Roles of other hosts are checked on this one."""
    config = load_session(session, changes)
    config.check()
    for name, part in config.companions.items():
        Slot("companions", part.config(name, "companion"), 0)
    with redirect_stdout(sys.stderr):
        chains = build_chains(config, 0)
        chains["acquisition"].engine.close()
    check_protocol(Protocol(config.protocol, config.optional_roles), chains)
    parts = {}
    for role, chain in chains.items():
        engine, others = chain.slots[""], [slot for slot in chain.slots.values() if slot.id]
        for slot in [*others, engine] if role == "processing" else [engine, *others]:
            parts[slot.key] = Path(slot.reference).name + _description(slot.output_signal)
    return {"preflight": "passed", "chain": parts, "protocol": [step.name for step in config.protocol]}


def _description(signal: Signal | None) -> str:
    if signal is None:
        return ""
    return f": {' x '.join(map(str, signal.shape))} at {signal.rate:g} Hz" + f", in {signal.unit}" * bool(signal.unit)


def check_file(reference: str, session: str, changes: dict[str, Any], blocks: int) -> dict[str, dict[str, Any]]:
    """A report for each class of the file. That of one which breaks the contract has a `failure`."""
    path, wanted = registry.split_file_reference(absolute_reference(reference, "The file")) or ("", "")
    # What the file prints must not mix with the result.
    with redirect_stdout(sys.stderr), threadpool_limits(1):
        classes = {name: each for name, each in registry.classes_in_file(path).items() if each.kind in _USUAL_SESSIONS}
        if not classes:
            raise CraniuxError(f"{path} defines no engine, stage or device. `craniux new` writes one to start from.")
        if wanted and wanted not in classes:
            raise unknown("class", wanted, classes)
        # A class that only serves as the base of another need not work alone.
        bases = {base for each in classes.values() for base in each.__mro__[1:]}
        reports = {}
        for name in [wanted] if wanted else [name for name, each in classes.items() if each not in bases]:
            config = _session_with(classes[name], path, session).changed(changes)
            reports[name] = {"kind": classes[name].kind, "session": config.name}
            try:
                reports[name].update(_check_class(classes[name], config, blocks))
            except Exception as error:
                reports[name].update(contract="failed", failure=_explained(error, path))
        return reports


def _session_with(component: Any, path: str, session: str) -> SessionConfig:
    """The session, with the class put in its place unless it is there already."""
    kind, reference = component.kind, f"{path}:{component.__name__}"
    config = load_session(session) if session else load_session(*_USUAL_SESSIONS[kind])
    slots = [slot for role in config.roles.values() for slot in role.slots()]
    if any(slot["kind"] == kind and slot["reference"] in (path, reference) for slot in slots):
        return config
    if kind == "stage":
        stages = [*config.roles["acquisition"].stages, f"{default_id(path)}:{reference}"]
        return config.changed({"acquisition.stages": stages})
    key = f"application.{default_id(path)}.device" if kind == "device" else f"{kind}.engine"
    return config.changed({key: reference})


def _check_class(component: Any, config: SessionConfig, blocks: int) -> dict[str, Any]:
    for base, method in ((Device, "send"), (LiveSource, "receive")):
        if issubclass(component, base):
            if getattr(component, method) is getattr(base, method):
                raise CraniuxError(f"It needs a {method} method.")
            preflight(config, {})
            return {"contract": "passed preflight; the rest needs its hardware"}
    with _timed(component, "read" if component.kind == "acquisition" else "process") as seconds:
        report = check_session(config, blocks)
    if count := report.invalid.get("non-finite"):
        raise CraniuxError(f"In {count} of {report.blocks} blocks a value was NaN or infinite. Allow for zeros.")
    if component.kind == "stage":
        check_stages(config)
    times = 1000 * np.array(seconds[: report.blocks])
    median, block_ms = float(np.median(times)), 1000 * report.block_seconds
    slow = [f"It takes {median:.3g} ms for a block of {block_ms:.3g} ms, and will fall behind."] * (median > block_ms)
    return {
        "contract": "passed",
        "blocks": report.blocks,
        "ms_per_block": {"median": median, "99%": float(np.percentile(times, 99)), "worst": float(times.max())},
        "block_ms": block_ms,
        "warnings": [*report.warnings, *slow],
    }


@contextmanager
def _timed(component: Any, name: str) -> Iterator[list[float]]:
    """The time of each call of a method, without what the framework and the other engines take."""
    method, seconds = getattr(component, name), []

    def timed(self: Any, block: Block) -> Any:
        began = time.perf_counter()
        result = method(self, block)
        seconds.append(time.perf_counter() - began)
        return result

    setattr(component, name, timed)
    try:
        yield seconds
    finally:
        setattr(component, name, method)


def _explained(error: Exception, path: str) -> str:
    """A refusal's message, or a traceback that starts in the researcher's file."""
    if isinstance(error, CraniuxError | NotImplementedError) and str(error):
        return str(error)
    frames = error.__traceback__
    while frames and Path(frames.tb_frame.f_code.co_filename) != Path(path).resolve():
        frames = frames.tb_next
    return "".join(traceback.format_exception(type(error), error, frames or error.__traceback__)).rstrip()
