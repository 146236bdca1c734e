"""The tables and the JSON files of BIDS."""

import csv
import json
import math
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from craniux.errors import CraniuxError
from craniux.places import replacing
from craniux.recording.columns import to_json
from craniux.text import read_text

from ..tables import cell

Row = Mapping[str, Any]
NO_VALUE = "n/a"
_MOST_BYTES = 32 << 20


def _cell(value: Any) -> str:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or (isinstance(value, float) and not math.isfinite(value)):
        return NO_VALUE
    if isinstance(value, int | float):
        return f"{value:.12g}" if isinstance(value, float) else str(int(value))
    # Not every reader undoes quoting, so a cell has no tab, line break or leading quote.
    text = re.sub(r"\s", " ", value if isinstance(value, str) else to_json(value)).strip()
    return str(cell(re.sub('^"', "“", text))) or NO_VALUE


def write_rows(path: Path, rows: Iterable[Row], first_columns: Iterable[str] = ()) -> None:
    _write(path, [{name: _cell(value) for name, value in row.items()} for row in rows], first_columns)


def _write(path: Path, rows: list[dict[str, str]], first_columns: Iterable[str]) -> None:
    columns = list(dict.fromkeys([*first_columns, *(name for row in rows for name in row)]))
    lines = [columns, *([row.get(name) or NO_VALUE for name in columns] for row in rows)]
    path.write_bytes("".join("\t".join(line) + "\n" for line in lines).encode(errors="replace"))


def read_rows(path: Path, key: str) -> dict[str, dict[str, str]]:
    """By the column `key`. Empty if there is no such file."""
    if not path.exists():
        return {}
    reader = csv.DictReader(read_text(path, _MOST_BYTES).split("\n"), delimiter="\t", quoting=csv.QUOTE_NONE)
    rows = list(reader)
    if key not in (reader.fieldnames or ()) or any(None in row for row in rows):
        raise CraniuxError(f"{path} is no table with tabs and a column {key}. Mend it, or remove it.")
    return {row[key]: row for row in rows}


def merge_rows(path: Path, key: str, rows: Iterable[Row]) -> None:
    """Into a table that several runs share. What others have put there stays, unless a row here has a value for it."""
    known = read_rows(path, key)
    for row in rows:
        cells = {name: _cell(value) for name, value in row.items()}
        there = known.setdefault(cells[key], cells)
        there.update({name: text for name, text in cells.items() if text != NO_VALUE})
    with replacing(path) as partial:
        _write(partial, list(known.values()), [key])


def write_json(path: Path, content: Row) -> None:
    path.write_bytes((json.dumps(content, ensure_ascii=False, indent=2) + "\n").encode(errors="replace"))


def add_json(path: Path, content: Row) -> None:
    """One that is there already may have been filled in by hand, and stays."""
    if not path.exists():
        with replacing(path) as partial:
            write_json(partial, content)
