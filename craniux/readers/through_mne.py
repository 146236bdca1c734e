"""EDF, BDF, BrainVision, FIF and GDF, read piece by piece through MNE."""

import warnings
from pathlib import Path
from typing import Any

import mne
import numpy as np

from craniux.engine.block import Array, Marker
from craniux.errors import CraniuxError
from craniux.readers.recording import ReadOptions, Recording

_CUT_SHORT = ("does not match the file size", "Invalid tag with only")
_STIMULUS_CHUNK = 1 << 16


class _Rows:
    """Slices of an MNE `Raw`, with voltages in microvolts."""

    def __init__(self, raw: Any, picks: list[int], factors: Array) -> None:
        self._raw, self._picks, self._factors = raw, picks, factors

    def __len__(self) -> int:
        return int(self._raw.n_times)

    def __getitem__(self, rows: slice) -> Array:
        start, stop, _ = rows.indices(len(self))
        return np.asarray(self._raw.get_data(self._picks, start, stop, verbose="error").T * self._factors)


def read(path: Path, options: ReadOptions) -> Recording:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        raw = mne.io.read_raw(path, preload=False, verbose="warning")
    if any(sign in str(warning.message) for warning in caught for sign in _CUT_SHORT):
        raise CraniuxError(f"{path} is cut short: it does not hold what its header says. Copy it again.")
    kinds = raw.get_channel_types()
    picks = [number for number, kind in enumerate(kinds) if kind != "stim"]
    volts = [raw.info["chs"][number]["unit"] == mne.io.constants.FIFF.FIFF_UNIT_V for number in picks]
    units = [
        "µV" if is_voltage else mne.defaults.DEFAULTS["si_units"].get(kinds[number], "")
        for number, is_voltage in zip(picks, volts, strict=True)
    ]
    rows = _Rows(raw, picks, np.where(volts, 1e6, 1.0))
    # A file that is cut short fails here, and not in the middle of a session.
    rows[len(rows) - 1 :]
    markers = _annotations(raw) + [
        marker for number, kind in enumerate(kinds) if kind == "stim" for marker in _triggers(raw, number)
    ]
    return Recording(
        rows,
        [raw.ch_names[number] for number in picks],
        float(raw.info["sfreq"]),
        unit="µV" if any(volts) or not units else units[0],
        channel_units=units if len(set(units)) > 1 else [],
        markers=markers,
    )


def _annotations(raw: Any) -> list[Marker]:
    rate = raw.info["sfreq"]
    return [
        Marker(
            round((each["onset"] - raw.first_time) * rate),
            str(each["description"]),
            duration=round(each["duration"] * rate),
        )
        for each in raw.annotations
    ]


def _triggers(raw: Any, channel: int) -> list[Marker]:
    """Each change of a trigger channel to a code other than 0. BioSemi keeps its status above bit 16."""
    markers, before = [], None
    for start in range(0, raw.n_times, _STIMULUS_CHUNK):
        values = raw.get_data([channel], start, min(raw.n_times, start + _STIMULUS_CHUNK), verbose="error")[0]
        codes = np.nan_to_num(values).astype(np.int64) & 0xFFFF
        changed = np.diff(codes, prepend=codes[0] if before is None else before) != 0
        markers += [
            Marker(start + int(sample), str(codes[sample])) for sample in np.flatnonzero(changed & (codes != 0))
        ]
        before = codes[-1]
    return markers
