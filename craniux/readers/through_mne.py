"""EDF, BDF, BrainVision, FIF and GDF, read piece by piece through MNE."""

import re
import struct
import warnings
from pathlib import Path
from typing import Any

import mne
import numpy as np

from craniux.engine.block import Array, Marker
from craniux.errors import CraniuxError, listing
from craniux.readers.recording import ReadOptions, Recording
from craniux.readers.units import in_microvolts, microvolts_in

_CUT_SHORT = ("does not match the file size", "Invalid tag with only")
_STIMULUS_CHUNK = 1 << 16
_TILE_VALUES = 1 << 20
_GDF_UNITS = {4256: "V", 4274: "mV", 4275: "µV", 4276: "nV", 0: ""}


class _Rows:
    """Slices of an MNE `Raw`, times `factors`."""

    def __init__(self, raw: Any, picks: list[int], factors: Array) -> None:
        self._raw, self._picks, self._factors = raw, picks, factors

    def __len__(self) -> int:
        return int(self._raw.n_times)

    def __getitem__(self, rows: slice) -> Array:
        start, stop, _ = rows.indices(len(self))
        return np.asarray(self._raw.get_data(self._picks, start, stop, verbose="error").T * self._factors)


class _MixedRateRows:
    """MNE stretches slower channels to fit whatever is asked for, which is right only for whole data records.

    So this reads fixed tiles of whole records, with a record to spare on each side.
    """

    def __init__(self, rows: _Rows, record: int, channels: int) -> None:
        self._rows, self._record = rows, record
        self._size = record * max(1, _TILE_VALUES // (record * channels))
        self._cached = (-1, np.empty(0))

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, rows: slice) -> Array:
        start, stop, _ = rows.indices(len(self))
        firsts = range(start - start % self._size, stop, self._size)
        return np.concatenate([self._tile(first)[max(0, start - first) : stop - first] for first in firsts])

    def _tile(self, first: int) -> Array:
        if self._cached[0] != first:
            margin = min(first, self._record)
            self._cached = (
                first,
                self._rows[first - margin : first + self._size + self._record][margin:][: self._size],
            )
        return self._cached[1]


def read(path: Path, options: ReadOptions) -> Recording:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        raw = mne.io.read_raw(path, preload=False, verbose="warning")
    complaints = " ".join(str(warning.message) for warning in caught)
    if any(sign in complaints for sign in _CUT_SHORT) or _brainvision_is_cut(path, raw):
        raise CraniuxError(f"{path} is cut short: it does not hold what its header says. Copy it again.")
    notes = [f"Some events lie outside the signal, and are left out. Is {path.name} whole?"] * ("Omitted" in complaints)
    kinds = raw.get_channel_types()
    picks = [number for number, kind in enumerate(kinds) if kind != "stim"]
    names = [raw.ch_names[number] for number in picks]
    rows: _Rows | _MixedRateRows
    if path.suffix.casefold() in (".edf", ".bdf", ".gdf"):
        rows, units = _edf_rows(path, raw, picks, options, notes)
    else:
        volts = [raw.info["chs"][number]["unit"] == mne.io.constants.FIFF.FIFF_UNIT_V for number in picks]
        rows = _Rows(raw, picks, np.where(volts, 1e6, 1.0))
        others = mne.defaults.DEFAULTS["si_units"]
        units = ["µV" if volt else others.get(kinds[number], "") for number, volt in zip(picks, volts, strict=True)]
    # A file that is cut short fails here, and not in the middle of a session.
    rows[len(rows) - 1 :]
    markers = _annotations(raw) + [
        marker for number, kind in enumerate(kinds) if kind == "stim" for marker in _triggers(raw, number)
    ]
    unit, _, channel_units = in_microvolts(units, "")
    rate = float(raw.info["sfreq"])
    return Recording(rows, names, rate, unit, channel_units=channel_units, markers=markers, warnings=notes)


def _brainvision_is_cut(path: Path, raw: Any) -> bool:
    """MNE takes the length from the size of the data file."""
    if path.suffix.casefold() != ".vhdr":
        return False
    header = path.read_text("latin-1")
    stated, bits = re.search(r"(?im)^DataPoints=(\d+)", header), re.search(r"(?im)^BinaryFormat=\w+_(\d+)", header)
    if bits and Path(raw.filenames[0]).stat().st_size % (len(raw.ch_names) * int(bits[1]) // 8):
        return True
    return bool(stated and int(stated[1]) > raw.n_times)


def _edf_rows(
    path: Path, raw: Any, picks: list[int], options: ReadOptions, notes: list[str]
) -> tuple[_Rows | _MixedRateRows, list[str]]:
    """MNE takes every unit that it does not know for volts, so its scaling is undone and done again."""
    layout = raw._raw_extras[0]  # noqa: SLF001
    places = [int(layout["sel"][number]) for number in picks]
    stated = _stated_units(path, len(layout["n_samps"]), notes)
    units = [stated[place] or options.unit or "µV" for place in places]
    missing = [raw.ch_names[number] for number, place in zip(picks, places, strict=True) if not stated[place]]
    if missing and not options.unit:
        notes.append(f"{path.name} states no unit for {listing(missing)}. µV is assumed; else set acquisition.unit.")
    rows = _Rows(raw, picks, np.array([microvolts_in(unit) or 1.0 for unit in units]) / layout["units"][picks])
    counts, record = layout["n_samps"][places], int(layout["max_samp"])
    if slower := [raw.ch_names[number] for number, count in zip(picks, counts, strict=True) if count != record]:
        notes.append(f"These channels are resampled to {raw.info['sfreq']:g} Hz, not causally: {listing(slower)}.")
        return _MixedRateRows(rows, record, len(picks)), units
    return rows, units


def _stated_units(path: Path, count: int, notes: list[str]) -> list[str]:
    with path.open("rb") as file:
        head = file.read(256 + 104 * count)
    if head[192:197] in (b"EDF+D", b"BDF+D"):
        notes.append(f"{path.name} may have breaks. Its parts are joined, so events after a break come too late.")
    if head[:5] == b"GDF 2":
        codes = struct.unpack_from(f"<{count}H", head, 256 + 102 * count)
        return [_GDF_UNITS.get(code, f"GDF unit {code}") for code in codes]
    fields = struct.unpack_from("8s" * count, head, 256 + 96 * count)
    # The micro sign comes in Latin-1, UTF-8 and Shift JIS.
    return [re.sub(rb"\xc2?\xb5|\xce\xbc|\x83\xca", b"u", each).strip(b" \0").decode("latin-1") for each in fields]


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
