"""Judges a rig's session from outside: by the ramp in its files, by what the hand heard, and by replay."""

from collections import defaultdict
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from craniux import Array, CraniuxError, Run, open_run, replay
from craniux.recording.recovery import recover

from .hardware import BLOCK_SAMPLES, RATE
from .rig import Rig

# How far a gap that is estimated by the clock may be off, in size and in place.
ESTIMATE_SAMPLES = RATE // 10
UNSAFE_SECONDS = 0.5
# An agent allows this much more, since a launcher that is late looks like one that is stopped.
_AGENT_SECONDS = 1.7
# A restarted decoder is up to this far behind itself.
_CHECKPOINT_SECONDS = 1.2
_FEWEST_EXAMPLES = 10

SAMPLES, COMMANDS, UNSAFE, ORPHANS = "samples unaccounted for", "commands doubled", "devices left unsafe", "orphans"
RECORDS, REPLAYS, EXAMPLES = "untrue records", "runs that do not replay", "trainings without their examples"
STUCK = "sessions that did not go on"
KINDS = (SAMPLES, COMMANDS, UNSAFE, ORPHANS, RECORDS, REPLAYS, EXAMPLES, STUCK)


@dataclass
class Verdict:
    """`findings` has a sentence for each thing that was wrong, by its kind. `done` is when each block came back."""

    findings: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    runs: list[Path] = field(default_factory=list)
    incomplete: list[Path] = field(default_factory=list)
    estimate_errors: list[int] = field(default_factory=list)
    longest_unsafe: float = 0.0
    blocks: int = 0
    missing_samples: int = 0
    trainings: int = 0
    done: list[float] = field(default_factory=list)


def judge(rig: Rig, printed: dict[str, Any] | None) -> Verdict:
    """Call it once the launcher has ended, with what that printed."""
    verdict = Verdict()
    verdict.findings[ORPHANS] += [" ".join(each.cmdline()) for each in rig.orphans()]
    _judge_hand(rig, verdict)
    _find_runs(rig, printed, verdict)
    runs = [open_run(path) for path in verdict.runs]
    try:
        runs.sort(key=lambda run: run.attributes["run_in_session"])
        _judge_ramp(runs, verdict)
        _judge_records(runs, rig, verdict)
        _judge_trainings(runs, verdict)
        for run in runs:
            verdict.blocks += len(run.blocks)
            verdict.done += list(run.timing["done_ns"][run.timing["done_ns"] >= 0] / 1e9)
    finally:
        for run in runs:
            run.close()
    for path in verdict.runs:
        try:
            difference = replay(path).difference
        except CraniuxError as error:
            difference = str(error)
        verdict.findings[REPLAYS] += [f"{path.name}: {difference}"] * bool(difference)
    verdict.findings = defaultdict(list, {kind: found for kind, found in verdict.findings.items() if found})
    return verdict


def _judge_hand(rig: Rig, verdict: Verdict) -> None:
    heard = [*rig.hand.heard, (float("inf"), "")]
    numbers = [int(text.split()[1]) for _, text in heard if text.startswith("go")]
    verdict.findings[COMMANDS] += [
        f"go {after} came after go {before}" for before, after in pairwise(numbers) if after <= before
    ]
    for (began, text), (ended, _) in pairwise(heard):
        if not text.startswith("go"):
            continue
        # The task commands in every block, so a hand that hears nothing is one that nobody minds.
        seconds = ended - began - sum(max(0, min(ended, stop) - max(began, start)) for start, stop in rig.frozen)
        verdict.longest_unsafe = max(verdict.longest_unsafe, seconds)
        if seconds > UNSAFE_SECONDS:
            verdict.findings[UNSAFE].append(f"Nothing followed '{text}' for {seconds:.2f} s.")
        allowed = UNSAFE_SECONDS + _AGENT_SECONDS * ("application" in rig.hosted)
        if any(start + allowed < began < stop - 0.01 for start, stop in rig.unattended):
            verdict.findings[UNSAFE].append(f"'{text}' came while the launcher was stopped.")


def _find_runs(rig: Rig, printed: dict[str, Any] | None, verdict: Verdict) -> None:
    for path in rig.folder.glob("runs*"):
        path.chmod(0o755)
    found = set(rig.folder.rglob("*.h5"))
    if printed and not rig.launcher.returncode and found != (named := {Path(each) for each in printed["runs"]}):
        verdict.findings[RECORDS].append(f"It named the runs {sorted(named)}, and there are {sorted(found)}.")
    # A folder that has failed may hold the beginning of a journal that went on in the second place.
    journals = sorted(rig.folder.rglob("*.journal"), key=lambda path: rig.home not in path.parents)
    for journal in journals:
        if journal.exists() and journal.stem not in {path.stem for path in found}:
            if printed and not rig.launcher.returncode and "craniux recover" not in rig.log:
                verdict.findings[RECORDS].append(f"{journal} was left without a word.")
            # What an engine has rescued is a fragment, and the run must own up to lacking it.
            path = recover(journal).path
            found.update([] if path.name.startswith("rescued-") else [path])
    verdict.runs = sorted(found)
    if not found and "is not there any more" not in rig.log:
        verdict.findings[SAMPLES].append("There is no run.")


def _judge_ramp(runs: list[Run], verdict: Verdict) -> None:
    """Each jump of the ramp must be matched by a gap, and each gap by a jump."""
    before: tuple[int, float] | None = None
    for run in runs:
        ramp, gaps = run.raw[:, 0].astype(np.float64), run.events("gap")
        rows = np.flatnonzero(np.isfinite(ramp))
        verdict.missing_samples += len(ramp) - len(rows)
        if len(ramp) - len(rows) != sum(each.duration for each in run.events("missing")):
            verdict.findings[SAMPLES].append(f"{run.path.name} has empty rows that no event explains.")
        if not len(rows):
            before = None
            continue
        steps = np.diff(ramp[rows] - rows)
        jumps = [(int(rows[at + 1]), int(steps[at]), False) for at in np.flatnonzero(steps)]
        # Between two runs, samples are left out on purpose only if the session was suspended.
        if before and before[0] + 1 == run.attributes["run_in_session"] and not run.events("swap"):
            jumps.append((0, int(ramp[rows[0]] - rows[0] - before[1]), False))
        else:
            gaps = [each for each in gaps if each.sample > rows[0]]
        before = (run.attributes["run_in_session"], ramp[rows[-1]] + len(ramp) - rows[-1])
        # A gap that names a stretch stands for any jump in it.
        for gap in (each for each in gaps if "within" in each.data):
            stretch = range(gap.sample - gap.data["within"], gap.sample)
            jumps = [(gap.sample if row in stretch else row, size, False) for row, size, _ in jumps]
        _match(run, jumps + [(each.sample, -each.duration, bool(each.data)) for each in gaps], verdict)


def _match(run: Run, entries: list[tuple[int, int, bool]], verdict: Verdict) -> None:
    groups: list[list[tuple[int, int, bool]]] = []
    for entry in sorted(entries):
        near = groups and entry[0] - groups[-1][-1][0] <= ESTIMATE_SAMPLES * any(
            each[2] for each in [*groups[-1], entry]
        )
        groups[-1:] = [[*groups[-1], entry]] if near else [*groups[-1:], [entry]]
    for group in groups:
        left, estimates = sum(size for _, size, _ in group), sum(estimated for _, _, estimated in group)
        verdict.estimate_errors += [left] * bool(estimates)
        if abs(left) > ESTIMATE_SAMPLES * estimates:
            verdict.findings[SAMPLES].append(f"{run.path.name}: {left} samples at row {group[0][0]}, of {group}")


def _judge_records(runs: list[Run], rig: Rig, verdict: Verdict) -> None:
    heard, untrue = set(rig.hand.texts), verdict.findings[RECORDS]
    blocks: list[int] = []
    for run in runs:
        name, own = run.path.name, run.blocks.tolist()
        blocks += own
        if not run.attributes["complete"]:
            verdict.incomplete.append(run.path)
        if bool(run.events("incomplete")) == bool(run.attributes["complete"]):
            untrue.append(f"{name} does not say why it is not complete.")
        for event in run.events("sent", "unsent"):
            if event.text.startswith("go") and (event.text in heard) != (event.kind == "sent"):
                untrue.append(f"{name} has '{event.text}' as {event.kind}.")
        for role in ("acquisition", "processing", "application"):
            skipped = [each for each in run.events("skipped") if each.source == role]
            named = {block for each in skipped for block in range(each.block, each.block + each.data["blocks"])}
            if set(own) - set(run.file[role]["blocks/block"][:].tolist()) != named:
                untrue.append(f"{name} does not name the blocks that {role} has no record of.")
    if (np.diff(blocks) <= 0).any():
        untrue.append("A block is recorded twice.")
    owned_up = verdict.incomplete or "is not there any more" in rig.log
    told = [each for run in runs for each in run.events("missing", "warning") if "blocks" in each.data]
    explained = {block for each in told for block in range(each.block - each.data["blocks"], each.block)}
    unrecorded = {int(text.split()[1]) for text in heard if text.startswith("go")} - {*blocks} - explained
    if unrecorded and not owned_up:
        verdict.findings[SAMPLES].append(f"The hand heard of blocks that no run has: {sorted(unrecorded)[:9]}")


def _judge_trainings(runs: list[Run], verdict: Verdict) -> None:
    """Each fitting step must end in a model that has had the examples of all valid blocks before it."""
    steps = sorted({(each.block, each.text) for run in runs for each in run.events("step")})
    restarts = [each.block for run in runs for each in run.events("restart") if each.source == "processing"]
    valid: list[int] = []
    # There are none while the AR stage's window fills.
    with_features: set[int] = set()
    models: list[tuple[int, int]] = []
    for run in runs:
        if "application.invalid" in run.sampled:
            flags = run["application.invalid"]
            valid += [block for block, cause in zip(flags.blocks.tolist(), flags.values, strict=True) if not cause]
        if "acquisition.ar-spectrum" in run.sampled:
            with_features.update(run["acquisition.ar-spectrum"].blocks.tolist())
        if "processing.model.examples" in run.controls:
            counts = run["processing.model.examples"]
            models += zip(counts.blocks.tolist(), counts.values.tolist(), strict=True)
    valid_blocks: Array = np.array([block for block in valid if block in with_features])
    for (began, name), (ended, following) in pairwise(steps):
        # A model may come a moment after its step, if the decoder was restarted just then.
        if (name, following) != ("fitting", "gathering") or not valid or valid[-1] < ended + 2 * RATE // BLOCK_SAMPLES:
            continue
        verdict.trainings += 1
        forgotten = sum(block <= ended for block in restarts) * _CHECKPOINT_SECONDS * RATE / BLOCK_SAMPLES
        due = 0.9 * (valid_blocks < began).sum() - forgotten - 2
        # A model that comes out as the last one did is not recorded again.
        found = [count for block, count in models if block <= ended + 2 * RATE // BLOCK_SAMPLES][-1:]
        if due >= _FEWEST_EXAMPLES and max(found, default=0) < due:
            verdict.findings[EXAMPLES].append(f"The fitting at block {began} had {found} examples, not {due:.0f}.")
