"""What MNE leaves out of EDF and BDF: the time of each data record, and the bits of a trigger channel."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from craniux.engine.block import Array, Marker
from craniux.errors import CraniuxError

_CHUNK_BYTES = 4 << 20
_ANNOTATIONS = ("EDF Annotations", "BDF Annotations")
_ONSET = re.compile(rb"([-+]\d+(?:\.\d*)?)(?:\x15(\d+(?:\.\d*)?))?")


def text_of(field: bytes) -> str:
    """The format asks for UTF-8, and many programs write Latin-1."""
    try:
        return field.decode()
    except UnicodeDecodeError:
        return field.decode("latin-1")


def unit_of(field: bytes) -> str:
    """The micro sign comes in Latin-1, UTF-8 and Shift JIS."""
    return re.sub(rb"\xc2?\xb5|\xce\xbc|\x83\xca", b"u", field).strip(b" \0").decode("latin-1")


@dataclass
class Annotation:
    onset: float
    duration: float
    text: str


class EdfRecords:
    """`count` records are in the file, and its header says `stated`. Signals are known by their places."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with path.open("rb") as file:
            head = file.read(256)
            signals = int(head[252:256].strip(b" \0"))
            table = file.read(256 * signals)
        if len(table) < 256 * signals:
            raise CraniuxError(f"{path} is cut short within its header. Copy it again.")

        def column(offset: int, width: int) -> list[bytes]:
            first = offset * signals
            return [table[first + width * place :][:width].strip(b" \0") for place in range(signals)]

        self.is_bdf, self.has_breaks = head.startswith(b"\xffBIOSEMI"), head[193:197] == b"DF+D"
        self.labels = [each.decode("latin-1") for each in column(0, 16)]
        self.units = [unit_of(each) for each in column(96, 8)]
        self._ranges = [column(offset, 8) for offset in (104, 112, 120, 128)]
        self.samples = [int(each) for each in column(216, 8)]
        self.stated, self.seconds = int(head[236:244].strip(b" \0")), float(head[244:252].strip(b" \0")) or 1.0
        self._start, self._width = int(head[184:192].strip(b" \0")), 3 if self.is_bdf else 2
        self._edges = np.cumsum([0, *self.samples]) * self._width
        self.count, self.spare_bytes = divmod(path.stat().st_size - self._start, int(self._edges[-1]))

    def _chunks(self) -> Iterator[Array]:
        size = int(self._edges[-1])
        with self._path.open("rb") as file:
            file.seek(self._start)
            for first in range(0, self.count, step := max(1, _CHUNK_BYTES // size)):
                yield np.frombuffer(file.read(size * min(step, self.count - first)), np.uint8).reshape(-1, size)

    def digital(self, place: int) -> Iterator[Array]:
        """A signal's numbers as they are stored, piece by piece."""
        for chunk in self._chunks():
            parts = chunk[:, self._edges[place] : self._edges[place + 1]].reshape(-1, self._width).astype(np.int64)
            values, sign = (parts << 8 * np.arange(self._width)).sum(axis=1), 1 << 8 * self._width - 1
            yield (values ^ sign) - sign

    def physical(self, place: int, digital: Array) -> Array:
        low, high, least, most = (float(each[place].replace(b",", b".")) for each in self._ranges)
        return np.asarray(low + (digital - least) * (high - low) / (most - least) if most != least else digital)

    def markers_and_gaps(self, rate: float, warnings: list[str]) -> tuple[list[Marker], list[int]]:
        """An event in a break goes to the sample after it."""
        starts, annotations = self._annotations()
        size = round(self.seconds * rate)
        even = starts[0] + np.arange(self.count) * self.seconds
        if not self.has_breaks or np.isnan(starts).any() or (np.diff(starts) <= 0).any():
            if self.has_breaks:
                warnings.append(f"{self._path.name} may have breaks, but does not say when. Its parts are joined.")
            starts = even
        gaps = np.flatnonzero(np.abs(np.diff(starts) - self.seconds) > max(0.5 / rate, 1e-3)) + 1
        firsts = np.array([0, *gaps])
        markers = []
        for each in annotations:
            part = max(0, int(np.searchsorted(starts[firsts], each.onset + 0.5 / rate, "right")) - 1)
            sample = int(firsts[part]) * size + round((each.onset - starts[firsts[part]]) * rate)
            sample = min(sample, int(gaps[part]) * size) if part < len(gaps) else sample
            markers.append(Marker(sample, each.text, duration=round(each.duration * rate)))
        return markers, (gaps * size).tolist()

    def _annotations(self) -> tuple[Array, list[Annotation]]:
        """Each record's start, or NaN, and the annotations of all."""
        places = [place for place, label in enumerate(self.labels) if label in _ANNOTATIONS]
        starts, found = np.full(self.count, np.nan), list[Annotation]()
        for number, record in enumerate(row for chunk in (self._chunks() if places else ()) for row in chunk):
            listed = [each for at in places for each in _parse(record[self._edges[at] : self._edges[at + 1]].tobytes())]
            if listed and not listed[0].text:
                starts[number] = listed[0].onset
            found += [each for each in listed if each.text]
        starts[0] = np.nan_to_num(starts[0])
        return starts, self._without_channels(found)

    def _without_channels(self, annotations: list[Annotation]) -> list[Annotation]:
        """MNE writes an annotation of several channels once for each, as `text@@channel`."""
        kept, seen = [], set[tuple[float, str]]()
        for each in annotations:
            text, _, channel = each.text.partition("@@")
            if channel not in self.labels or not channel:
                kept.append(each)
            elif (each.onset, text) not in seen:
                seen.add((each.onset, text))
                kept.append(Annotation(each.onset, each.duration, text))
        return kept


def _parse(content: bytes) -> Iterator[Annotation]:
    """Some programs leave out the NUL between two lists, so an onset with a text after it also begins one."""
    for listed in filter(None, content.rstrip(b"\0").split(b"\0")):
        fields, onset, texts = listed.removesuffix(b"\x14").split(b"\x14"), None, 0
        for place, field in enumerate(fields):
            if (not onset or texts) and place + 1 < len(fields) and (begun := _ONSET.fullmatch(field)):
                onset, texts = begun, 0
            elif onset:
                texts += 1
                yield Annotation(float(onset[1]), float(onset[2] or 0), text_of(field))
