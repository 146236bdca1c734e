"""Tables of text with named columns, such as a list of subjects, as people and spreadsheets save them."""

import csv
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from craniux.errors import CraniuxError, listing
from craniux.text import read_text

MOST_BYTES = 8_000_000
OTHERS = ""
_HEAD_ROWS = 50


def read_records(
    path: Path, columns: Mapping[str, Sequence[str]], needed: Sequence[str]
) -> list[tuple[int, dict[str, str]]]:
    """Each row's line, and its cell in each of `columns`, which gives their other names too.

    The header is the first row that names those that are `needed`, and shows the delimiter. Any other columns'
    cells are joined under `OTHERS`.
    """
    lines = read_text(path, MOST_BYTES).replace("\x1a", "").split("\n")
    meant = {alias: name for name, aliases in columns.items() for alias in (name, *aliases)}
    for start, line in enumerate(lines[:_HEAD_ROWS]):
        for delimiter in ",;\t|":
            header = [
                re.sub(r"[\s-]+", "_", cell.casefold())
                for _, row in _rows(path, [line], delimiter, start)
                for cell in row
            ]
            names = [meant.get(each, OTHERS) for each in header]
            if set(needed) <= set(names):
                if twice := [name for name in columns if names.count(name) > 1]:
                    raise CraniuxError(f"{path}, line {start + 1}: two columns give '{twice[0]}'. Remove one.")
                return list(_records(path, _rows(path, lines[start + 1 :], delimiter, start + 1), names, columns))
    raise CraniuxError(
        f"{path} has no header with {listing(needed)}. Save it as CSV, with this first line: {','.join(columns)}"
    )


def _rows(path: Path, lines: list[str], delimiter: str, before: int) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield before + reader.line_num, [cell.strip() for cell in cells]
    except csv.Error as error:
        raise CraniuxError(
            f"{path}, line {before + reader.line_num}: this is not a row of a table ({error})."
        ) from None


def _records(
    path: Path, rows: Iterator[tuple[int, list[str]]], names: list[str], columns: Mapping[str, object]
) -> Iterator[tuple[int, dict[str, str]]]:
    for line, cells in rows:
        if not any(cells) or cells[0].startswith("#"):
            continue
        if any(cells[len(names) :]):
            raise CraniuxError(
                f"{path}, line {line}: it has more cells than the header. Quote a cell that holds the delimiter."
            )
        given = dict(zip(names, cells, strict=False))
        others = "\t".join(cell for name, cell in zip(names, cells, strict=False) if name == OTHERS)
        yield line, {name: given.get(name, "") for name in columns} | {OTHERS: others}
