"""Times a user's own session."""

from pathlib import Path
from typing import Any

import numpy as np

from craniux import CraniuxError, open_run, start_session
from craniux.measuring import Measurement, Target
from craniux.session.files import load_session

from .contest import breakdown
from .loads import SETTLING_BLOCKS, read_turn
from .processing import PAPER_BLOCKS
from .response import probed_latencies

_QUICK_SECONDS = 20.0


def certify(folder: Path, full: bool, session: str, changes: dict[str, Any], seconds: float | None) -> Measurement:
    """Whether the session fits its block time."""
    config = load_session(session, changes)
    # A bench must not move a hand. The latency test is the exception, since its device is what it times.
    unplugged = config.roles["application"].engine != "echo" and config.roles["application"].devices
    config = config.changed({"recorder.host": "", **({"application.devices": []} if unplugged else {})})
    with start_session(config, out=folder / "runs") as running:
        deadline_ms = running.wait_for(lambda status: status["loop"])["loop"]["budget_ms"]
        seconds = seconds or (PAPER_BLOCKS * deadline_ms / 1000 if full else _QUICK_SECONDS)
        status = running.wait_for(
            lambda status: status["seconds"] >= seconds or status["state"] != "running", 2 * seconds + 10
        )
        running.stop()
        outcome = running.wait()
    if status["state"] == "suspended" or outcome.blocks <= SETTLING_BLOCKS + 1:
        raise CraniuxError(f"The session did not run long enough to be timed. {status['cause']}")
    with open_run(outcome.runs[-1]) as run:
        probed = probed_latencies(run)
    turns = [read_turn(path, 0) for path in outcome.runs]
    times = np.concatenate([turn.times for turn in turns])
    targets = [
        Target("blocks that took longer than a block lasts", int((times > deadline_ms).sum()), 0),
        Target("blocks that fell behind and were stale", sum(turn.stale_blocks for turn in turns), 0),
        Target("lost samples", outcome.lost_samples, 0),
    ]
    verdict = "fits" if all(target.met for target in targets) else "does NOT fit"
    figures = {
        "verdict": f"It {verdict} its block time of {deadline_ms:.4g} ms.",
        **breakdown({"craniux": turns[-1]}, config.name),
    }
    if len(probed):
        figures.update(
            {
                f"zero crossing to the device's answer, {name} (ms)": float(measure(probed))
                for name, measure in _SPREAD.items()
            }
        )
    method = f"The first {status['seconds']:.0f} s of the session, paced, without windows, recorded on this host."
    return Measurement(
        method + " Its devices were left out." * bool(unplugged),
        {"processing time": times},
        deadline_ms,
        figures,
        targets,
    )


_SPREAD: dict[str, Any] = {"mean": np.mean, "SD": np.std, "maximum": np.max}
