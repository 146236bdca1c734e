"""Scores a P300 decoder on recorded flashes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from craniux import Block, CraniuxError, Marker, Scorer, Signal

from .classifiers import area_under_curve

_LABELS = ("target", "nontarget", "flash")
# In a BCI2000 file, flashes further apart than this belong to two characters.
_BREAK_SECONDS = 1.5
# A schedule that no recording has, which tells the epochs of a test from the last ones of the training.
_TESTED = -2


@dataclass
class _Flash:
    label: str
    names: list[str]
    selection: tuple[int, int]
    repetition: int
    evidence: float | None = None
    rejected: bool = False


class SpellerScorer(Scorer):
    """`auc` over every labelled epoch, rejected ones too.

    Where the file says what flashed (BCI2000's P3Speller and Craniux's own runs) it also gives the `text` that all
    repetitions spell, and `accuracy_by_repetitions` from one repetition on. Rejected epochs do not vote.
    """

    def preflight(self, signal: Signal) -> None:
        if "evidence" not in signal.channels:
            raise CraniuxError("It scores the evidence of each flash. Set processing.engine to erp.")
        self.flashes: list[_Flash] = []
        self.file = self.character = self.in_character = self.last_sample = self.sequences = 0
        self.groups: list[list[str]] = []

    def label(self, block: Block, training: bool) -> dict[str, Any]:
        for marker in [] if training else block.markers:
            if marker.kind == "file":
                self.file, self.groups = self.file + 1, []
            elif marker.label == "parameters":
                self._read_matrix(marker.data)
            elif marker.label in _LABELS and marker.kind != "missed":
                self.flashes.append(self._describe(marker, block.rate))
                marker.label, marker.data = "flash", {"schedule": _TESTED, "item": len(self.flashes) - 1}
        return {}

    def _read_matrix(self, parameters: dict[str, Any]) -> None:
        """Codes count the rows and then the columns. Nested menus and other tasks give no text."""
        try:
            (rows,), (columns,) = (np.ravel(parameters[f"NumMatrix{each}"]).astype(int) for each in ("Rows", "Columns"))
            names = np.array([str(each[0]) for each in parameters["TargetDefinitions"]]).reshape(rows, columns)
            self.sequences = int(parameters["NumberOfSequences"])
        except (KeyError, ValueError, TypeError, IndexError):
            return
        self.groups = names.tolist() + names.T.tolist()

    def _describe(self, marker: Marker, rate: float) -> _Flash:
        data = marker.data
        if "names" in data:
            return _Flash(marker.label, data["names"], (self.file, data["selection"]), data["repetition"])
        if not 1 <= data.get("code", 0) <= len(self.groups):
            return _Flash(marker.label, [], (0, 0), 0)
        complete = self.in_character >= self.sequences * len(self.groups)
        if complete or marker.sample - self.last_sample > _BREAK_SECONDS * rate:
            self.character, self.in_character = self.character + 1, 0
        repetition = self.in_character // len(self.groups)
        self.in_character, self.last_sample = self.in_character + 1, marker.sample
        return _Flash(marker.label, self.groups[data["code"] - 1], (self.file, self.character), repetition)

    def score(self, block: Block, labels: dict[str, Any], outputs: dict[str, Any]) -> None:
        for _, schedule, item, evidence, rejected in outputs.get("processing.epochs", ()):
            # Under permuted labels, an epoch may come before the flash that has taken its number.
            if schedule == _TESTED and item < len(self.flashes):
                self.flashes[int(item)].evidence, self.flashes[int(item)].rejected = float(evidence), bool(rejected)

    def results(self) -> dict[str, Any]:
        judged = [flash for flash in self.flashes if flash.evidence is not None]
        if not judged:
            raise CraniuxError("The test recording has no whole epoch after an event named target or nontarget.")
        labelled = [flash for flash in judged if flash.label != "flash"]
        targets = np.array([flash.label == "target" for flash in labelled], bool)
        evidence = np.array([flash.evidence for flash in labelled])
        metrics = {
            "auc": area_under_curve(targets, evidence) if 0 < targets.sum() < len(targets) else None,
            "epochs": len(judged),
            "targets": int(targets.sum()),
            "rejected": sum(flash.rejected for flash in judged),
        }
        selections: dict[tuple[int, int], list[_Flash]] = {}
        for flash in judged:
            if flash.names:
                selections.setdefault(flash.selection, []).append(flash)
        return {**metrics, **_spelling(list(selections.values()))} if selections else metrics


def _winner(flashes: list[_Flash], repetitions: int) -> str:
    totals: dict[str, float] = {}
    for flash in flashes:
        votes = flash.repetition < repetitions and not flash.rejected
        for name in flash.names:
            totals[name] = totals.get(name, 0.0) + (flash.evidence or 0.0) * votes
    return max(totals, key=lambda name: totals[name])


def _attended(flashes: list[_Flash]) -> str | None:
    groups = [set(flash.names) for flash in flashes if flash.label == "target"]
    common = set.intersection(*groups) if groups else set()
    return common.pop() if len(common) == 1 else None


def _spelling(selections: list[list[_Flash]]) -> dict[str, Any]:
    most = 1 + max(flash.repetition for flashes in selections for flash in flashes)
    metrics: dict[str, Any] = {"text": "".join(_winner(flashes, most) for flashes in selections)}
    if known := [(flashes, name) for flashes in selections if (name := _attended(flashes))]:
        accuracies = [
            sum(_winner(flashes, count) == name for flashes, name in known) / len(known) for count in range(1, most + 1)
        ]
        wanted = "".join(name for _, name in known)
        metrics.update(wanted_text=wanted, accuracy=accuracies[-1], accuracy_by_repetitions=accuracies)
    return metrics
