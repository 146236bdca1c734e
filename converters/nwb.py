"""A run as Neurodata Without Borders, through pynwb."""

import datetime
import math
import re
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from craniux.errors import require
from craniux.recording.annotations import distinct_names, start_time
from craniux.recording.columns import storable, to_json
from craniux.recording.run import Run, Variable
from craniux.signals import VOLTS

from .streaming import Progress, Rows, descriptions, event_table

pynwb = require("pynwb", "convert")
hdmf = require("hdmf", "convert")

# NWB insists on a date.
_NO_DATE = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_MOST_DIMENSIONS = 4
_CHUNK_VALUES = 1 << 17
# A table has members of these names.
_TABLE_WORDS = (
    "id",
    "name",
    "description",
    "columns",
    "colnames",
    "tags",
    "timeseries",
    "parent",
    "fields",
    "children",
)


class _Pieces(hdmf.data_utils.AbstractDataChunkIterator):  # type: ignore[name-defined,misc]
    """How pynwb takes an array that is not in memory."""

    def __init__(self, rows: Rows) -> None:
        self._rows, self._pieces = rows, rows.pieces()

    def __iter__(self) -> "_Pieces":
        return self

    def __len__(self) -> int:
        return len(self._rows)

    def __next__(self) -> Any:
        first, rows = next(self._pieces)
        selection = (slice(first, first + len(rows)), *(slice(0, size) for size in rows.shape[1:]))
        return hdmf.data_utils.DataChunk(rows, selection)

    def recommended_chunk_shape(self) -> tuple[int, ...]:
        length, *row_shape = self._rows.shape
        return (max(1, min(length, _CHUNK_VALUES // math.prod(row_shape))), *row_shape)

    def recommended_data_shape(self) -> tuple[int, ...]:
        return self._rows.shape

    @property
    def dtype(self) -> Any:
        return self._rows.dtype

    @property
    def maxshape(self) -> tuple[int, ...]:
        return self._rows.shape


def to_nwb(run: Run, path: Path, progress: Progress) -> None:
    """Every variable and control as a time series, with tables of the trials, events and blocks."""
    about = run.attributes
    nwb = pynwb.NWBFile(
        session_description=f"Craniux session {about.get('session')}, run {about.get('run')}",
        identifier=str(uuid.uuid4()),
        session_start_time=start_time(run) or _NO_DATE,
        session_id=about.get("session_id"),
        experimenter=about["investigators"] or None,
        subject=pynwb.file.Subject(subject_id=about["subject"]) if "subject" in about else None,
        notes=to_json(about),
    )
    if len(run.raw):
        nwb.add_acquisition(_raw(nwb, run, progress))
    for section, meaning in (("sampled", "What the engines put out."), ("controls", "Each first value and change.")):
        variables = {key: each for key, each in getattr(run, section).items() if len(each)}
        module = nwb.create_processing_module(section, meaning)
        for name, variable in zip(_names(variables), variables.values(), strict=True):
            module.add(_series(name, variable, Rows(variable, progress), section == "controls"))
    if len((trials := run.trials())["start_time"]):
        nwb.trials = _intervals("trials", "The task's trials.", trials)
    events = event_table(run)
    starts = events.pop("time")
    times = {"start_time": starts, "stop_time": starts + events["duration"] / run.rate}
    blocks = {"start_time": run.times_of(run.blocks), "stop_time": run.times_of(run.blocks, end=True)}
    for name, meaning, table in (
        ("run_events", "Markers, stimuli, commands, gaps and faults.", times | events),
        ("blocks", "The blocks of the ring.", blocks | run.timing),
    ):
        if len(table["start_time"]):
            nwb.add_time_intervals(_intervals(name, meaning, table))
    with pynwb.NWBHDF5IO(path, "w") as file:
        file.write(nwb)


def _names(names: Iterable[str], reserved: Iterable[str] = ()) -> list[str]:
    return distinct_names(names, lambda name: f"{name}_" if name in reserved else re.sub(r"[/:\\]", "_", name) or "_")


def _texts(values: Iterable[Any]) -> list[str]:
    return [storable(each) if isinstance(each, str) else to_json(each) for each in values]


def _raw(nwb: Any, run: Run, progress: Progress) -> Any:
    common = {"name": "raw", "rate": float(run.rate), "starting_time": 0.0}
    scale = np.broadcast_to(run.scale, len(run.channels))
    if not set(run.channel_units) <= VOLTS.keys():
        # Only an electrical series has a factor for each channel, so differing factors are applied here.
        alike = len(set(scale)) == 1
        return pynwb.TimeSeries(
            data=_Pieces(Rows(run.raw, progress, None if alike else scale)),
            conversion=float(scale[0]) if alike else 1.0,
            unit=(run.unit or "n/a") if len(set(run.channel_units)) == 1 else "see comments",
            comments=to_json({"channel_names": run.channels, "channel_units": run.channel_units}),
            description="The source's samples.",
            **common,
        )
    device = nwb.create_device(name="source", description="The acquisition engine of Craniux.")
    group = nwb.create_electrode_group("channels", "The source's channels.", "unknown", device)
    nwb.add_electrode_column("channel_name", "The name in the run.")
    if placed := np.isfinite(run.positions).any():
        nwb.add_electrode_column("head_position", "To the right ear, the nose and the top, on a head of radius 1.")
    for name, at in zip(run.channels, run.positions.tolist(), strict=True):
        nwb.add_electrode(
            group=group, location="unknown", channel_name=name, **({"head_position": at} if placed else {})
        )
    volts = scale * [VOLTS[unit] for unit in run.channel_units]
    factors = {"conversion": float(volts[0])} if len(set(volts)) == 1 else {"channel_conversion": volts}
    electrodes = nwb.create_electrode_table_region(list(range(len(run.channels))), "Every channel.")
    return pynwb.ecephys.ElectricalSeries(
        data=_Pieces(Rows(run.raw, progress)),
        electrodes=electrodes,
        description="The source's samples.",
        **factors,
        **common,
    )


def _series(name: str, variable: Variable, rows: Rows, is_control: bool) -> Any:
    about = descriptions(variable)
    plain = rows.dtype is not None and len(rows.shape) <= _MOST_DIMENSIONS
    return pynwb.TimeSeries(
        name=name,
        data=_Pieces(rows) if plain else _texts(rows),
        timestamps=variable.times,
        unit=about.pop("unit") or "n/a",
        description=about.pop("help", "") or name,
        comments=to_json({"name": variable.key, **about}),
        continuity="step" if is_control else None,
    )


def _intervals(name: str, meaning: str, table: dict[str, Any]) -> Any:
    def data(values: Any) -> Any:
        numbers = isinstance(values, np.ndarray)
        if not numbers and all(isinstance(each, list) and len(each) == len(values[0]) > 0 for each in values):
            numbers = all(isinstance(item, int | float) for each in values for item in each)
        return np.asarray(values) if numbers else _texts(values)

    columns = [
        hdmf.common.VectorData(name=column, description=original, data=data(values))
        for column, (original, values) in zip(_names(table, _TABLE_WORDS), table.items(), strict=True)
    ]
    return pynwb.epoch.TimeIntervals(name=name, description=meaning, columns=columns, id=np.arange(len(columns[0])))
