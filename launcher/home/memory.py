"""What outlives a reboot: the subject's choices, the stop button, and each calibration's score."""

import logging
import threading
import time
from pathlib import Path
from typing import Any

from pydantic import BaseModel, Field, ValidationError

from craniux.errors import CraniuxError

from .settings import read_json, write_json

log = logging.getLogger("craniux.home")


class PromptedRun(BaseModel):
    """`windows` is how many the decoder of that day was scored on: none before the first training."""

    run: str
    time: str
    input: str
    purpose: str
    windows: int = 0
    correct: int = 0


class Kept(BaseModel):
    """`settings` holds parameters by device, and then by key."""

    input: str = ""
    output: str = ""
    stopped: bool = False
    settings: dict[str, dict[str, Any]] = Field(default_factory=dict)
    prompted: list[PromptedRun] = Field(default_factory=list)


class Memory:
    """Change `kept`, then `save`. A full disk costs only the remembering."""

    def __init__(self, folder: Path) -> None:
        self._path, self._lock = folder / "memory.json", threading.Lock()
        self.kept, self.problem = Kept(), ""
        if self._path.exists():
            try:
                self.kept = Kept.model_validate(read_json(self._path))
            except (CraniuxError, ValidationError) as error:
                aside = self._path.replace(self._path.with_suffix(f".{int(time.time())}.unread"))
                log.error("The earlier choices cannot be read, and are set aside as %s. %s", aside, error)
                # The stop button may have been among them.
                self.kept.stopped, self.problem = True, "The earlier choices were lost. Choose the devices again."
                write_json(self._path, self.kept.model_dump())

    def save(self) -> None:
        with self._lock:
            try:
                write_json(self._path, self.kept.model_dump())
                self.problem = ""
            except (CraniuxError, OSError) as error:
                self.problem = f"Choices are not being saved. {error}"

    def accuracy_by_day(self) -> list[dict[str, Any]]:
        """For the chosen input, oldest first."""
        days: dict[str, list[PromptedRun]] = {}
        for each in self.kept.prompted:
            if each.windows and each.input == self.kept.input:
                days.setdefault(each.time[:10], []).append(each)
        totals = {day: (sum(r.correct for r in runs), sum(r.windows for r in runs)) for day, runs in days.items()}
        return [
            {"day": day, "accuracy": right / count, "windows": count} for day, (right, count) in sorted(totals.items())
        ]
