"""A text that is written key by key, and every step of which can be undone."""

import re
import unicodedata
from dataclasses import dataclass, field
from typing import Any

from . import symbols as keys
from .symbols import composed

LONGEST_TEXT = 20_000
OFF, ONCE, LOCKED = range(3)
_MOST_STEPS, _MOST_KEPT_CHARACTERS = 200, 5 * LONGEST_TEXT
_PAGES = (keys.SIGNS, keys.PHRASES, keys.MENU)
_CLOSING = set(".,?!:;)\n")
# In these, an apostrophe ends a word, as in l'eau.
_ELIDING = ("ca", "fr", "it")
_SENTENCE_START = re.compile(r"(\A|[.?!] |\n) *\Z")


def starts_sentence(text: str) -> bool:
    return bool(_SENTENCE_START.search(text[-20:] if text[-20:].strip() else text))


@dataclass
class Editor:
    """After a whole word, a space is due: the next letter brings it, and a full stop does without.

    `number` tells this text from those before a clearing. `typed` are the last keys, which `delete` takes back whole.
    A step of the `history` is how much of the text stayed, what stood after that, and the other fields as they were.
    """

    text: str = ""
    space_due: bool = False
    shift: int = OFF
    page: str = ""
    number: int = 0
    sentences: bool = True
    typed: list[str] = field(default_factory=list)
    history: list[list[Any]] = field(default_factory=list)
    undone: list[Any] = field(default_factory=list)
    highest_number: int = 0
    language: str = ""

    @property
    def shown(self) -> str:
        return self.text + " " * self.space_due

    @property
    def word_begun(self) -> str:
        shown, start = self.shown, len(self.shown)
        within = "" if self.language in _ELIDING else "'"
        while start and (shown[start - 1] == within or unicodedata.category(shown[start - 1])[0] in "LM"):
            start -= 1
        return shown[start:].lstrip("'")

    @property
    def gives_capital(self) -> bool:
        return self.shift == LOCKED or (self.shift == ONCE) != (self.sentences and starts_sentence(self.shown))

    def press(self, key: str, has_case: bool) -> None:
        """A key that would make the text too long does nothing."""
        before = (self.text, self.space_due, self.shift, self.page, self.number)
        if key == keys.UNDO:
            self._undo()
            return
        self._apply(key, has_case)
        if len(self.text) > LONGEST_TEXT:
            self.text, self.space_due, self.shift, self.page, self.number = before
            self.typed = []
        self._remember(*before)

    def take_up(self, text: str, number: int) -> None:
        """Go over to another text, as a step that can be undone."""
        before = (self.text, self.space_due, self.shift, self.page, self.number)
        self.text, self.space_due, self.number, self.typed = text[:LONGEST_TEXT], False, number, []
        self.highest_number = max(self.highest_number, number)
        self._remember(*before)

    def insert(self, text: str) -> None:
        self.press(keys.PHRASE + text[: max(0, LONGEST_TEXT - len(self.text) - 1)], False)

    def _remember(self, text: str, *others: Any) -> None:
        if (text, *others) == (self.text, self.space_due, self.shift, self.page, self.number):
            return
        if text != self.text:
            self.undone = []
        kept = min(len(text), len(self.text))
        if text[:kept] != self.text[:kept]:
            kept = next(place for place in range(kept) if text[place] != self.text[place])
        self.history = [*self.history[1 - _MOST_STEPS :], [kept, text[kept:], *others]]
        while sum(len(step[1]) for step in self.history) > _MOST_KEPT_CHARACTERS:
            del self.history[0]

    def _undo(self) -> None:
        if self.history:
            before = [self.text, self.space_due, self.number]
            kept, rest, self.space_due, self.shift, self.page, self.number = self.history.pop()
            self.text, self.typed = self.text[:kept] + rest, []
            if self.text != before[0]:
                self.undone = before

    def _apply(self, key: str, has_case: bool) -> None:
        stays = self.page == keys.SIGNS and (key.isdigit() or key == keys.DELETE)
        self.page = key if key in _PAGES else self.page if stays else ""
        if key == keys.SHIFT:
            self.shift = (self.shift + 1) % 3
        elif key == keys.DELETE:
            self._delete()
        elif key == keys.DELETE_WORD:
            self.text, self.space_due, self.typed = self.text.rstrip(), False, []
            self.text = self.text[: max(self.text.rfind(" "), self.text.rfind("\n")) + 1]
        elif key == keys.CLEAR and self.text:
            self.number = self.highest_number = self.highest_number + 1
            self.text, self.space_due, self.typed = "", False, []
        elif key == keys.REDO and self.undone:
            (self.text, self.space_due, self.number), self.typed = self.undone, []
        elif key.startswith(keys.WORD) and (word := key.removeprefix(keys.WORD)):
            self.text = self.shown.removesuffix(self.word_begun) + word
            self._end_word()
        elif key.startswith(keys.PHRASE):
            apart = " " * bool(self.text[-1:].strip())
            self.text += apart + key.removeprefix(keys.PHRASE)
            self._end_word()
        elif not key.startswith(keys.WORD) and (piece := keys.text_of(key)):
            self._type(piece, has_case)

    def _end_word(self) -> None:
        self.space_due, self.typed, self.shift = True, [], LOCKED if self.shift == LOCKED else OFF

    def _delete(self) -> None:
        if self.space_due:
            self.space_due = False
        elif self.typed:
            parted = unicodedata.normalize("NFD", self.text)
            self.text = composed(parted[: len(parted) - len(unicodedata.normalize("NFD", self.typed.pop()))])
        else:
            self.text = self.text[:-1]

    def _type(self, piece: str, has_case: bool) -> None:
        if has_case and len(piece) == 1 and piece.isalpha():
            cased = self._upper(piece.lower()) if self.gives_capital else piece.lower()
            piece, self.shift = cased if len(cased) == 1 else piece, LOCKED if self.shift == LOCKED else OFF
        if self.space_due and piece not in _CLOSING and piece != " ":
            self.text += " "
        self.space_due = self.space_due and piece in _CLOSING and piece != "\n"
        self.text, self.typed = composed(self.text + piece), [*self.typed[-_MOST_STEPS:], piece]

    def _upper(self, text: str) -> str:
        return (text.replace("i", "İ") if self.language == "tr" else text).upper()

    def cased(self, word: str) -> str:
        """An offered word as it would be written now. It keeps the capitals of what has been begun of it."""
        begun = self.word_begun
        if self.shift == LOCKED:
            return begun + self._upper(word[len(begun) :])
        if begun[:1].isupper() or (not begun and self.gives_capital):
            return (begun or self._upper(word[:1])) + word[max(1, len(begun)) :]
        return word
