"""The raw data and the events as EDF+. It is written here, record by record, since libraries need it all in memory."""

import logging
import math
import re
from collections.abc import Iterable
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal
from pathlib import Path

import numpy as np

from craniux.engine.block import Array
from craniux.errors import CraniuxError, listing
from craniux.numerics.montage import HEAD_RADIUS_METRES
from craniux.recording.annotations import Annotation, annotations, start_time
from craniux.recording.channels import bad_channels, electrode_faults
from craniux.recording.resampling import outages
from craniux.recording.run import Run

from .ascii_names import channel_names, in_ascii, told
from .signals import Signals
from .streaming import PIECE_VALUES, Progress

_LOWEST, _HIGHEST = -32768, 32767
_MOST_CHANNELS = 9998
MOST_RECORD_BYTES = 61_440
_CLOCK_BYTES = 24
_LONGEST_TEXT = 4000
# For the mark of the padding, and for times that grow a digit.
_SPARE_BYTES = 128
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")

log = logging.getLogger("craniux")


def to_edf(run: Run, path: Path, progress: Progress, all_events: bool = False) -> None:
    """The raw data in 16 bits, with the events as annotations."""
    signals = Signals(run, progress)
    samples, channels = len(run.raw), len(signals.names)
    if not samples or channels > _MOST_CHANNELS:
        raise CraniuxError(f"EDF needs some samples and at most {_MOST_CHANNELS} channels. Use --to mat.")
    labels = told(signals.names, channel_names(["EDF Annotations", *signals.names], 16)[1:])
    faults, label_of = electrode_faults(run), dict(zip(signals.names, labels, strict=True))
    notes = annotations(run, faults, all_events) + outages(signals.streams, run)
    size, duration = record_size(
        run.rate, samples, _most_samples([_encode(each, label_of) for each in notes], run, channels)
    )
    records, stated_rate = math.ceil(samples / size), size / float(duration)
    if not math.isclose(stated_rate, run.rate, rel_tol=1e-6):
        log.warning(
            "EDF states the rate as %.9g Hz, and not %.9g. The events keep their samples.", stated_rate, run.rate
        )
    if padding := records * size - samples:
        notes.append(Annotation(samples / run.rate, padding / run.rate, "BAD_ACQ_SKIP"))
    texts = _share_out([_encode(note, label_of, run.rate / stated_rate) for note in notes], records)
    text_bytes = 2 * math.ceil((_CLOCK_BYTES + max(map(len, texts))) / 2)
    piece = size * max(1, PIECE_VALUES // (size * channels))
    lows, highs = _ranges(signals, piece)
    low, high = np.array(lows, float), np.array(highs, float)
    with path.open("wb") as file:
        file.write(_header(run, records, duration, channels))
        file.write(
            _channel_header(
                labels, _sensors(run, bad_channels(run, faults)), signals.units, lows, highs, size, text_bytes // 2
            )
        )
        for first, rows in signals.pieces(piece):
            signal = np.nan_to_num(rows, copy=False).clip(low, high)
            digital = np.rint((signal - low) * ((_HIGHEST - _LOWEST) / (high - low)) + _LOWEST).astype("<i2")
            digital = np.pad(digital, ((0, -len(rows) % size), (0, 0)), mode="edge")
            for number, record in enumerate(digital.reshape(-1, size, channels), first // size):
                clock = f"+{number * Decimal(duration):f}\x14\x14\0".encode()
                file.write(record.T.tobytes() + (clock + texts[number]).ljust(text_bytes, b"\0"))


def _most_samples(notes: list[bytes], run: Run, channels: int) -> int:
    """How many fit into a record, beside its share of the annotations and the longest of them."""
    room = MOST_RECORD_BYTES - _CLOCK_BYTES - _SPARE_BYTES - max(map(len, notes), default=0)
    if not (most := int(room / (2 * channels + (sum(map(len, notes)) + 2 * len(notes)) / len(run.raw)))):
        raise CraniuxError("The events have more text than EDF's records can hold. Use --to fif.")
    return most


def record_size(rate: float, samples: int, most: int = MOST_RECORD_BYTES) -> tuple[int, str]:
    """Samples in a record, and its seconds in 8 characters: as exact as can be, and then with the least padding."""

    def seconds(size: int) -> str:
        return f"{max(size / rate, 1e-6):.7f}"[:8].rstrip("0").rstrip(".") if size / rate < 1e6 else "1"

    def badness(size: int) -> tuple[float, bool, int, int]:
        return round(abs(float(seconds(size)) * rate / size - 1), 12), size > math.ceil(rate), -samples % size, -size

    size = min(range(math.ceil(min(rate, most) / 10), min(2 * math.ceil(rate), most) + 1), key=badness)
    return size, seconds(size)


def _ranges(signals: Signals, piece: int) -> tuple[list[str], list[str]]:
    """Each channel's least and greatest value, rounded outwards to the 8 characters that the header has for them."""
    names = np.array(signals.names)
    low, high, broken = np.full(len(names), np.inf), np.full(len(names), -np.inf), np.zeros(len(names), bool)
    for _, rows in signals.pieces(piece, counted=False):
        finite: Array = np.isfinite(rows)
        if not finite.all():
            broken |= ~finite.all(axis=0)
            rows = np.where(finite, rows, 0)
        low, high = np.minimum(low, rows.min(axis=0)), np.maximum(high, rows.max(axis=0))
    if broken.any():
        which = listing(names[broken])
        log.warning("EDF cannot hold the NaN or infinity on %s. NaN is written as 0, and infinity as the limit.", which)
    if (too_large := (low < -9_999_998) | (high > 99_999_998)).any():
        raise CraniuxError(f"The values of {listing(names[too_large])} pass EDF's range. Use --to fif.")
    return [_number(each, ROUND_FLOOR) for each in low], [_number(each, ROUND_CEILING) for each in high + (low == high)]


def _number(value: float, rounding: str) -> str:
    texts = (f"{Decimal(value).quantize(Decimal(10) ** -places, rounding):f}" for places in range(6, -1, -1))
    return next(text for text in texts if len(text) <= 8)


def _encode(note: Annotation, label_of: dict[str, str], stretch: float = 1.0) -> bytes:
    """MNE reads `text@@channel` as an annotation of that channel."""
    text = re.sub(r"[\x00-\x1f]", " ", note.text[:_LONGEST_TEXT]) + (note.channel and f"@@{label_of[note.channel]}")
    return f"+{note.onset * stretch:.7f}\x15{note.duration * stretch:.7f}\x14{text}\x14\0".encode(errors="replace")


def _share_out(notes: list[bytes], records: int) -> list[bytes]:
    """The annotations for each record. Every record has the room of the fullest, so they are spread evenly."""
    texts, total, written = [b""] * records, sum(map(len, notes)), 0
    for note in notes:
        texts[written * records // total] += note
        written += len(note)
    return texts


def _fields(width: int, values: Iterable[object]) -> bytes:
    return "".join(in_ascii(str(value))[:width].ljust(width) for value in values).encode("ascii")


def _header(run: Run, records: int, duration: str, channels: int) -> bytes:
    started, sex = start_time(run), run.attributes.get("sex")
    subject = in_ascii(run.attributes.get("subject", "X")).replace(" ", "_")[:70]
    date = f"{started:%d}-{_MONTHS[started.month - 1]}-{started:%Y}" if started else "X"
    parts = [
        _fields(8, [0]),
        _fields(80, [f"{subject} {sex if sex in ('F', 'M') else 'X'} X X", f"Startdate {date} X X Craniux"]),
        _fields(16, [f"{started:%d.%m.%y%H.%M.%S}" if started else "01.01.8500.00.00"]),
        _fields(8, [256 * (channels + 2)]) + _fields(44, ["EDF+C"]),
        _fields(8, [records, duration]) + _fields(4, [channels + 1]),
    ]
    return b"".join(parts)


def _sensors(run: Run, bad: dict[str, str]) -> list[str]:
    """EDF has no field for a position or a verdict but the free text on each channel's transducer."""
    places = [
        "at x {:.0f} y {:.0f} z {:.0f} mm".format(*at.round() + 0.0) if np.isfinite(at).all() else ""
        for at in run.positions * HEAD_RADIUS_METRES * 1000
    ]
    verdicts = [f"bad: {bad[name]}" if name in bad else "" for name in run.channels]
    return ["; ".join(filter(None, each)) for each in zip(verdicts, places, strict=True)]


def _channel_header(
    labels: list[str],
    sensors: list[str],
    units: list[str],
    lows: list[str],
    highs: list[str],
    size: int,
    text_size: int,
) -> bytes:
    count = len(labels) + 1
    parts = [
        _fields(16, [*labels, "EDF Annotations"]),
        _fields(80, sensors).ljust(80 * count),
        _fields(8, [*units, "", *lows, -1, *highs, 1, *[_LOWEST] * count, *[_HIGHEST] * count]),
        b" " * 80 * count + _fields(8, [*[size] * len(labels), text_size]) + b" " * 32 * count,
    ]
    return b"".join(parts)
