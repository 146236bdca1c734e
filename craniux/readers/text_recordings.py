"""Recordings as text: plain CSV, Muse and OpenBCI. A row is a sample.

The whole file is checked when it is opened, and its numbers go to a temporary file, from which they are played.
"""

import math
import re
import tempfile
from array import array
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np

from craniux.engine.block import Array, Marker
from craniux.errors import CraniuxError, listing
from craniux.numerics.timestamps import rate_and_gaps
from craniux.readers.delimited import NO_VALUE, Row, Sheet, is_number, read_sheet
from craniux.readers.recording import ReadOptions, Recording, label_of
from craniux.readers.stored_rows import StoredRows
from craniux.readers.units import in_microvolts
from craniux.text import read_lines

MAX_FILE_BYTES = 1 << 30
_TIME = re.compile(r"(t|times?|time[ _]?stamps?|zeit|(?=s|ms))[ _]*(s|secs?|seconds|ms|milliseconds)?", re.IGNORECASE)
_COUNTER = re.compile(r"(samples?[ _]?(index|number|no\.?)?|index|counter|#|unnamed: 0)", re.IGNORECASE)
_MARKER = re.compile(r"(markers?|events?|triggers?|stim|labels?|annotations?)[ _]?(\d*|id|code|channel)", re.IGNORECASE)


@dataclass
class _Columns:
    channels: list[int]
    names: list[str]
    units: list[str]
    markers: list[int]
    time: int | None = None
    time_unit: str = ""
    counter: int | None = None


class TextRecording(Recording):
    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(None, [], 0.0)
        spool = tempfile.TemporaryFile()  # noqa: SIM115
        try:
            with read_lines(path, MAX_FILE_BYTES) as lines:
                sheet = read_sheet(path, lines)
                is_openbci = re.search(r"(?im)^\W*%.*openbci", "\n".join(sheet.preamble))
                columns = _openbci_columns(sheet) if is_openbci else self._named_columns(sheet)
                times, counters, count = array("d"), array("d"), 0
                for line, cells in self._with_markers(sheet, columns):
                    spool.write(array("d", _numbers(sheet, line, [cells[place] for place in columns.channels])))
                    for place, found in ((columns.time, times), (columns.counter, counters)):
                        if place is not None:
                            found.append(sheet.number(line, cells[place]))
                    count += 1
            self.rows = StoredRows(spool, np.dtype((np.float64, (len(columns.channels),))), count)
            self.channels = columns.names
            self.unit, self.scale, self.channel_units = in_microvolts(columns.units, options.unit or "µV")
            self.rate = options.rate or _stated(sheet, r"(?:sampl(?:e|ing)[ _]?(?:rate|frequency)|\brate|\bfs|srate)")
            self._use_times(sheet, np.asarray(times), columns.time_unit)
            self._use_counter(np.asarray(counters))
        except BaseException:
            spool.close()
            raise

    def close(self) -> None:
        self.rows.close()

    def _named_columns(self, sheet: Sheet) -> _Columns:
        columns, skipped = _Columns([], [], [], []), []
        for place, numeric in enumerate(sheet.numeric):
            title = sheet.header[place] if sheet.header else ""
            bracketed = re.fullmatch(r"(.+?)\s*[(\[]([^()\[\]]*)[)\]]", title)
            name, unit = bracketed.groups() if bracketed else (title, sheet.units[place] if sheet.units else "")
            if _MARKER.fullmatch(name):
                columns.markers.append(place)
            elif not numeric:
                skipped.append(name or f"column {place + 1}")
            elif time := _TIME.fullmatch(name):
                if columns.time is None:
                    columns.time, columns.time_unit = place, (time[2] or unit).strip("()[]").casefold()
            elif _COUNTER.fullmatch(name) or (sheet.header and not name and not place):
                columns.counter = place
            else:
                columns.channels.append(place)
                columns.names.append(name or f"ch{len(columns.channels)}")
                columns.units.append(unit)
        if skipped:
            self.warnings.append(f"These columns hold text, and are left out: {listing(skipped)}.")
        if not columns.channels:
            raise CraniuxError(f"{sheet.path} has no column of samples. Give each channel a column of numbers.")
        named_rows = not sheet.numeric[0] and not sheet.header
        if len(columns.channels) > (len(sheet.head) if named_rows else 4096):
            raise CraniuxError(f"{sheet.path} seems to have a row for each channel. Give it a row for each sample.")
        first = [sheet.number(line, cells[0]) for line, cells in sheet.head if is_number(cells[0])]
        if columns.channels[0] == 0 and len(first) > 20 and np.all(np.diff(first) > 0):
            self.warnings.append(f"'{columns.names[0]}' is played as a channel. If it is the time, name it 'time'.")
        return columns

    def _with_markers(self, sheet: Sheet, columns: _Columns) -> Iterator[Row]:
        """The rows. On the way, each change of a marker column to something other than 0 becomes a marker."""
        before = dict.fromkeys(columns.markers, "")
        for sample, (line, cells) in enumerate(sheet.rows):
            for place in columns.markers:
                if (cell := cells[place]) != before[place]:
                    before[place], label = cell, label_of(sheet.number(line, cell)) if is_number(cell) else cell
                    if label.casefold() not in ("0", *NO_VALUE):
                        self.markers.append(Marker(sample, label))
            yield line, cells

    def _use_times(self, sheet: Sheet, times: Array, unit: str) -> None:
        advice = "Give the rate, as in --set acquisition.rate=250"
        if len(times) < 2 or unit not in ("", "s", "sec", "secs", "seconds", "ms", "milliseconds"):
            if not self.rate:
                raise CraniuxError(f"{sheet.path} states no rate, and has no time in s or ms. {advice}", "rate")
            return
        # As seconds since 1970, such a time would be thousands of years away.
        in_ms = unit.startswith("m") or (not unit and times[0] > 1e11)
        measured, gaps = rate_and_gaps(times / 1000 if in_ms else times)
        unclear = not unit and not in_ms and measured < 5
        if not self.rate:
            if unclear or not measured:
                cause = "could be in s or ms" if measured else "do not rise evenly"
                raise CraniuxError(f"{sheet.path}: its times {cause}. {advice}", "rate")
            # Clocks are not exact, and times are rounded.
            steps = np.delete(np.diff(times), [gap - 1 for gap in gaps])
            doubt = min(0.01, max(1e-3, np.ptp(steps) / steps.sum()))
            self.rate = float(round(measured)) if abs(round(measured) / measured - 1) < doubt else measured
        elif measured and not unclear and abs(measured / self.rate - 1) > 0.02:
            self.warnings.append(f"It is played at {self.rate:g} Hz, but its times say {measured:.5g} Hz.")
        self.gaps = gaps

    def _use_counter(self, counters: Array) -> None:
        if len(counters) > 2:
            steps = np.diff(counters)
            usual = np.median(steps)
            wraps = (counters[:-1] == counters.max()) & (counters[1:] <= counters.min() + usual)
            self.gaps = sorted({*self.gaps, *(np.flatnonzero((steps != usual) & (steps != 0) & ~wraps) + 1).tolist()})


def _numbers(sheet: Sheet, line: int, cells: list[str]) -> list[float]:
    if sheet.decimal == "." and "_" not in "".join(cells):
        try:
            return list(map(float, cells))
        except ValueError:
            pass
    return [math.nan if cell.casefold() in NO_VALUE else sheet.number(line, cell) for cell in cells]


def _stated(sheet: Sheet, name: str) -> float:
    """A number that the lines above the header give, as in `Sample Rate = 250 Hz`; else 0."""
    pattern = rf'{name}(?: ?[(\[]Hz[)\]])?[ \t"=:,;]+(\d+(?:[.,]\d+)?) ?(kHz)?'
    match = re.search(pattern, "\n".join(sheet.preamble), re.IGNORECASE)
    if not match or re.fullmatch(r"\d{1,2}[.,]\d{3}", match[1]):
        return 0.0
    return float(match[1].replace(",", ".")) * (1000 if match[2] else 1)


def _openbci_columns(sheet: Sheet) -> _Columns:
    count = int(_stated(sheet, "number of channels"))
    if not 0 < count < len(sheet.numeric):
        raise CraniuxError(f"{sheet.path} lacks its line '%Number of channels = N', or those channels. Restore it.")
    # Some versions write zeros where the names of the columns belong.
    first = next(sheet.rows)
    if not all(re.fullmatch(r"0([.,]0+)?", cell) for cell in first[1]):
        sheet.rows = chain([first], sheet.rows)
    markers = [place for place, name in enumerate(sheet.header) if _MARKER.fullmatch(name)]
    places = list(range(1, count + 1))
    return _Columns(places, [f"ch{number}" for number in places], ["µV"] * count, markers, counter=0)
