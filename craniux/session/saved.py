"""A role's parameters and trained models as a JSON file."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from craniux import wire
from craniux.errors import CraniuxError
from craniux.messages.levels import TrainedLevels
from craniux.messages.parts import Settings
from craniux.places import replacing
from craniux.signals import Signal
from craniux.text import read_text

FORMAT, FORMAT_VERSION = "craniux settings", 1
_MAX_BYTES = 200_000_000
_ARRAY = "__array__"


def _encode(value: Any) -> dict[str, Any]:
    if not isinstance(value, np.ndarray):
        raise CraniuxError(
            f"A model holds a {type(value).__name__}, which cannot be saved. Use arrays, numbers and text."
        )
    flat = np.ascontiguousarray(value).ravel()
    values = flat.view(flat.real.dtype) if flat.dtype.kind == "c" else flat
    return {_ARRAY: value.dtype.name, "shape": value.shape, "values": values.tolist()}


def _decode(table: dict[str, Any]) -> Any:
    if _ARRAY not in table:
        return table
    dtype = np.dtype(table[_ARRAY])
    if dtype.kind not in "biufc":
        raise ValueError(f"an array of {dtype}")
    return np.array(table["values"], np.empty(0, dtype).real.dtype).view(dtype).reshape(table["shape"])


def write_settings(path: Path, role: str, settings: Settings, about: dict[str, Any] | None = None) -> None:
    """An older settings file is replaced. Any other file is left alone."""
    if path.is_file() and path.stat().st_size:
        with path.open("rb") as file:
            if FORMAT.encode() not in file.read(200):
                raise CraniuxError(f"{path} exists, and is not a settings file. Choose another name.")
    content: dict[str, Any] = {"format": FORMAT, "format_version": FORMAT_VERSION, "role": role}
    content |= {"about": about, "parts": settings} if about else {"parts": settings}
    with replacing(path) as partial:
        partial.write_text(json.dumps(content, default=_encode, ensure_ascii=False), encoding="utf-8")


def read_settings(path: Path, role: str) -> Settings:
    text = read_text(path, _MAX_BYTES)
    try:
        content = json.loads(text, object_hook=_decode)
        wire.check_nesting(content, str(path))
        if content["format"] != FORMAT:
            raise ValueError("another format")
        if content["format_version"] > FORMAT_VERSION:
            raise CraniuxError(f"{path} was saved by a newer Craniux. Update this one.")
        if content["role"] != role:
            raise CraniuxError(f"{path} holds the settings of {content['role']}, not {role}. Load it into that role.")
        settings = wire.unpack_as(Settings, wire.pack(content["parts"]))
        for part in settings.values():
            if part["signal"]:
                Signal(**part["signal"])
            if levels := part.get("levels"):
                TrainedLevels.from_settings(levels)
    except (
        ValueError,
        KeyError,
        TypeError,
        AttributeError,
        OverflowError,
        RecursionError,
        wire.MalformedMessageError,
    ) as error:
        raise CraniuxError(
            f"{path} is not a whole settings file ({error!s:.80}). Give one that `craniux ctl save` wrote."
        ) from None
    return settings
