"""A run as Neurodata Without Borders, through pynwb."""

import datetime
import json
import logging
import math
import re
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from craniux.engine.block import Array
from craniux.errors import listing, require
from craniux.recording.annotations import distinct_names, start_time
from craniux.recording.channels import bad_channels, electrode_faults
from craniux.recording.columns import storable, to_json
from craniux.recording.run import Event, Run, Variable
from craniux.recording.trials import column_of
from craniux.schema import SubjectDetails
from craniux.signals import VOLTS

from .streaming import Progress, Rows, descriptions, event_table

pynwb = require("pynwb", "convert")
hdmf = require("hdmf", "convert")

# NWB insists on a date.
_NO_DATE = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_MOST_DIMENSIONS = 4
_CHUNK_VALUES = 1 << 17
# NWB's best practices ask that a larger array be compressed, and take a lower rate for a mistake.
_LARGEST_UNCOMPRESSED, _LOWEST_RATE = 20e9, 0.01
_EVEN_SECONDS = 1e-8
_MOST_DATA_COLUMNS = 64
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

log = logging.getLogger("craniux")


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


def _stored(rows: Rows) -> Any:
    if rows.dtype is None or len(rows.shape) > _MOST_DIMENSIONS:
        return _texts(rows)
    is_large = math.prod(rows.shape) * rows.dtype.itemsize > _LARGEST_UNCOMPRESSED
    return pynwb.H5DataIO(_Pieces(rows), compression="gzip", compression_opts=1) if is_large else _Pieces(rows)


def to_nwb(run: Run, path: Path, progress: Progress) -> None:
    """Every variable and control as a time series, with tables of the trials, events and blocks."""
    about = run.attributes
    nwb = pynwb.NWBFile(
        session_description=f"Craniux session {about.get('session')}, run {about.get('run')}",
        identifier=str(uuid.uuid4()),
        session_start_time=start_time(run) or _NO_DATE,
        session_id=about.get("session_id"),
        experimenter=about["investigators"] or None,
        subject=_subject(run),
        notes=to_json(about),
    )
    if len(run.raw):
        nwb.add_acquisition(_raw(nwb, run, progress))
    for section, meaning in (("sampled", "What the engines put out."), ("controls", "Each first value and change.")):
        variables = {key: each for key, each in getattr(run, section).items() if len(each)}
        module = nwb.create_processing_module(section, meaning)
        for name, variable in zip(_names(variables), variables.values(), strict=True):
            module.add(
                _series(name, variable, Rows(variable, progress), section == "controls", len(run.raw) / run.rate)
            )
    if len((trials := run.trials())["start_time"]):
        nwb.trials = _intervals("trials", "The task's trials.", trials, run.rate)
    blocks = {"start_time": run.times_of(run.blocks), "stop_time": run.times_of(run.blocks, end=True)}
    for name, meaning, table in (
        ("run_events", "Markers, stimuli, commands, gaps and faults. `duration` is in samples.", _events(run)),
        ("blocks", "The blocks of the ring.", blocks | run.timing),
    ):
        if len(table["start_time"]):
            nwb.add_time_intervals(_intervals(name, meaning, table, run.rate))
    with pynwb.NWBHDF5IO(path, "w") as file:
        file.write(nwb)


def _subject(run: Run) -> Any:
    about = run.attributes
    if missing := [name for name in SubjectDetails.model_fields if not about.get(name)]:
        flags = " ".join(f"--{name} ..." for name in missing)
        log.warning(
            "NWB's checks ask for the subject's %s, which %s lacks. Add %s", listing(missing), run.path.name, flags
        )
    ages = [each if each[0] == "P" else f"P{each}Y" for each in about.get("age", "").split("-") if each]
    return pynwb.file.Subject(
        subject_id=about.get("subject", "anonymous").replace("/", "_"),
        age="/".join(ages) or None,
        sex=about.get("sex") or None,
        species=about.get("species") or None,
    )


def _events(run: Run) -> dict[str, Any]:
    """A cell holds no table, so each name in the events' `data` is a column."""
    events = run.events()
    if len(events) > 1 and events[0].sample == events[-1].sample and len(run.blocks):
        # Intervals that all start together are taken for a mistake.
        events.append(Event(int(run.blocks[-1]), len(run.raw), 0, "end", "", "The run ends.", {}))
    table = event_table(run, events)
    starts, data = table.pop("time"), table.pop("data")
    names = list(dict.fromkeys(name for each in data for name in each))
    table |= {f"data_{name}": column_of([each.get(name) for each in data]) for name in names[:_MOST_DATA_COLUMNS]}
    if others := set(names[_MOST_DATA_COLUMNS:]):
        table["data_others"] = [{name: value for name, value in each.items() if name in others} for each in data]
    table["text"] = [*map(_as_table, table["text"])]
    return {"start_time": starts, "stop_time": starts + table["duration"] / run.rate} | table


def _as_table(text: str) -> Any:
    """The text of a trial, and of some other events, is a JSON object."""
    try:
        return json.loads(text) if text.startswith("{") else text
    except (ValueError, RecursionError):
        return text


def _in_words(value: Any) -> str:
    if isinstance(value, dict):
        return "; ".join(f"{name}: {_in_words(item)}" for name, item in value.items())
    if isinstance(value, list) and "{" in to_json(value):
        return ", ".join(f"({_in_words(item)})" for item in value)
    return "" if value is None else value if isinstance(value, str) else to_json(value)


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
            data=_stored(Rows(run.raw, progress, None if alike else scale)),
            conversion=float(scale[0]) if alike else 1.0,
            unit=(run.unit or "n/a") if len(set(run.channel_units)) == 1 else "see comments",
            comments=to_json({"channel_names": run.channels, "channel_units": run.channel_units}),
            description="The source's samples.",
            **common,
        )
    device = nwb.create_device(name="source", description="The acquisition engine of Craniux.")
    group = nwb.create_electrode_group("channels", "The source's channels.", "unknown", device)
    nwb.add_electrode_column("channel_name", "The name in the run.")
    nwb.add_electrode_column("why_bad", "Empty unless it was unusable for over a tenth of the run.")
    bad = bad_channels(run, electrode_faults(run))
    if placed := np.isfinite(run.positions).any():
        nwb.add_electrode_column("head_position", "To the right ear, the nose and the top, on a head of radius 1.")
    for name, at in zip(run.channels, run.positions.tolist(), strict=True):
        position = {"head_position": at} if placed else {}
        nwb.add_electrode(group=group, location="unknown", channel_name=name, why_bad=bad.get(name, ""), **position)
    volts = scale * [VOLTS[unit] for unit in run.channel_units]
    factors = {"conversion": float(volts[0])} if len(set(volts)) == 1 else {"channel_conversion": volts}
    electrodes = nwb.create_electrode_table_region(list(range(len(run.channels))), "Every channel.")
    return pynwb.ecephys.ElectricalSeries(
        data=_stored(Rows(run.raw, progress)),
        electrodes=electrodes,
        description="The source's samples.",
        **factors,
        **common,
    )


def _series(name: str, variable: Variable, rows: Rows, is_control: bool, seconds: float) -> Any:
    """A table for what NWB's checks take for a mistake in a series: fewer rows than columns, or a very low rate."""
    about, times, data = descriptions(variable), variable.times, _stored(rows)
    unit, meaning, rate = about.pop("unit") or "n/a", about.pop("help", "") or name, _even_rate(times)
    comments = to_json({"name": variable.key, **about})
    if 0 < rate < _LOWEST_RATE and isinstance(data, list):
        # A table takes no JSON. So the last value is given again at the run's end, up to which it held.
        data, times, rate = [*data, data[-1]], np.append(times, seconds), 0.0
    if (not isinstance(data, list) and len(rows) < max(rows.shape)) or 0 < rate < _LOWEST_RATE:
        columns = [
            hdmf.common.VectorData(name="time", description="In seconds.", data=times),
            hdmf.common.VectorData(name="value", description=f"Unit: {unit}. {comments}", data=data),
        ]
        return hdmf.common.DynamicTable(name=name, description=meaning, columns=columns, id=np.arange(len(rows)))
    return pynwb.TimeSeries(
        name=name,
        data=data,
        unit=unit,
        description=meaning,
        comments=comments,
        continuity="step" if is_control else None,
        **({"starting_time": float(times[0]), "rate": rate} if rate else {"timestamps": times}),
    )


def _even_rate(times: Array) -> float:
    """0 unless they are evenly spaced."""
    steps = np.diff(times)
    is_even = len(steps) > 1 and steps[0] > _EVEN_SECONDS and np.ptp(steps) < _EVEN_SECONDS
    return float(len(steps) / (times[-1] - times[0])) if is_even else 0.0


def _intervals(name: str, meaning: str, table: dict[str, Any], rate: float) -> Any:
    """An interval must have a length, so an instant lasts one sample."""

    def data(values: Any) -> Any:
        numbers = isinstance(values, np.ndarray)
        if not numbers and all(isinstance(each, list) and len(each) == len(values[0]) > 0 for each in values):
            numbers = all(isinstance(item, int | float) for each in values for item in each)
        return np.asarray(values) if numbers else _texts(map(_in_words, values))

    starts, stops = table["start_time"], table["stop_time"]
    table = table | {"stop_time": np.where(stops > starts, stops, starts + 1 / rate)}
    columns = [
        hdmf.common.VectorData(name=column, description=original, data=data(values))
        for column, (original, values) in zip(_names(table, _TABLE_WORDS), table.items(), strict=True)
    ]
    return pynwb.epoch.TimeIntervals(name=name, description=meaning, columns=columns, id=np.arange(len(columns[0])))
