"""A Craniux run as a recording. What its application put out serves as labels."""

from pathlib import Path
from typing import Any

import numpy as np

from craniux.engine.block import Marker
from craniux.engine.declarations import Output
from craniux.readers.recording import MARKED_BAD, ReadOptions, RecordedStream, Recording
from craniux.recording.events import as_shown
from craniux.recording.rows import Cursor, variable_rows
from craniux.recording.run import Run


class RunRecording(Recording):
    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._run = run = Run(path)
        markers = [
            Marker(each.sample, each.text, each.kind, each.duration, each.data)
            for each in as_shown(run.events())
            if each.kind in ("marker", "stimulus", "missed")
        ]
        source = run.description("acquisition")
        super().__init__(
            run.raw,
            run.channels,
            run.rate,
            run.unit,
            tuple(np.ravel(run.scale)),
            run.channel_units if len(set(run.channel_units)) > 1 else [],
            markers,
            block_seconds=source[0]["output"]["block_seconds"] if source else None,
            gaps=[each.sample for each in run.events("gap")],
            warnings=[f"{path.name} {MARKED_BAD}: {reason}"] if (reason := run.attributes.get("bad")) else [],
        )
        self.trial_ends = np.rint(run.trials()["stop_time"] * run.rate).astype(int).tolist()
        outputs = run.declared("outputs")
        self.streams = {
            name: RecordedStream(Output(**outputs[each.key]), each, each.times) for name, each in run.streams.items()
        }
        declared = run.description("application")[0]["outputs"] if run.description("application") else {}
        self._names = [name for name, each in declared.items() if each["send"] and f"application.{name}" in run.sampled]
        self._cursors: dict[str, Cursor] = {}
        self._block, self._labels = -1, dict[str, Any]()

    def labels(self, sample: int) -> dict[str, Any]:
        run = self._run
        block = int(run.blocks[max(0, int(np.searchsorted(run.timing["sample"], sample, side="right")) - 1)])
        if block < self._block or not self._cursors:
            self._cursors = {name: Cursor(variable_rows(run.sampled[f"application.{name}"])) for name in self._names}
        if block != self._block:
            rows = {name: cursor.take(block) for name, cursor in self._cursors.items()}
            self._block, self._labels = block, {name: found[-1] for name, found in rows.items() if found}
        return dict(self._labels)

    def close(self) -> None:
        self._run.close()
