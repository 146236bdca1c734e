"""The files of one run: its signal as BrainVision, its channels, its events and what describes them."""

import logging
import re
from pathlib import Path
from typing import Any

import numpy as np

from craniux.errors import listing
from craniux.recording.annotations import Annotation, annotations, distinct_names
from craniux.recording.channels import bad_channels, electrode_faults, type_of
from craniux.recording.resampling import outages
from craniux.recording.run import Run
from craniux.recording.trials import conditions_of

from ..ascii_names import channel_names, in_ascii, told
from ..signals import Signals
from ..streaming import Progress
from .tsv import NO_VALUE, write_json, write_rows

IDENTITY = "CraniuxRun"

_COUNTED = {"eeg": "EEG", "eog": "EOG", "ecg": "ECG", "emg": "EMG", "misc": "MISC"}
_EVENT_COLUMNS = {
    "onset": "Seconds from the first sample.",
    "duration": "In seconds.",
    "trial_type": "trial/CONDITION for a trial, and the label of a marker or stimulus.",
    "sample": "The onset's sample, counted from 0.",
    "condition": "What the trial asked for.",
    "step": "The step of the protocol.",
    "channel": "The channel that the event is about.",
}
# BIDS gives these a meaning and a form of its own.
_RESERVED = (*_EVENT_COLUMNS, "value", "response_time", "stim_file", "HED")
_IN_OTHER_COLUMNS = ("start_time", "stop_time", "condition", "step", "protocol_step")
_MOST_DATA_COLUMNS = 64

log = logging.getLogger("craniux")


def identity(run: Run) -> str:
    """What a run is known by when it is exported again, whatever its file is called."""
    return f"{run.attributes.get('session_id')}-{run.attributes.get('run_in_session')}"


def names_in_bids(names: list[str]) -> list[str]:
    """A comma parts the fields of a BrainVision header."""
    return channel_names(names, 255, lambda name: re.sub(r"^[=+\-@'\"]|[,;]", "_", name))


def write_recording(run: Run, path: Path, progress: Progress, channel_type: str, all_events: bool) -> None:
    """`path` is the header, and names the others."""
    signals, faults = Signals(run, progress), electrode_faults(run)
    names, stem = told(signals.names, names_in_bids(signals.names)), path.name.rpartition("_")[0]
    own = len(run.channels)
    types = [
        type_of(name, unit, channel_type if place < own else "misc")
        for place, (name, unit) in enumerate(zip(signals.names, signals.units, strict=True))
    ]
    units = [in_ascii(unit).replace(",", " ").replace("uV", "µV").strip() or NO_VALUE for unit in signals.units]
    _write_brainvision(path, signals, run.rate, names, units)

    bad = bad_channels(run, faults)
    channels = [
        {"name": name, "type": kind.upper(), "units": unit, "low_cutoff": None, "high_cutoff": None}
        | {"status": "bad" if old in bad else _soundness(run, place), "status_description": bad.get(old)}
        for place, (old, name, kind, unit) in enumerate(zip(signals.names, names, types, units, strict=True))
    ]
    write_rows(path.with_name(f"{stem}_channels.tsv"), channels)

    notes = annotations(run, faults, all_events) + outages(signals.streams, run)
    _write_events(path.with_name(f"{stem}_events.tsv"), run, notes, dict(zip(signals.names, names, strict=True)))
    write_json(path.with_suffix(".json"), _sidecar(run, stem, channel_type, types))


def _soundness(run: Run, place: int) -> str | None:
    """None for a channel that nothing judged."""
    judging, trusted = (run.controls.get(f"acquisition.{name}") for name in ("electrode_kind", "trusted_channels"))
    if place >= len(run.channels) or judging is None or judging[:1][0] == "none":
        return None
    return None if trusted and run.channels[place] in trusted[:1][0] else "good"


def _write_events(path: Path, run: Run, notes: list[Annotation], channels: dict[str, str]) -> None:
    """A trial's columns and a marker's data are further columns."""
    table = {name: column for name, column in run.trials().items() if name not in _IN_OTHER_COLUMNS}
    conditions, in_data = conditions_of(run), list(dict.fromkeys(name for each in notes for name in each.data or ()))
    if left_out := in_data[_MOST_DATA_COLUMNS:]:
        log.warning("The table of events leaves out these data of markers: %s.", listing(left_out))
    own = list(dict.fromkeys([*table, *in_data[:_MOST_DATA_COLUMNS]]))
    legal = distinct_names(own, lambda name: "task_" * (name in _RESERVED) + (re.sub(r"\W", "_", name) or "_"))
    columns, rows = dict(zip(own, legal, strict=True)), []
    for each in sorted(notes, key=lambda note: note.onset):
        row: dict[str, Any] = {"onset": each.onset, "duration": each.duration, "trial_type": each.text}
        row |= {"sample": round(each.onset * run.rate)} | ({"channel": channels[each.channel]} if each.channel else {})
        if each.trial is not None:
            row |= {"condition": conditions[each.trial], "step": each.step}
            row |= {columns[name]: column[each.trial] for name, column in table.items()}
        rows.append(row | {columns[name]: value for name, value in (each.data or {}).items() if name in columns})
    if rows:
        write_rows(path, rows)
        meanings = _EVENT_COLUMNS | {new: f"The run's '{old}' of a trial or a marker." for old, new in columns.items()}
        used = {name for row in rows for name in row} - {"onset", "duration"}
        write_json(
            path.with_suffix(".json"), {name: {"Description": meanings[name]} for name in meanings if name in used}
        )


def _write_brainvision(header: Path, signals: Signals, rate: float, names: list[str], units: list[str]) -> None:
    data, markers = header.with_suffix(".eeg"), header.with_suffix(".vmrk")
    with data.open("wb") as file:
        for _, rows in signals.pieces():
            file.write(np.ascontiguousarray(rows, "<f4").data)
    common = ["", "[Common Infos]", "Codepage=UTF-8", f"DataFile={data.name}"]
    layout = ["DataFormat=BINARY", "DataOrientation=MULTIPLEXED", f"NumberOfChannels={len(names)}"]
    layout += [f"SamplingInterval={1e6 / rate!r}", "", "[Binary Infos]", "BinaryFormat=IEEE_FLOAT_32"]
    channels = [f"Ch{number}={name},,1,{unit}" for number, (name, unit) in enumerate(zip(names, units, strict=True), 1)]
    contents = {
        header: [
            "Brain Vision Data Exchange Header File Version 1.0",
            *(*common, f"MarkerFile={markers.name}", *layout, "", "[Channel Infos]", *channels),
        ],
        # The events are in their own table, which readers of BIDS prefer.
        markers: ["Brain Vision Data Exchange Marker File, Version 1.0", *common, "", "[Marker Infos]"],
    }
    for path, lines in contents.items():
        path.write_bytes("\r\n".join([*lines, ""]).encode())


def _sidecar(run: Run, stem: str, channel_type: str, types: list[str]) -> dict[str, Any]:
    kind = "EEG" if channel_type == "eeg" else "iEEG"
    counted = _COUNTED | ({"ecog": "ECOG", "seeg": "SEEG", "misc": "Misc"} if kind == "iEEG" else {})
    return {
        "TaskName": stem.partition("_task-")[2].partition("_")[0],
        "SamplingFrequency": run.rate,
        # A run knows none of these three.
        f"{kind}Reference": NO_VALUE,
        "PowerLineFrequency": NO_VALUE,
        "SoftwareFilters": NO_VALUE,
        "SoftwareVersions": f"Craniux {run.attributes['versions'].get('craniux', '')}".strip(),
        "RecordingDuration": (len(run.raw) - 1) / run.rate,
        "RecordingType": "discontinuous" if run.events("gap") else "continuous",
        **{f"{word}ChannelCount": types.count(name) for name, word in counted.items()},
        IDENTITY: identity(run),
    }
