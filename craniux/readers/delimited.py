"""Finds the layout of a text table as people really save it: delimiter, decimal mark, title, header.

Whatever could be read in two ways is refused, with the line and the fix.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path

from craniux.errors import CraniuxError

Row = tuple[int, list[str]]

NO_VALUE = ("", "na", "n/a", "#n/a", "nan", "null")

_HEAD_LINES = 500
_COMMENTS = ("#", "%")
_NUMBER = re.compile(
    r"[-+−]?((\d[\d.,]*|[.,]\d+|\d{1,3}([ \xa0\u202f'’]\d{3})+[.,]\d+)(e[-+]?\d+)?|nan|inf|infinity)",
    re.IGNORECASE | re.ASCII,
)
_MISTYPED = re.compile(r"[-+]?\w?[.,]+\d+\w?|[-+]?\d+[.,]+\d*\w?|#.*[!?]")
_UNIT = re.compile(r"[(\[]?([nuµμm]?v|(micro|milli)?volts?|m?s|sec|seconds|-)?[)\]]?", re.IGNORECASE)


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


@dataclass
class Sheet:
    """A table's `rows` (line number, cells), which can be gone through once. Empty rows and columns are left out.

    `preamble` is the lines above the header, `units` a row of them below it, and `numeric` tells for each column
    whether it holds numbers.
    """

    path: Path
    delimiter: str
    decimal: str = "."
    preamble: list[str] = field(default_factory=list)
    header: list[str] = field(default_factory=list)
    units: list[str] = field(default_factory=list)
    numeric: list[bool] = field(default_factory=list)
    head: list[Row] = field(default_factory=list)
    rows: Iterator[Row] = field(default_factory=lambda: iter(()))

    def refusal(self, line: int, cause: str) -> CraniuxError:
        return CraniuxError(f"{self.path}, line {line}: {cause}")

    def number(self, line: int, cell: str) -> float:
        other_mark = "," if self.decimal == "." else "."
        try:
            if other_mark not in cell and "_" not in cell:
                return float(cell.replace(",", ".").replace("−", "-"))
        except ValueError:
            pass
        fix = f"Use '{self.decimal}' as the decimal mark, and no thousands separator." if cell else "Fill it in."
        raise self.refusal(line, f"{repr(cell[:40]) if cell else 'an empty cell'} is not a number. {fix}")


def read_sheet(path: Path, lines: Iterable[str]) -> Sheet:
    """The layout is taken from the first 500 lines that hold something."""
    numbered = (
        (number, line.rstrip("\r\n")) for number, line in enumerate(lines, 1) if line.strip(' \t\r\n,;"\x1a\xa0')
    )
    head = list(islice(numbered, _HEAD_LINES))
    sheet = Sheet(path, _delimiter([line for _, line in head if not _is_comment(line)]))
    split = [(number, _cells(sheet, number, line)) for number, line in head if not _is_comment(line)]
    with_numbers = [row for row in split if any(map(is_number, row[1]))]
    if not with_numbers:
        raise CraniuxError(f"{path} holds no row of numbers, parted by commas, semicolons, tabs or blanks.")
    # The later rows are surely data.
    typical = [cells for _, cells in with_numbers[len(with_numbers) // 2 :]]
    width = Counter(map(len, reversed(typical))).most_common(1)[0][0]
    numeric = [_holds_numbers(place, typical, [cells for _, cells in with_numbers]) for place in range(width)]
    start = _first_data_row(sheet, split, numeric)
    sheet.head, first_line = split[start:], split[start][0]
    header_line = _take_header(sheet, split[:start], numeric) or _take_commented_header(sheet, head, first_line, width)
    sheet.preamble = [line.replace("\xa0", " ") for number, line in head if number < (header_line or first_line)]
    _refuse_lone_decimal_commas(sheet, split[:start], width)
    _find_decimal_mark(sheet)
    filled = [sheet.header, *(cells for _, cells in sheet.head)]
    kept = [place for place in range(width) if any(cells[place : place + 1] not in ([], [""]) for cells in filled)]
    rest = ((number, _cells(sheet, number, line)) for number, line in numbered if not _is_comment(line))
    sheet.rows = _regular(sheet, chain(sheet.head, rest), width, kept)
    sheet.head = list(_regular(sheet, sheet.head[:-1] or sheet.head, width, kept))
    sheet.header, sheet.units = ([cells[place] for place in kept if cells] for cells in (sheet.header, sheet.units))
    sheet.numeric = [numeric[place] for place in kept]
    return sheet


def _is_comment(line: str) -> bool:
    # A spreadsheet's errors, such as #N/A and #DIV/0!, are cells, and so is a column called #.
    return line.lstrip(' "').startswith(_COMMENTS) and not re.match(
        r'"?#([A-Z/0]+[!?]|N/A|NV\b|#+[,;\t]|"?[,;\t])', line
    )


def _delimiter(lines: list[str]) -> str:
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?', lines[0])):
        return declared[1]
    bare = [re.sub(r'"[^"]*"', "q", line).strip(" ") for line in lines if re.search(r"\d", line)]
    bare = bare[len(bare) // 2 :]
    for delimiter in "\t;|,":
        # In `1,5 2,5` the commas are decimal marks, and in `1,<tab>2` the tab is padding.
        spoilers = {",": r"\d,\d+ +[-+]?\d+(,| |$)", "\t": r"[,;]\t"}.get(delimiter, "$^")
        if 2 * sum(delimiter in line and not re.search(spoilers, line) for line in bare) >= max(1, len(bare)):
            return delimiter
    return " "


def _cells(sheet: Sheet, number: int, line: str) -> list[str]:
    if sheet.delimiter == " ":
        line = line.replace("\t", " ").strip()
    elif '"' not in line:
        return [cell.strip() for cell in line.split(sheet.delimiter)]
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=sheet.delimiter, skipinitialspace=True))]
    except csv.Error as error:
        raise sheet.refusal(number, f"this is not a row of a table ({error}).") from None


def _holds_numbers(place: int, typical: list[list[str]], all_rows: list[list[str]]) -> bool:
    for rows in (typical, all_rows):
        if filled := [cell for cells in rows for cell in cells[place : place + 1] if cell.casefold() not in NO_VALUE]:
            return 2 * sum(map(is_number, filled)) >= len(filled)
    return any(cell.casefold() == "nan" for cells in typical for cell in cells[place : place + 1])


def _counts_up(cells: list[str]) -> bool:
    return any(cells == [str(first + place) for place in range(len(cells))] for first in (0, 1))


def _numeric_cells(cells: list[str], numeric: list[bool]) -> list[str]:
    return [cell for cell, wanted in zip(cells, numeric, strict=False) if wanted]


def _first_data_row(sheet: Sheet, rows: list[Row], numeric: list[bool]) -> int:
    for place, (line, cells) in enumerate(rows[:-1]):
        wanted = _numeric_cells(cells, numeric)
        numbers = [cell for cell in wanted if is_number(cell)]
        if not numbers or cells[0].startswith("sep="):
            continue
        # Columns may have numbers for names, as in `time,1,2` or `,0,1`.
        if _counts_up(numbers) and (not cells[0] or (numeric[0] and not is_number(cells[0]))):
            continue
        if len(numbers) > 2 and _counts_up(cells) and any("." in cell for cell in rows[place + 1][1]):
            raise sheet.refusal(line, "this may be names or values. Give the columns names that are not numbers.")
        later = rows[place + 1 : place + 30]
        header_follows = any(_is_header(other, numeric) for _, other in later)
        # Above a header, a line such as `Rate,250` is part of the title.
        if is_number(cells[0]) or not header_follows or any(_is_header(other, numeric) for _, other in rows[:place]):
            return place
    return len(rows) - 1


def _is_header(cells: list[str], numeric: list[bool]) -> bool:
    wanted = _numeric_cells(cells, numeric)
    return len(wanted) == sum(numeric) and all(cell and not is_number(cell) for cell in wanted)


def _take_header(sheet: Sheet, above: list[Row], numeric: list[bool]) -> int:
    """Set the header from the rows above the data. Returns its line, or 0."""
    width = len(numeric)
    above = [row for row in above if not row[1][0].startswith("sep=")]
    if len(above) > 1 and all(_UNIT.fullmatch(cell) for cell in above[-1][1]):
        sheet.units = [*above.pop()[1], *[""] * width][:width]
    if not above:
        return 0
    line, cells = above[-1]
    named = [cell for cell in cells if cell]
    if len(cells) == width - 1 == len(named) and not numeric[0]:
        # R leaves out the corner above the names of the rows.
        cells = ["", *cells]
    elif (len(named) == 1 < sum(numeric)) or (sheet.delimiter == " " and len(cells) != width):
        return 0
    elif any(cells[width:]) or len(cells) < len("".join(" x"[each] for each in numeric).rstrip()):
        raise sheet.refusal(
            line, f"the header has {len(cells)} columns and the rows below it {width}. Make them agree."
        )
    if len(above) > 1 and _is_header(above[-2][1], numeric) and len(above[-2][1]) == width > 2:
        raise sheet.refusal(
            line, "this is a second row without numbers. Keep one header, and mend or remove the other."
        )
    for cell in _numeric_cells(cells, numeric):
        if cell and (cell.casefold() in NO_VALUE[2:] or _MISTYPED.fullmatch(cell)):
            raise sheet.refusal(line, f"'{cell}' is neither a number nor a likely name of a column. Mend it.")
    sheet.header = [*cells, *[""] * width][:width]
    return line


def _take_commented_header(sheet: Sheet, lines: list[tuple[int, str]], first_line: int, width: int) -> int:
    """NumPy writes its header as a comment."""
    for number, line in [each for each in lines if each[0] < first_line][-1:]:
        cells = _cells(sheet, number, line.lstrip("#% "))
        if _is_comment(line) and len(cells) == width > 1 and all(cells) and not re.search("[=:]", line):
            sheet.header = cells
            return number
    return 0


def _refuse_lone_decimal_commas(sheet: Sheet, above: list[Row], width: int) -> None:
    if sheet.delimiter != "," or width != 2 or sheet.header:
        return
    pairs = [",".join(cells) for _, cells in sheet.head]
    suspect = above or len(pairs) > 64 or any(re.search(r"^-0,|,0\d", each) for each in pairs)
    if suspect and all(re.fullmatch(r"-?\d+,\d+", each) for each in pairs):
        cause = f"'{pairs[0]}' may be two numbers, or one with a decimal comma. Name both columns, or use points."
        raise sheet.refusal(sheet.head[0][0], cause)


def _find_decimal_mark(sheet: Sheet) -> None:
    cells = [(line, cell) for line, row in sheet.head for cell in row if is_number(cell)]
    marked = {mark: [(line, cell) for line, cell in cells if mark in cell] for mark in ".,"}
    sheet.decimal = mark = "," if len(marked[","]) > len(marked["."]) else "."
    usual = "," if sheet.delimiter == ";" else "."
    grouped = rf"[-+−]?[1-9]\d{{0,2}}\{mark}\d{{3}}"
    if mark != usual and marked[mark] and all(re.fullmatch(grouped, cell) for _, cell in marked[mark]):
        line, cell = marked[mark][0]
        raise sheet.refusal(
            line,
            f"'{cell}' may have a decimal mark or a thousands separator. Use '{usual}' for decimals, and no other.",
        )


def _regular(sheet: Sheet, rows: Iterable[Row], width: int, kept: list[int]) -> Iterator[Row]:
    whole = len(kept) == width
    for line, cells in rows:
        if whole and len(cells) == width:
            yield line, cells
            continue
        picked = [cells[place] for place in kept if place < len(cells)]
        if len(picked) < len(kept) or sum(map(bool, picked)) < sum(map(bool, cells)):
            raise sheet.refusal(
                line,
                f"this row has {len(cells)} cells, and others have {len(kept)}. Mend it, or remove it if cut short.",
            )
        yield line, picked
