"""The text header of a BCI2000 .dat file: its layout, states and parameters."""

import re
from collections import deque
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from craniux.errors import CraniuxError

MAX_HEADER_BYTES = 16 << 20
_MAX_NESTING = 8
_SAMPLE_TYPES = {"int16": "<i2", "int32": "<i4", "float32": "<f4"}
_BRACKETS = {"{": "}", "[": "]"}


@dataclass
class Header:
    """`states` gives each state's first bit and number of bits.

    A parameter is a number if it is declared and written as one, else text; a list of these; or a list of rows.
    """

    length: int
    channels: int
    state_bytes: int
    sample_type: str
    states: dict[str, tuple[int, int]]
    parameters: dict[str, Any]


def read_header(path: Path) -> Header:
    with path.open("rb") as file:
        first = {
            key.casefold(): value for key, value in re.findall(r"(\w+)=\s*(\S+)", str(file.readline(999), "latin-1"))
        }
        if not {"headerlen", "sourcech"} <= first.keys():
            raise CraniuxError(f"{path} is not a BCI2000 file. For BrainVision give the .vhdr; name a text table .csv.")
        length, sample_type = int(first["headerlen"]), first.get("dataformat", "int16")
        if first.get("bci2000v", "1.0") not in ("1.0", "1.1") or sample_type not in _SAMPLE_TYPES:
            raise CraniuxError(f"{path} is not in BCI2000's format 1.0 or 1.1, with int16, int32 or float32 samples.")
        if not 0 < length <= min(MAX_HEADER_BYTES, path.stat().st_size):
            raise CraniuxError(f"{path} is cut short within its header, or that is over 16 MB. Copy it again.")
        file.seek(0)
        lines = file.read(length).splitlines()[1:]
    state_bytes = int(first.get("statevectorlen") or first["statevectorlength"])
    header = Header(length, int(first["sourcech"]), state_bytes, _SAMPLE_TYPES[sample_type], {}, {})
    section = ""
    for line in lines:
        words = [str(word, "latin-1") for word in line.split()]
        if words[:1] == ["["]:
            section = words[1]
        elif words and section == "State":
            name, bits, _, byte, bit = words[:5]
            header.states[name] = (8 * int(byte) + int(bit), int(bits))
        elif len(words) > 2 and section == "Parameter":
            name, _, glued = words[2].partition("=")
            values = [glued, *words[3:]] if glued else words[3:]
            values = values[: values.index("//")] if "//" in values else values
            try:
                header.parameters[name] = _parameter(words[1], deque(values))
            except (IndexError, ValueError):
                # Old files have odd lines that nothing needs. Those that the samples need are checked where used.
                header.parameters[name] = " ".join(values)
    return header


def _parameter(kind: str, words: deque[str], depth: int = 0) -> Any:
    if kind.endswith("matrix"):
        rows, columns = _count(words), _count(words)
        return [[_value(kind, words, depth) for _ in range(columns)] for _ in range(rows if columns else 0)]
    if kind.endswith("list"):
        return [_value(kind, words, depth) for _ in range(_count(words))]
    return _value(kind, words, depth)


def _count(words: deque[str]) -> int:
    """A dimension, given as a number or as labels in brackets."""
    if words[0][0] not in _BRACKETS:
        return int(words.popleft())
    labels = [words.popleft()]
    while not labels[-1].endswith(_BRACKETS[labels[0][0]]):
        labels.append(words.popleft())
    return len(" ".join(labels)[1:-1].split())


def _value(kind: str, words: deque[str], depth: int) -> Any:
    word = words.popleft()
    if word == "{" and depth < _MAX_NESTING:
        inner = _parameter(words.popleft(), words, depth + 1)
        while words.popleft() != "}":
            pass
        return inner
    if kind.startswith(("int", "float", "long")) and re.fullmatch(r"[-+]?\d{1,15}(\.\d*)?([eE][-+]?\d\d?)?", word):
        return int(word) if word.lstrip("+-").isdigit() else float(word)
    return "" if word in ("%", "%0", "%00") else unquote(word.replace("%%", "%25"), "latin-1")
