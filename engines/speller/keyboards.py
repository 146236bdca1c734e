"""The pages of a speller's keyboard. Each has the keys that go back, undo, pause and call for help."""

import string
from collections.abc import Sequence
from dataclasses import dataclass

from craniux import CraniuxError

from . import symbols as keys
from .symbols import Symbol

# The first six rows are those of Mayaud et al. (2013).
USUAL_ROWS = [
    "A B C D E F",
    "G H I J K L",
    "M N O P Q R",
    "S T U V W X",
    "Y Z . , ? '",
    "<space> ! YES NO <delete> <pause>",
    "<shift> <signs> <phrases> <menu> <undo> <help>",
]
USUAL_PHRASES = [
    "Thank you.",
    "Please wait, I am writing.",
    "I am in pain.",
    "I am thirsty.",
    "I need the toilet.",
    "Please change my position.",
    "I want to rest.",
    "It is hard to breathe.",
]
MOST_PHRASES, LONGEST_PHRASE = 24, 72
_SIGNS = '1234567890.,-:/@()"=+%_;&#'
_WAYS_OUT = [keys.BACK, keys.DELETE, keys.UNDO, keys.PAUSE, keys.HELP]
_MENU = [[keys.SPEAK, keys.SAVE, keys.COPY], [keys.DELETE_WORD, keys.REDO, keys.CLEAR]]
_FIELD_MENU = [[keys.MY_TEXT, keys.DELETE_WORD], [keys.REDO, keys.CLEAR]]
_FIRST_SPECIAL_KEYS = (keys.SPACE, keys.DELETE, keys.CLEAR, keys.PAUSE)

Grid = list[list[str]]


def _in_rows(items: Sequence[str], width: int) -> Grid:
    """Of nearly equal length."""
    count = -(-len(items) // width)
    return [list(items[len(items) * row // count : len(items) * (row + 1) // count]) for row in range(count)]


def capital(letter: str) -> str:
    """As it stands on a key. One such as ß has no capital of one letter."""
    return letter.upper() if len(letter.upper()) == 1 and letter.upper().lower() == letter else letter


@dataclass
class Keyboard:
    """`pages` are by the key that opens each, and the first by "". The first page gets `word_count` offered words."""

    pages: dict[str, Grid]
    word_count: int
    positions: Sequence[Sequence[float]] = ()

    @property
    def has_case(self) -> bool:
        return any(keys.SHIFT in row for row in self.pages[""])

    @property
    def is_plain(self) -> bool:
        """Whether it is one page, with no keys but letters, space, delete, clear and pause."""
        special = {key for row in self.pages[""] for key in row if key in keys.SPECIAL_KEYS}
        return not self.word_count and special <= {*_FIRST_SPECIAL_KEYS}

    @property
    def top(self) -> float:
        return keys.HIGH_TOP if self.is_plain or self.positions else keys.LOW_TOP

    def grid(self, page: str, words: Sequence[str] = ()) -> Grid:
        if page:
            return self.pages[page]
        # A place without a word has a key that does nothing, so that no other key moves.
        offered = [keys.WORD + each for each in [*words, *[""] * self.word_count][: self.word_count]]
        return [*filter(None, [offered]), *self.pages[""]]

    def symbols(self, page: str, words: Sequence[str] = ()) -> list[Symbol]:
        return keys.placed(self.grid(page, words), self.top, () if page else self.positions)


def keyboard_of(
    rows: Sequence[str],
    positions: Sequence[Sequence[float]],
    phrases: Sequence[str],
    letters: tuple[str, str] = ("", ""),
    word_count: int = 0,
    for_field: bool = False,
) -> Keyboard:
    """`letters` are a language's common and rare ones. The usual rows take the first, and the signs the second."""
    common, rare = ([capital(each) for each in part] for part in letters)
    if list(rows) == USUAL_ROWS and len(positions) == 36:
        rows = USUAL_ROWS[:6]
    elif list(rows) == USUAL_ROWS and not positions and set(common) - set(string.ascii_uppercase):
        alphabet = _in_rows([*common, ".", ",", "?", "'"], 7)
        rows = [*map(" ".join, alphabet), "<space> ! - <delete> <pause>", USUAL_ROWS[-1]]
    if len(phrases) > MOST_PHRASES or any(len(each) > LONGEST_PHRASE or not each.isprintable() for each in phrases):
        raise CraniuxError(
            f"Give at most {MOST_PHRASES}, each one line of at most {LONGEST_PHRASE} characters.", "phrases"
        )
    stored = [keys.PHRASE + each for each in dict.fromkeys(keys.composed(each.strip()) for each in phrases) if each]
    pages = {
        "": keys.key_grid(rows, positions),
        keys.SIGNS: [*_in_rows([*_SIGNS, *rare, keys.SPACE, keys.NEW_LINE], 7), _WAYS_OUT],
        keys.PHRASES: [*_in_rows(stored, 2 if len(stored) <= 14 else 3), _WAYS_OUT],
        keys.MENU: [*(_FIELD_MENU if for_field else _MENU), _WAYS_OUT],
    }
    room = keys.MOST_SYMBOLS - sum(map(len, pages[""]))
    return Keyboard(pages, 0 if positions else min(word_count, room), positions)
