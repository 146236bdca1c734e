"""Stands in the ring for a task that another program runs."""

import json
from typing import Any

from craniux import Application, Block, Marker, Output, Param, Signal

from .words import label_in, outcome_in


class External(Application):
    """Sends every device the control signal, and takes labels and the ends of trials from markers.

    Each valid block gives the text `1` and its values, with blanks between. The marker `label left` sets the label,
    `label` alone clears it, and `end` ends a trial, perhaps with its outcome, as in `end {"correct": true}`.
    """

    longest_label_seconds = Param(
        60.0, "A label is cleared after this long, since its program may have died.", unit="s", minimum=0.1
    )
    label = Output("What the program has last said that the subject does; empty for nothing.", plot="text")
    phase_time = Output("Time since that label.", unit="s", plot="")

    def preflight(self, signal: Signal) -> None:
        self.label, self.label_sample = "", 0
        # The condition and the first block of this trial, from its first label.
        self.begun: dict[str, Any] = {}

    def process(self, block: Block) -> None:
        for marker in block.markers:
            if marker.kind == "marker":
                self._take(marker, block)
        self.label, self.phase_time = self.label, (block.sample + block.samples - self.label_sample) / block.rate
        if self.label and self.phase_time > self.longest_label_seconds:
            self.warn(f"The label '{self.label}' has lasted {self.longest_label_seconds:g} s, and is cleared.")
            self.label = ""
        for device in self.device_ids if not block.invalid else ():
            self.command(device, " ".join(["1", *(f"{value:.7g}" for value in block.control)]))

    def _take(self, marker: Marker, block: Block) -> None:
        if (label := label_in(marker.label)) is not None:
            self.label, self.label_sample = label, marker.sample
            if label and not self.begun:
                self.begun = {"condition": label, "first_block": block.index}
        elif (outcome := outcome_in(marker.label)) is not None:
            self.end_trial(**self.begun | self._outcome(outcome))
            self.label, self.begun = "", {}

    def _outcome(self, text: str) -> dict[str, Any]:
        try:
            outcome = json.loads(text)
        except (ValueError, RecursionError):
            outcome = None
        if isinstance(outcome, dict) and not outcome.keys() & {"self", "first_block"}:
            return outcome
        self.warn(f'The outcome {text:.60} is kept as text. For columns, send JSON, as in end {{"correct": true}}')
        return {"text": text}

    def task_resumed(self) -> None:
        self.label, self.begun = "", {}
