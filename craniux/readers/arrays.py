"""MAT and NPZ files that hold `signal` (samples x channels) and `rate`.

They may also hold `velocity` and `position` (a row for each sample), `channel_names` and `unit`.
"""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from craniux.errors import CraniuxError, listing
from craniux.readers.recording import ReadOptions, Recording
from craniux.readers.units import in_microvolts

_KINEMATICS = ("velocity", "position")
_BYTES = {"int8": 1, "uint8": 1, "logical": 1, "int16": 2, "uint16": 2, "int32": 4, "uint32": 4, "single": 4}


def _require_room(path: Path, size: int) -> None:
    if size > (most := psutil.virtual_memory().available // 2):
        raise CraniuxError(
            f"{path} would take {size / 1e6:,.0f} MB, and such a file is read whole. The limit is half of the free "
            f"memory, now {most / 1e6:,.0f} MB. Split it, or save it as FIF or EDF, which are read piece by piece."
        )


def read_npz(path: Path, options: ReadOptions) -> Recording:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
        _require_room(path, sum(each.file_size for each in arrays.zip.infolist()))
        return _recording(path, arrays, options)


def read_mat(path: Path, options: ReadOptions) -> Recording:
    import h5py
    import scipy.io

    if not h5py.is_hdf5(path):
        listed = scipy.io.whosmat(path)
        _require_room(path, sum(math.prod(shape) * _BYTES.get(kind, 8) for _, shape, kind in listed))
        return _recording(path, scipy.io.loadmat(path), options)
    with h5py.File(path, "r") as file:
        _require_room(path, sum(each.nbytes for each in file.values() if isinstance(each, h5py.Dataset)))
        variables = {
            name: each[()].T for name, each in file.items() if isinstance(each, h5py.Dataset) and each.dtype.kind != "O"
        }
        if "unit" in variables:
            variables["unit"] = "".join(map(chr, variables["unit"].ravel()))
        if names := file.get("channel_names"):
            codes = [file[each][()] for each in names[()].ravel()] if names.dtype.kind == "O" else names[()].T
            variables["channel_names"] = ["".join(map(chr, each.ravel())) for each in codes]
    return _recording(path, variables, options)


def _texts(value: Any) -> list[str]:
    return ["".join(np.ravel(each).astype(str)).strip() for each in np.ravel(value)]


def _columns(path: Path, name: str, value: Any) -> Any:
    array = np.asarray(value)
    if array.dtype.kind not in "biuf" or array.ndim not in (1, 2):
        raise CraniuxError(
            f"{path}: '{name}' must be numbers with a row for each sample, not {array.dtype} of shape {array.shape}."
        )
    array = array.reshape(-1, 1) if array.ndim == 1 or len(array) == 1 else array
    return array.astype(np.uint8) if array.dtype.kind == "b" else array


def _recording(path: Path, variables: Mapping[str, Any], options: ReadOptions) -> Recording:
    for name in ("signal", *([] if options.rate else ["rate"])):
        if name not in variables:
            present = listing(each for each in variables if not each.startswith("__"))
            raise CraniuxError(
                f"{path} holds {present or 'nothing'}, but no '{name}'. "
                "It needs 'signal' (samples x channels) and 'rate'."
            )
    signal = _columns(path, "signal", variables["signal"])
    names = _texts(variables["channel_names"]) if "channel_names" in variables else []
    if len(names) != signal.shape[1] and (names or signal.shape[1] > max(4 * len(signal), 256)):
        raise CraniuxError(
            f"{path}: 'signal' has shape {signal.shape}, which is not samples x channels. "
            "Transpose it, or give a name for each channel."
        )
    kinematics = {
        name: _columns(path, name, variables[name]).astype(float) for name in _KINEMATICS if name in variables
    }
    for name, values in kinematics.items():
        if len(values) != len(signal):
            raise CraniuxError(
                f"{path}: '{name}' has {len(values)} rows and 'signal' {len(signal)}. Give each a row for each sample."
            )
    rate = options.rate or float(np.asarray(variables["rate"]).item())
    counts = signal.dtype.kind == "u" or bool(
        (signal[:10_000] >= 0).all() and (np.floor(signal[:10_000]) == signal[:10_000]).all()
    )
    unit = _texts(variables["unit"])[0] if "unit" in variables else options.unit or ("counts" if counts else "µV")
    channels = names or [f"ch{number}" for number in range(1, signal.shape[1] + 1)]
    unit, scale, _ = in_microvolts([unit], "")
    return Recording(signal, channels, rate, unit, scale, kinematics=kinematics)
