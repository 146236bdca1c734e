"""What each subject did from run to run."""

import datetime
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from craniux.errors import CraniuxError
from craniux.recording.annotations import start_time
from craniux.recording.channels import bad_channels, electrode_faults
from craniux.recording.opening import damaged, identity_of
from craniux.recording.run import Run

_OF_SUCCESS = ("success_rate", "balanced_accuracy", "accuracy", "characters_per_minute")
_OF_TRAINING = ("train", "calibration", "held_back", "expected", "rejected")


@dataclass
class RunOutline:
    """`day` counts from the subject's first run, which is on day 1. `bad` is why the run was marked as that.

    `last_warning` is one that came in its last second, as that of a step does which ends the session.
    """

    file: Path
    start_time: datetime.datetime
    session: int
    run: int
    task: str
    seconds: float
    trials: int
    results: dict[str, Any]
    bad: str
    complete: bool
    lost_samples: int
    bad_channels: list[str]
    last_warning: str
    day: int = 1
    copy_of: str = ""

    @property
    def remarks(self) -> str:
        said = [
            self.copy_of and f"a copy of {Path(self.copy_of).name}",
            self.bad and f"marked as bad: {self.bad}",
            "" if self.complete else "incomplete",
            f"{self.lost_samples} samples lost" * bool(self.lost_samples),
            f"bad channels: {len(self.bad_channels)}" * bool(self.bad_channels),
            self.last_warning and f"ended with: {self.last_warning:.80}",
        ]
        return "; ".join(filter(None, said))


def courses(paths: Iterable[Path]) -> tuple[dict[str, list[RunOutline]], dict[str, str]]:
    """Each subject's runs in order of time; and for each file that cannot be read, why."""
    by_subject: dict[str, list[RunOutline]] = {}
    failed, originals = {}, dict[tuple[Any, ...], RunOutline]()
    # A copy most often has the longer name.
    for path in sorted(paths, key=lambda each: len(str(each))):
        try:
            with Run(path) as run:
                outline = _outline(run)
                if (original := originals.setdefault(identity_of(run.attributes), outline)) is not outline:
                    outline.copy_of = str(original.file)
                by_subject.setdefault(run.attributes.get("subject", ""), []).append(outline)
        except CraniuxError as error:
            failed[str(path)] = str(error)
        except (OSError, KeyError, ValueError, RuntimeError) as error:
            failed[str(path)] = str(damaged(path, error))
    for runs in by_subject.values():
        runs.sort(key=lambda each: (each.start_time, each.session, each.run))
        for each in runs:
            each.day = (each.start_time.date() - runs[0].start_time.date()).days + 1
    return dict(sorted(by_subject.items())), failed


def main_results(runs: Iterable[RunOutline]) -> list[str]:
    """The names of the results that are measures and not counts: those of success first, and those of training last."""
    names = {name: None for each in runs for name, value in each.results.items() if isinstance(value, float)}
    return sorted(names, key=lambda name: (name not in _OF_SUCCESS, name.startswith(_OF_TRAINING)))


def _outline(run: Run) -> RunOutline:
    about = run.attributes
    warnings = [each.text for each in run.events("warning", "fault") if each.sample > max(0, len(run.raw) - run.rate)]
    return RunOutline(
        file=run.path,
        start_time=(start_time(run) or datetime.datetime.fromtimestamp(run.path.stat().st_mtime).astimezone()),
        session=about["session"],
        run=about["run"],
        task=about.get("session_name", ""),
        seconds=len(run.raw) / run.rate,
        trials=len(run.events("trial")),
        results=run.results,
        bad=about.get("bad", ""),
        complete=bool(about["complete"]),
        lost_samples=about["lost_samples"],
        bad_channels=[*bad_channels(run, electrode_faults(run))],
        last_warning=warnings[-1].partition("\n")[0] if warnings else "",
    )
