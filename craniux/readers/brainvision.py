"""BrainVision, through MNE. The header names a file of samples and one of markers."""

import inspect
import re
from pathlib import Path
from typing import Any

import mne

from craniux.errors import CraniuxError
from craniux.readers import through_mne
from craniux.readers.edf_records import text_of
from craniux.readers.recording import ReadOptions, Recording

_LONGEST_HEADER = 4 << 20


def read(path: Path, options: ReadOptions) -> Recording:
    with path.open("rb") as file:
        header = text_of(file.read(_LONGEST_HEADER)).replace("\r", "")
    notes: list[str] = []
    raw, complaints = through_mne.open_raw(path, **_companions(path, header, notes))
    if _is_cut(path, header, raw):
        raise CraniuxError(f"{path} is cut short: it does not hold what its header says. Copy it again.")
    # MNE forgets the unit of a channel that has no position, or is no voltage.
    listed = re.findall(r"(?im)^Ch\d+=(.*)", header.partition("[Channel Infos]")[2].partition("\n[")[0])
    units = [[*line.split(","), "", "", ""][3].replace("\xc2", "").strip() or "µV" for line in listed]
    stated = [(unit, 1 / channel["range"]) for unit, channel in zip(units, raw.info["chs"], strict=False)]
    recording = through_mne.recording_of(path, raw, complaints, stated if len(stated) == len(raw.ch_names) else None)
    recording.warnings += notes
    return recording


def read_eeg(path: Path, options: ReadOptions) -> Recording:
    """Nihon Kohden's files have this extension too."""
    header = path.with_suffix(".vhdr")
    return read(header, options) if header.is_file() else through_mne.read(path, options)


def _value(header: str, key: str) -> str:
    found = re.search(rf"(?im)^{key} *=(.*)", header)
    return found[1].strip() if found else ""


def _companions(path: Path, header: str, notes: list[str]) -> dict[str, Any]:
    """MNE's options. Files that were renamed still hold their old names, and those of the header's stem stand in."""
    overrides = {}
    can_override = "overrides" in inspect.signature(mne.io.read_raw_brainvision).parameters
    for key, option in (("DataFile", "data_fname"), ("MarkerFile", "marker_fname")):
        if not (name := _value(header, key)) or (path.parent / name).is_file():
            continue
        if can_override and (own := path.with_suffix(Path(name).suffix)).is_file():
            overrides[option] = own.absolute()
            notes.append(f"{path.name} names {name}, which is not there. {own.name} is read in its place.")
        elif key == "MarkerFile" and can_override:
            notes.append(f"{path.name} names {name}, which is not there. It is played without markers.")
        else:
            raise CraniuxError(f"{path} names {name}, which is not beside it. Put it there, or mend the line {key}=.")
    return {"overrides": overrides} if overrides else {}


def _is_cut(path: Path, header: str, raw: Any) -> bool:
    """MNE takes the length from the size of the data file. An .ahdr file has a channel that it does not list."""
    stated, bits = _value(header, "DataPoints"), _value(header, "BinaryFormat").rpartition("_")[2]
    if bits.isdigit() and _value(header, "DataFormat").upper() != "ASCII":
        channels = len(raw.ch_names) + (path.suffix.casefold() == ".ahdr")
        if Path(raw.filenames[0]).stat().st_size % (channels * int(bits) // 8):
            return True
    return bool(stated.isdigit() and int(stated) > raw.n_times)
