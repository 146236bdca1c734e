"""The `reading` case of `craniux bench`."""

import struct
import time
import tracemalloc
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import numpy as np

from craniux import Array, open_run, run_session
from craniux.measuring import Measurement, Target
from craniux.readers.recording import open_recording

from .bench import lengthened
from .edf import to_edf
from .fif import to_fif

_ROWS_AT_ONCE, _XDF_CHUNK = 4096, 100
# Ten, and a tenth for the noise of a measurement.
_MOST_GROWTH = 11


def reading(folder: Path, full: bool) -> Measurement:
    """Time and memory of reading a recording through, and of one ten times as long."""
    short = Path(run_session("center-out", out=folder, fast=True, seed=1, seconds=4).runs[0])
    measurement = Measurement(
        "A `center-out` run of 32 channels, repeated to the size and written in each format. It is opened as playback "
        "does, and read to its end. Time is the least of three tries, and memory the peak of what Python allocates."
    )
    found: dict[str, list[tuple[float, float, float]]] = {}
    for megabytes in (20, 200) if full else (4, 40):
        for path in _in_each_format(lengthened(short, folder / f"{megabytes}.h5", megabytes)):
            seconds = min(_seconds(path) for _ in range(3))
            tracemalloc.start()
            _seconds(path)
            found.setdefault(path.suffix, []).append((path.stat().st_size, seconds, tracemalloc.get_traced_memory()[1]))
            tracemalloc.stop()
            path.unlink()
    for suffix, (usual, long) in found.items():
        label, tenths = f"{suffix}, {long[0] / 1e6:.0f} MB", long[0] / usual[0] / 10
        measurement.figures |= {f"{label} (s)": long[1], f"{label}: memory (MB)": long[2] / 1e6}
        for place, name in ((1, "time"), (2, "memory")):
            growth = long[place] / usual[place] / tenths
            measurement.targets.append(Target(f"{suffix}: {name} for 10 times the size (ratio)", growth, _MOST_GROWTH))
    return measurement


def _seconds(path: Path) -> float:
    began = time.perf_counter()
    with closing(open_recording(path)) as recording:
        for start in range(0, len(recording), _ROWS_AT_ONCE):
            recording.read(start, min(len(recording), start + _ROWS_AT_ONCE))
    return time.perf_counter() - began


def _in_each_format(path: Path) -> list[Path]:
    with open_run(path) as run:
        rows, rate = run.signal().astype(np.float32), run.rate
        writers: dict[str, Callable[[Path], object]] = {
            ".edf": lambda out: to_edf(run, out, lambda count: None),
            "_raw.fif": lambda out: to_fif(run, out, lambda count: None),
            ".xdf": lambda out: _write_xdf(out, rows, rate),
            ".csv": lambda out: np.savetxt(out, rows, "%.2f", ",", header=f"rate = {rate:g}"),
            ".npz": lambda out: np.savez(out, signal=rows, rate=rate),
        }
        paths = [path.with_name(path.stem + ending) for ending in writers]
        for out, write in zip(paths, writers.values(), strict=True):
            write(out)
    return [*paths, path]


def _write_xdf(path: Path, rows: Array, rate: float) -> None:
    """With jittered stamps, so that they have to be fitted."""

    def chunk(tag: int, content: bytes) -> bytes:
        return struct.pack("<BIHI", 4, len(content) + 6, tag, 1) + content

    fields = {"name": "bench", "channel_count": rows.shape[1], "nominal_srate": rate, "channel_format": "float32"}
    samples = np.zeros(len(rows), [("size", "u1"), ("stamp", "<f8"), ("row", "<f4", rows.shape[1:])])
    samples["size"], samples["row"] = 8, rows
    samples["stamp"] = np.arange(len(rows)) / rate + np.random.default_rng(0).exponential(0.001, len(rows))
    with path.open("wb") as file:
        info = "".join(f"<{key}>{value}</{key}>" for key, value in fields.items())
        file.write(b"XDF:" + chunk(2, f"<info>{info}</info>".encode()))
        for first in range(0, len(samples), _XDF_CHUNK):
            piece = samples[first : first + _XDF_CHUNK]
            file.write(chunk(3, struct.pack("<BI", 4, len(piece)) + piece.tobytes()))
        file.write(chunk(4, struct.pack("<dd", 0, 0)) + chunk(6, b"<info></info>"))
