"""Small tables of numbers, such as weights, from CSV and other text files."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from craniux.engine.block import Array
from craniux.readers.delimited import read_sheet
from craniux.text import read_text

MAX_TABLE_BYTES = 32 << 20


@dataclass
class Table:
    """`values` is rows x columns, and finite. The names are empty if the file has none."""

    values: Array
    column_names: list[str]
    row_names: list[str]


def read_table(path: str | Path) -> Table:
    """A table with an optional title, header and column of names, or a `CraniuxError` that names the line.

    Match names with `craniux.signals.find_channels`, which ignores case and padding.
    """
    sheet = read_sheet(Path(path), read_text(Path(path), MAX_TABLE_BYTES).split("\n"))
    rows = list(sheet.rows)
    texts = [place for place, numeric in enumerate(sheet.numeric) if not numeric]
    # Below an empty corner, even numbers are names: pandas writes its index so.
    named = [0] if sheet.header[:1] == [""] and len(sheet.header) > 1 else texts[:1]
    remarks = [place for place in texts if not any(re.search(r"\d", cells[place]) for _, cells in rows)]
    kept = [place for place in range(len(sheet.numeric)) if place not in named + remarks]
    if not kept:
        raise sheet.refusal(rows[0][0], "there is no column of numbers. Check the delimiter and the decimal mark.")
    names, values = [], []
    for line, cells in rows:
        names += [cells[place] for place in named]
        values.append([sheet.number(line, cells[place]) for place in kept])
        if not all(map(math.isfinite, values[-1])):
            raise sheet.refusal(line, "a value is not finite. Give a number.")
    if len(names) > 1 and names[-1].casefold() in ("total", "sum"):
        raise sheet.refusal(rows[-1][0], "this seems to be a total of the rows above. Remove it.")
    return Table(np.array(values), [sheet.header[place] for place in kept if sheet.header], names if any(names) else [])
