"""Prompted runs, and testing and retraining on stored ones.

Each job is a generator that the service advances between its other work. It yields what it is doing, and returns
what to tell the subject.
"""

import datetime
import time
from collections.abc import Generator
from contextlib import suppress
from pathlib import Path
from typing import Any

from craniux import CraniuxError, Session, open_run
from craniux.messages.status import SessionStatus

from .memory import Memory, PromptedRun
from .rig import Rig

Job = Generator[dict[str, Any], None, str]
PURPOSES = {"train": "Calibration", "open": "Test, device still", "closed": "Test, device moving"}
RENEWAL = "processing.renew_baseline"
_PROMPTING = "application.start_prompts"
_SECONDS_WITHOUT_SIGNAL = 15.0
_SECONDS_TO_CLOSE = 120.0


def _doing(text: str, fraction: float | None = None, prompting: bool = False) -> dict[str, Any]:
    return {"text": text, "fraction": fraction and round(fraction, 2), "prompting": prompting}


def _status(rig: Rig, session: Session) -> SessionStatus:
    status = session.status()
    if rig.session is not session or status["state"] != "running":
        raise CraniuxError("It was interrupted. Start it again.")
    return status


def prompted_run(rig: Rig, memory: Memory, purpose: str) -> Job:
    """Show the prompts in a run of their own, keep its score, and for `train` fit a decoder to it."""
    session, source = rig.session, rig.input
    assert session and source
    status = _status(rig, session)
    if purpose != "train" and "trained_accuracy" not in status["results"]:
        raise CraniuxError("There is no decoder to test yet. Calibrate first.")
    began, closed_before = datetime.datetime.now().astimezone(), len(status["runs"])
    session.set({"application.closed_loop": purpose == "closed"})
    first_block = session.new_run()["block"]
    session.do(_PROMPTING)
    try:
        block, block_at = first_block, time.monotonic()
        while _PROMPTING in (status := _status(rig, session))["actions"] or status["block"] <= first_block + 1:
            if status["block"] != block:
                block, block_at = status["block"], time.monotonic()
            elif time.monotonic() - block_at > _SECONDS_WITHOUT_SIGNAL:
                raise CraniuxError("There is no signal. Check the input, and start again.")
            yield _doing(PURPOSES[purpose], status["actions"].get(_PROMPTING), prompting=True)
    finally:
        with suppress(CraniuxError):
            if rig.session is session:
                session.do("application.stop_prompts")
    if _PROMPTING in status["failures"]:
        raise CraniuxError(status["failures"][_PROMPTING].partition(": ")[2])
    path, results = yield from _close_run(rig, session, closed_before, first_block)
    windows = results["windows"]
    memory.kept.prompted.append(
        PromptedRun(
            run=path.name,
            time=began.isoformat(timespec="seconds"),
            input=source.name,
            purpose=purpose,
            windows=windows,
            correct=round(windows * (results["accuracy"] or 0)),
        )
    )
    memory.save()
    if purpose == "train":
        return (yield from retrain(rig, [path]))
    return f"The decoder was right {results['accuracy'] or 0:.0%} of the time."


def _close_run(
    rig: Rig, session: Session, closed_before: int, block: int
) -> Generator[dict[str, Any], None, tuple[Path, dict[str, Any]]]:
    """The file and the results of the run that holds `block`."""
    session.new_run()
    deadline = time.monotonic() + _SECONDS_TO_CLOSE
    while time.monotonic() < deadline:
        closed = _status(rig, session)["runs"]
        for path in closed[closed_before:]:
            with open_run(path) as run:
                if block + 1 in run.blocks:
                    return Path(path), run.results
        yield _doing("Saving")
    raise CraniuxError("The run could not be saved. Ask the lab to check the disk.")


def _act(rig: Rig, action: str, text: str, **arguments: list[str]) -> Generator[dict[str, Any], None, SessionStatus]:
    """Call one of the decoder's actions, and return the status once its outcome is there."""
    session = rig.session
    assert session
    _status(rig, session)
    try:
        session.do(action, False, **arguments)
    except CraniuxError as error:
        raise CraniuxError(str(error).removeprefix(f"{action}: ")) from None
    while action in (status := _status(rig, session))["actions"]:
        yield _doing(text, status["actions"][action])
    # A failure is reported with the next block, and results are gathered once a second.
    block, settled_at = status["block"], time.monotonic() + 1.5
    while (status := _status(rig, session))["block"] < block + 2 or time.monotonic() < settled_at:
        if time.monotonic() > settled_at + _SECONDS_WITHOUT_SIGNAL:
            raise CraniuxError("The signal was lost before the result came. Check the input.")
        yield _doing(text, 1.0)
    if action in status["failures"]:
        raise CraniuxError(status["failures"][action].partition(": ")[2])
    return status


def retrain(rig: Rig, runs: list[Path]) -> Job:
    status = yield from _act(rig, "processing.train", "Training", runs=[*map(str, runs)])
    rig.take_up_decoder()
    results = status["results"]
    return (
        f"The new decoder is in use. It scores {results['trained_accuracy']:.0%}. {results.get('expected', '')}".strip()
    )


def rest(rig: Rig) -> Job:
    yield from _act(rig, RENEWAL, "Rest, and do not think of moving")
    rig.save_decoder()
    return "The decoder is fitted to today's signal."


def score_on_runs(rig: Rig, runs: list[Path]) -> Job:
    report = (yield from _act(rig, "processing.test", "Testing", runs=[*map(str, runs)]))["results"]["test"]
    caution = " It was trained on some of them, so that flatters it." if report["seen"] else ""
    return f"The decoder scores {report['accuracy']:.0%} on those runs.{caution}"
