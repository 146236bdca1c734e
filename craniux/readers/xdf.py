"""XDF files, as LabRecorder writes them: one regular stream, with the markers of all others."""

import logging
from pathlib import Path
from typing import Any

import numpy as np
import pyxdf

from craniux.engine.block import Array, Marker
from craniux.errors import CraniuxError, listing, unknown
from craniux.numerics.timestamps import nearest_sample
from craniux.readers.recording import ReadOptions, Recording, label_of
from craniux.readers.units import in_microvolts


class _Errors(logging.Handler):
    """pyxdf skips what it cannot read, and says so only in its log."""

    seen = False

    def emit(self, record: logging.LogRecord) -> None:
        self.seen = self.seen or record.levelno >= logging.ERROR


def read(path: Path, options: ReadOptions) -> Recording:
    with path.open("rb") as file:
        if not file.read(4).startswith((b"XDF:", b"\x1f\x8b")):
            raise CraniuxError(f"{path} does not begin as an XDF file does. Is it whole?")
    errors, logger = _Errors(), logging.getLogger("pyxdf")
    logger.addHandler(errors)
    try:
        streams, _ = pyxdf.load_xdf(path)
    finally:
        logger.removeHandler(errors)
    chosen = _choose(path, [each for each in streams if _is_signal(each) and len(each["time_stamps"])], options.stream)
    rows, times, rate = chosen["time_series"], chosen["time_stamps"], float(_field(chosen["info"], "nominal_srate"))
    described = _field(_field(chosen["info"], "desc"), "channels")
    channels = described.get("channel", []) if described else []
    channels = channels if len(channels) == rows.shape[1] else [None] * rows.shape[1]
    names = [_field(channel, "label") or f"ch{number}" for number, channel in enumerate(channels, 1)]
    units = in_microvolts([_field(channel, "unit") for channel in channels], options.unit or "µV")
    recording = Recording(rows, names, options.rate or rate, *units)
    recording.markers = [marker for each in streams if not _is_signal(each) for marker in _markers(each, times, rate)]
    recording.gaps = [first for first, _ in chosen["info"].get("segments", [])[1:]]
    if errors.seen or not chosen.get("footer"):
        recording.warnings.append(f"{path.name} is damaged or cut short. What can be read is played.")
    effective = float(chosen["info"]["effective_srate"])
    if effective and abs(effective / recording.rate - 1) > 0.02:
        recording.warnings.append(f"It is played at {recording.rate:g} Hz, but its timestamps say {effective:.5g} Hz.")
    return recording


def _field(node: Any, name: str) -> Any:
    """The first XML element of this name; empty if there is none."""
    return (node.get(name) or [""])[0] or "" if isinstance(node, dict) else ""


def _is_signal(stream: dict[str, Any]) -> bool:
    return _field(stream["info"], "channel_format") != "string" and float(_field(stream["info"], "nominal_srate")) > 0


def _choose(path: Path, signals: list[dict[str, Any]], wanted: str) -> dict[str, Any]:
    names = [_field(each["info"], "name") for each in signals]
    if not signals:
        raise CraniuxError(f"{path} holds no samples of a stream with a regular rate. Is it whole?")
    if wanted:
        keys = [(name.casefold(), str(each["info"]["stream_id"])) for name, each in zip(names, signals, strict=True)]
        found = [each for each, key in zip(signals, keys, strict=True) if wanted.casefold() in key]
        if not found:
            raise unknown("stream", wanted, names, "stream")
    else:
        found = [each for each in signals if _field(each["info"], "type").casefold() == "eeg"] or signals
    if len(found) > 1:
        choices = listing(f"{_field(each['info'], 'name')} ({each['info']['stream_id']})" for each in found)
        raise CraniuxError(f"{path} holds several signals: {choices}. Give one's name or number.", "stream")
    return found[0]


def _markers(stream: dict[str, Any], times: Array, rate: float) -> list[Marker]:
    markers = []
    for time, row in zip(stream["time_stamps"], stream["time_series"], strict=True):
        values = np.asarray(row).tolist()
        data = {"stream": _field(stream["info"], "name"), **({"values": values} if len(values) > 1 else {})}
        markers.append(Marker(nearest_sample(times, time, rate), label_of(values[0]), data=data))
    return markers
