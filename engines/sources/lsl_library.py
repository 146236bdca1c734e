"""Loads pylsl, for the LSL source and the LSL device."""

from typing import Any

from craniux.errors import CraniuxError, require


def load_pylsl() -> Any:
    try:
        return require("pylsl", "lsl")
    except RuntimeError as error:
        raise CraniuxError(f"pylsl cannot load liblsl. Install that library. {error!s:.300}") from error
