"""The events file that BIDS keeps beside a recording."""

import json
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from craniux.engine.block import Marker
from craniux.errors import CraniuxError
from craniux.readers.delimited import read_sheet
from craniux.text import read_text

MAX_EVENTS_BYTES = 32 << 20
_LABEL_COLUMNS = ("trial_type", "value")


def events_beside(recording: Path) -> Path | None:
    """For `sub-01_task-a_eeg.edf`, that is `sub-01_task-a_events.tsv`."""
    stem = re.sub(r"(_(i?eeg|meg|emg|nirs|raw))?\.\w+(\.gz)?$", "", recording.name, flags=re.IGNORECASE)
    path = recording.with_name(f"{stem}_events.tsv")
    return path if path.is_file() and path != recording else None


def read_events(path: Path, rate: float, warnings: list[str] | None = None) -> list[Marker]:
    """A marker's label is its `trial_type`, or else its `value`. Its `data` holds the other columns."""
    lines = read_text(path, MAX_EVENTS_BYTES).strip("\n").split("\n")
    if len(lines) == 1 and "onset" in lines[0].casefold():
        return []
    sheet = read_sheet(path, lines)
    names = [re.sub(r"[ -]", "_", name.casefold()) for name in sheet.header]
    if names.count("onset") != 1:
        raise CraniuxError(f"{path} needs a header with one column 'onset', in seconds. Add it.")
    markers, untimed = [], 0
    for line, cells in sheet.rows:
        row = {name: cell for name, cell in zip(names, cells, strict=True) if cell.casefold() not in ("", "n/a")}
        if cells[names.index("onset")].casefold() == "n/a":
            untimed += 1
            continue
        onset, duration = (sheet.number(line, cell) for cell in (row.pop("onset", ""), row.pop("duration", "0")))
        if not (abs(onset) < 1e9 and 0 <= duration < 1e9):
            raise sheet.refusal(line, "the onset or the duration is out of range. Give both in seconds.")
        label = next((row.pop(name) for name in _LABEL_COLUMNS if name in row), "event")
        data = {name: _value(cell, sheet.decimal) for name, cell in row.items()}
        markers.append(Marker(round(onset * rate), label, duration=round(duration * rate), data=data))
    if untimed and warnings is not None:
        warnings.append(f"Events without an onset in {path.name} are left out: {untimed}.")
    return markers


def _value(cell: str, decimal: str) -> Any:
    """A list of plain values is JSON, as Craniux's own export writes it."""
    if cell.startswith("[") and cell.count("[") == 1:
        with suppress(ValueError):
            return json.loads(cell)
    text = cell.replace(decimal, ".")
    if re.fullmatch(r"-?\d{1,15}", text):
        return int(text)
    return float(text) if re.fullmatch(r"-?\d{0,15}\.\d+", text) else cell
