"""The raw data and the events as FIF, through MNE."""

from pathlib import Path
from typing import Any

import numpy as np

from craniux.engine.block import Array
from craniux.recording.as_mne import RunRaw
from craniux.recording.run import Run

from .ascii_names import channel_names, told
from .streaming import PIECE_VALUES, Progress


def to_fif(run: Run, path: Path, progress: Progress, channel_type: str = "", all_events: bool = False) -> None:
    """The raw data, with the events as annotations. MNE continues in a further file after each 2 GB."""

    class Counted(RunRaw):
        def _read_segment_file(self, data: Array, *arguments: Any, **named: Any) -> None:
            RunRaw._read_segment_file(self, data, *arguments, **named)  # noqa: SLF001
            progress(data.shape[1] * run.raw.shape[1])

    precision = "single" if np.can_cast(run.raw.dtype, np.float32) else "double"
    seconds = max(1, min(len(run.raw), PIECE_VALUES // 8 // run.raw.shape[1])) / run.rate
    raw = Counted(run, channel_type or "eeg", all_events)
    raw.rename_channels(dict(zip(raw.ch_names, told(raw.ch_names, channel_names(raw.ch_names, 255)), strict=True)))
    raw.save(path, fmt=precision, buffer_size_sec=seconds, verbose="error")
