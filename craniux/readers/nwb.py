"""Neurodata Without Borders, through pynwb: one electrical series, with the file's intervals as markers."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from craniux.engine.block import Array, Marker
from craniux.errors import CraniuxError, require
from craniux.numerics.timestamps import FittedStamps, rate_and_gaps
from craniux.readers.recording import ReadOptions, Recording, SpooledRecording, choose_signal, label_of

_NAME_COLUMNS = ("channel_name", "label", "name")
_LABEL_COLUMNS = ("text", "label", "condition", "trial_type", "stimulus_name")
_MARKER_KINDS = ("marker", "stimulus")


class _Rows:
    """Times the recording's scale, they are µV."""

    def __init__(self, data: Any, offsets: Array) -> None:
        self._data, self._offsets = data, offsets

    def __len__(self) -> int:
        return len(self._data)

    def __getitem__(self, rows: slice) -> Array:
        values: Array = self._data[rows].reshape(-1, len(self._offsets))
        return values + self._offsets if self._offsets.any() else values


def read(path: Path, options: ReadOptions) -> Recording:
    pynwb = require("pynwb", "formats")
    with ExitStack() as stack:
        nwb = stack.enter_context(pynwb.NWBHDF5IO(path, "r")).read()
        found = [each for each in nwb.objects.values() if type(each) is pynwb.ecephys.ElectricalSeries]
        acquired = [each.parent is nwb for each in found]
        series = found[choose_signal(path, [each.name for each in found], options.stream, acquired)]
        if series.data.ndim > 2:
            raise CraniuxError(f"{path}: '{series.name}' is not samples x channels.", "stream")
        names = _channel_names(series)
        volts = series.conversion * np.asarray(series.channel_conversion or np.ones(len(names)), float)
        rows = _Rows(series.data, series.offset / volts)
        recording = SpooledRecording(rows, names, options.rate or series.rate, scale=tuple((1e6 * volts).tolist()))
        if series.timestamps is not None:
            times = np.asarray(series.timestamps[:])
            rate, recording.gaps = rate_and_gaps(times)
            recording.rate = options.rate or round(rate, 3)
        for name, table in nwb.intervals.items():
            if len(table) and name != "blocks" and not (name == "trials" and "run_events" in nwb.intervals):
                starts = np.asarray(table["start_time"][:])
                if series.timestamps is None:
                    samples = np.round((starts - series.starting_time) * series.rate).astype(int).tolist()
                else:
                    placed = FittedStamps(times, recording.gaps, recording.rate).place(starts)
                    samples = [-1 if sample is None else sample for sample, _ in placed]
                _add_intervals(recording, table, samples)
        recording.release = stack.pop_all().close
    return recording


def _channel_names(series: Any) -> list[str]:
    table, rows = series.electrodes.table, series.electrodes.data[:]
    column = next((table[name][:] for name in _NAME_COLUMNS if name in table.colnames), None)
    count = series.data.shape[1] if series.data.ndim == 2 else 1
    if column is None or len(rows) != count:
        return [f"ch{number}" for number in range(1, count + 1)]
    return [str(column[row]) for row in rows]


def _add_intervals(recording: Recording, table: Any, samples: list[int]) -> None:
    """Craniux's own `run_events` also hold commands, faults and gaps."""
    seconds = np.nan_to_num(np.asarray(table["stop_time"][:]) - table["start_time"][:])
    labels = next((table[name][:] for name in _LABEL_COLUMNS if name in table.colnames), [table.name] * len(table))
    kinds = ["marker"] * len(table)
    if table.name == "run_events":
        kinds, seconds = table["kind"][:], table["duration"][:] / recording.rate
    for sample, label, kind, length in zip(samples, labels, kinds, seconds.tolist(), strict=True):
        if kind == "gap":
            recording.gaps = sorted({*recording.gaps, sample})
        elif kind in _MARKER_KINDS:
            text = label_of(float(label)) if isinstance(label, int | float | np.number) else str(label)
            recording.markers.append(Marker(sample, text, kind, round(length * recording.rate), {"table": table.name}))
