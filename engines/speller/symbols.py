"""What a speller offers to choose from, and what its keys do to a text."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from craniux import CraniuxError
from craniux.toolkit import unknown

MOST_SYMBOLS = 120
LONGEST_NAME = 80
SPACE, DELETE, CLEAR, PAUSE = "<space>", "<delete>", "<clear>", "<pause>"
SPECIAL_KEYS = {SPACE: "space", DELETE: "delete", CLEAR: "clear", PAUSE: "pause"}


@dataclass
class Symbol:
    """`x` runs right and `y` up. `key` is text to type, a special key, or empty. `command` is for `device`."""

    name: str
    x: float
    y: float
    key: str = ""
    device: str = ""
    command: str = ""


def composed(text: str) -> str:
    """One spelling for accented letters, however they were typed."""
    return unicodedata.normalize("NFC", text)


def keyboard_symbols(rows: Sequence[str], positions: Sequence[Sequence[float]]) -> list[Symbol]:
    """Keys in a grid under the text, or at `positions`."""
    grid = [composed(row).split() for row in rows if row.strip()]
    keys = [key for row in grid for key in row]
    if not 2 <= len(keys) <= MOST_SYMBOLS:
        raise CraniuxError(
            f"A keyboard has 2 to {MOST_SYMBOLS} keys with spaces between them, and this has {len(keys)}.", "keyboard"
        )
    for key in keys:
        if len(key) > LONGEST_NAME:
            raise CraniuxError(f"A key is longer than the limit of {LONGEST_NAME} characters.", "keyboard")
        if keys.count(key) > 1:
            raise CraniuxError(f"The key '{key}' is there twice. Take one out.", "keyboard")
        if len(key) > 2 and key[0] + key[-1] == "<>" and key not in SPECIAL_KEYS:
            raise unknown("special key", key, SPECIAL_KEYS, "keyboard")
    if positions and (any(len(at) != 2 for at in positions) or len(set(map(tuple, positions))) != len(positions)):
        raise CraniuxError("Each position is [x, y], and no two are the same.", "positions")
    if positions and len(positions) != len(keys):
        raise CraniuxError(f"There are {len(keys)} keys, but {len(positions)} positions.", "positions")
    width, height = 1.96 / max(map(len, grid)), 1.56 / len(grid)
    places = positions or [
        (-0.98 + (column + 0.5) * width, 0.6 - (row + 0.5) * height)
        for row, each in enumerate(grid)
        for column in range(len(each))
    ]
    return [Symbol(SPECIAL_KEYS.get(key, key), x, y, key) for key, (x, y) in zip(keys, places, strict=True)]


def text_of(key: str) -> str:
    return " " if key == SPACE else "" if key in SPECIAL_KEYS else key


def next_key(text: str, wanted: str, keys: Sequence[str]) -> int | None:
    """Which of the keys brings `text` nearest to `wanted`; None if none does. Case counts only if it can be typed."""
    wanted = composed(wanted)
    if not wanted.casefold().startswith(text.casefold()):
        return keys.index(DELETE) if DELETE in keys else None
    rest = wanted.casefold()[len(text.casefold()) :]
    pieces = {place: piece for place, key in enumerate(keys) if (piece := text_of(key))}
    fitting = [place for place, piece in pieces.items() if rest.startswith(piece.casefold())]
    return max(
        fitting, key=lambda place: (len(pieces[place]), wanted.startswith(pieces[place], len(text))), default=None
    )


def same_text(text: str, wanted: str) -> bool:
    return text.casefold() == composed(wanted).casefold()
