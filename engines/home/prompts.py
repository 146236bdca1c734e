"""Labels and scores windows by the prompt that was showing at their end. The task and `evaluate` share it."""

from dataclasses import dataclass, field
from typing import Any

from craniux import Block
from craniux.numerics.self_paced import StartCounter, start_scores

REST, MOVE, NO_LABEL = 0, 1, -1


@dataclass
class PromptScore:
    """`shown` holds the first sample, the end and the label of each prompt that is not over."""

    shown: list[list[int]] = field(default_factory=list)
    windows: list[int] = field(default_factory=lambda: [0, 0])
    correct: list[int] = field(default_factory=lambda: [0, 0])
    starts: StartCounter = field(default_factory=StartCounter)

    def show(self, sample: int, duration: int, label: int) -> None:
        self.shown.append([sample, sample + duration, label])

    def label(self, block: Block) -> int:
        last = block.sample + block.samples - 1
        self.shown = [each for each in self.shown if each[1] > last]
        return max((each for each in self.shown if each[0] <= last), default=[0, 0, NO_LABEL])[2]

    def count(self, label: int, moving: bool, seconds: float) -> None:
        self.starts.add(seconds, moving, label == MOVE, label == REST)
        if label != NO_LABEL:
            self.windows[label] += 1
            self.correct[label] += int(moving == label)

    def results(self) -> dict[str, Any]:
        recalls = [correct / windows for correct, windows in zip(self.correct, self.windows, strict=True) if windows]
        return {
            "accuracy": sum(self.correct) / sum(self.windows) if recalls else None,
            "balanced_accuracy": sum(recalls) / 2 if len(recalls) == 2 else None,
            **start_scores(self.starts),
            "windows": sum(self.windows),
        }
