"""Small tables of numbers, such as weights, from CSV and other text files."""

import math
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
    """A table with an optional title, header and first column of names, or a `CraniuxError` that names the line.

    Match names with `craniux.engine.signal.find_channels`, which ignores case and padding.
    """
    sheet = read_sheet(Path(path), read_text(Path(path), MAX_TABLE_BYTES).split("\n"))
    # Below an empty corner, even numbers are names: pandas writes its index so.
    first = int(not sheet.numeric[0] or (sheet.header[:1] == [""] and len(sheet.header) > 1))
    names, values = [], []
    for line, cells in sheet.rows:
        names += cells[:first]
        values.append([sheet.number(line, cell) for cell in cells[first:]])
        if not all(map(math.isfinite, values[-1])):
            raise sheet.refusal(line, "a value is not finite. Give a number.")
    return Table(np.array(values), sheet.header[first:], names)
