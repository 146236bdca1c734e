"""What a speller offers to choose from, and what its keys do to a text."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from craniux import CraniuxError
from craniux.toolkit import unknown

MOST_SYMBOLS = 120
LONGEST_NAME = 80
SPACE, DELETE, CLEAR, PAUSE = "<space>", "<delete>", "<clear>", "<pause>"
SHIFT, NEW_LINE, DELETE_WORD, UNDO, REDO, HELP = "<shift>", "<line>", "<word>", "<undo>", "<redo>", "<help>"
SIGNS, PHRASES, MENU, BACK = "<signs>", "<phrases>", "<menu>", "<back>"
SPEAK, COPY, SAVE, MY_TEXT = "<speak>", "<copy>", "<save>", "<text>"
# It does nothing, but a page's element that has it can be chosen in a pause.
READING = "<reading>"
END_CALL = "<hush>"
SPECIAL_KEYS = {
    SPACE: "space",
    DELETE: "delete",
    CLEAR: "clear",
    PAUSE: "pause",
    SHIFT: "shift",
    NEW_LINE: "new line",
    DELETE_WORD: "delete word",
    UNDO: "undo",
    REDO: "redo",
    HELP: "help",
    SIGNS: "123",
    PHRASES: "phrases",
    MENU: "menu",
    BACK: "back",
    SPEAK: "speak",
    COPY: "copy",
    SAVE: "save",
    MY_TEXT: "my text",
    READING: "reading",
    END_CALL: "end call",
}
# What starts the key of an offered word or a stored phrase. No key of a keyboard has a space.
WORD, PHRASE = "word ", "phrase "
# Where a grid of keys starts, under two lines of text or under four.
HIGH_TOP, LOW_TOP = 0.6, 0.42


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


def key_grid(rows: Sequence[str], positions: Sequence[Sequence[float]]) -> list[list[str]]:
    """The keys of each row, once they and any `positions` are known to be usable."""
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
    return grid


def name_of(key: str) -> str:
    return SPECIAL_KEYS.get(key) or key.removeprefix(WORD).removeprefix(PHRASE)


def placed(grid: list[list[str]], top: float, positions: Sequence[Sequence[float]] = ()) -> list[Symbol]:
    """Keys in rows from `top` down, or at `positions`. Under the lower top, each row fills the width."""
    keys, height = [key for row in grid for key in row], round(top + 0.96, 2) / len(grid)
    widths = [1.96 / (len(row) if top == LOW_TOP else max(map(len, grid))) for row in grid]
    places = positions or [
        (-0.98 + (column + 0.5) * widths[row], top - (row + 0.5) * height)
        for row, each in enumerate(grid)
        for column in range(len(each))
    ]
    return [Symbol(name_of(key), x, y, key) for key, (x, y) in zip(keys, places, strict=True)]


def text_of(key: str) -> str:
    return {SPACE: " ", NEW_LINE: "\n"}.get(key) or ("" if key in SPECIAL_KEYS else key)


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
