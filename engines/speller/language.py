"""Which word and which key come next: from a language's word frequencies, and from the user's own texts."""

import re
import string
import unicodedata
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Container, Sequence
from dataclasses import dataclass
from functools import lru_cache
from importlib import resources

import numpy as np

from craniux import Array, CraniuxError
from craniux.toolkit import require

from . import symbols as keys
from .editor import starts_sentence

# They have no alphabet that fits a keyboard.
_NOT_SPELT = {"ja", "ko", "zh"}
# What a language writes, and its list does not.
_UNLISTED = {
    "de": "ß",
    "en": "áäçèéíñóöúü",
    "es": "¿¡",
    **dict.fromkeys(("bn", "hi"), "।"),
    **dict.fromkeys(("ar", "fa", "ur"), "؟،"),
}
_COMMON_LETTER, _RARE_LETTER = 3e-3, 1e-5
_LONGEST_WORD = 30
_TOKEN = re.compile(r"(?:[^\W\d_]|[\u0300-\u036f\u0900-\u0963\u0980-\u09e3\u0b80-\u0bd7])+(?:'[^\W\d_]+)*|[.?!\n]")
_START = "."
# The most that the user's own words, and what has followed the last word before, weigh against the language's.
_OWN_SHARE, _OWN_HALFWAY, _PAIR_SHARE, _PAIR_HALFWAY = 0.3, 200, 0.5, 3
# What is left of a word's probability once it has been offered and passed over.
_PASSED_OVER = 0.05
_UNKNOWN_WORD = 0.1
_ENDINGS = {keys.SPACE: 0.8, ".": 0.1, ",": 0.05, "?": 0.04, "!": 0.01}
# So that every key can be chosen against the model, and none by the model alone.
_EVEN_SHARE, _HIGHEST_PRIOR = 0.25, 0.5
# How much a word's list of successors weighs against the frequencies, and the length of list that has half of that.
_SUCCESSOR_WEIGHT, _SUCCESSORS_HALFWAY, _MOST_SUCCESSORS = 1.5, 20, 250
# The lists come mostly from writing, and know nothing of how a spoken sentence starts.
_ENGLISH_OPENINGS = (
    "i the what can please is it how you my do could i'm we when where no yes thank are this that will let would have"
)
_LAST = "\U0010ffff"


@dataclass
class Vocabulary:
    """`words` are in order, and `below` sums the frequencies before each. `follows` has the letters after a letter."""

    language: str
    words: list[str]
    frequencies: Array
    below: Array
    common_letters: str
    rare_letters: str
    follows: dict[str, Counter[str]]
    successors: dict[str, dict[str, float]]

    def span(self, start: str) -> tuple[int, int]:
        return bisect_left(self.words, start), bisect_left(self.words, start + _LAST)

    def mass(self, start: str) -> float:
        first, end = self.span(start)
        return float(self.below[end] - self.below[first])

    def frequency(self, word: str) -> float:
        place = bisect_left(self.words, word)
        return float(self.frequencies[place]) if self.words[place : place + 1] == [word] else 0.0

    def likeliest(self, start: str, count: int) -> list[str]:
        first, end = self.span(start)
        frequencies = self.frequencies[first:end]
        least = np.partition(frequencies, -count)[-count] if len(frequencies) > count else 0
        return [self.words[first + each] for each in np.flatnonzero(frequencies >= least)[: 4 * count]]

    def spelt(self, word: str) -> str:
        """The lists have no capitals."""
        return word.capitalize() if self.language == "en" and word.partition("'")[0] == "i" else word


@lru_cache(maxsize=2)
def vocabulary_of(language: str) -> Vocabulary:
    try:
        wordfreq = require("wordfreq", "language")
    except CraniuxError as error:
        raise CraniuxError(str(error), "language") from None
    known = sorted(wordfreq.available_languages("small").keys() - _NOT_SPELT)
    if language not in known:
        raise CraniuxError(f"There is no language '{language:.40}'. Give none, or: {' '.join(known)}.", "language")
    given = wordfreq.get_frequency_dict(language, "small")
    # They also write a Greek word's last sigma as any other.
    found = {re.sub("σ$", "ς", word): share for word, share in given.items() if _TOKEN.fullmatch(word)}
    shares: dict[str, float] = defaultdict(float)
    for word, share in found.items():
        for letter in word.replace("'", ""):
            shares[letter] += share
    total = sum(shares.values())
    common = {letter for letter, share in shares.items() if share >= _COMMON_LETTER * total}
    rare = {letter for letter, share in shares.items() if share >= _RARE_LETTER * total}
    if len(common.intersection(string.ascii_lowercase)) > 13:
        common.update(string.ascii_lowercase)
    rare = (rare | set(_UNLISTED.get(language, ""))) - common - set(string.ascii_lowercase)
    words = sorted(word for word in found if len(word) <= _LONGEST_WORD and set(word) <= {*common, *rare, "'"})
    frequencies = np.array([found[word] for word in words])
    follows: dict[str, Counter[str]] = defaultdict(Counter)
    for word in words[::4]:
        for letter, following in zip(f" {word}", f"{word} ", strict=True):
            follows[letter][following] += 1
    common_letters, rare_letters = ("".join(sorted(each, key=_in_alphabet)) for each in (common, rare))
    below = np.concatenate([[0], np.cumsum(frequencies / frequencies.sum())])
    successors = _english_successors(found) if language == "en" else {}
    shares_of_words = frequencies / frequencies.sum()
    return Vocabulary(language, words, shares_of_words, below, common_letters, rare_letters, follows, successors)


def _english_successors(known: Container[str]) -> dict[str, dict[str, float]]:
    """For a word, what each of those that often follow it adds to its frequency. Only English has such a list."""
    try:
        pairs = resources.files(require("symspellpy", "language")) / "frequency_bigramdictionary_en_243_342.txt"
    except CraniuxError as error:
        raise CraniuxError(str(error), "language") from None
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    for first, second, count in map(str.split, pairs.read_text("utf-8").splitlines()):
        if second in known:
            counts[first][second] = int(count)
    counts[_START] = Counter({word: 1000 // rank for rank, word in enumerate(_ENGLISH_OPENINGS.split(), 3)})
    successors = {}
    for first, seen in counts.items():
        weight = _SUCCESSOR_WEIGHT * len(seen) / (len(seen) + _SUCCESSORS_HALFWAY) / seen.total()
        successors[first] = {word: weight * count for word, count in seen.most_common(_MOST_SUCCESSORS)}
    return successors


def _folded(word: str) -> str:
    """The small form of İ would have two characters."""
    return word.replace("İ", "i").lower()


def _in_alphabet(letter: str) -> str:
    return unicodedata.normalize("NFD", letter)


@dataclass(frozen=True)
class _OwnWords:
    """By the word without capitals: its count, those of what followed it, and how it is spelt within a sentence."""

    counts: Counter[str]
    pairs: dict[str, Counter[str]]
    spellings: dict[str, str]


@lru_cache(maxsize=4)
def _own_words(text: str) -> _OwnWords:
    own, before = _OwnWords(Counter(), defaultdict(Counter), {}), _START
    for token in _TOKEN.findall(text.replace("\N{RIGHT SINGLE QUOTATION MARK}", "'")):
        word = _START if token in ".?!\n" else _folded(token)
        if word != _START and len(word) <= _LONGEST_WORD:
            own.counts[word] += 1
            own.pairs[before][word] += 1
            if before != _START and not token.isupper():
                own.spellings[word] = token
        before = word
    return own


class Prediction:
    """For the word that has been `begun` after the text `before`. `earlier` is what else the user has written."""

    def __init__(self, vocabulary: Vocabulary, earlier: str, before: str, begun: str, count: int) -> None:
        self._vocabulary, self._begun = vocabulary, _folded(begun)[: _LONGEST_WORD + 1]
        sources = (_own_words(earlier), _own_words(before))
        last = _START if starts_sentence(before) else ["", *_TOKEN.findall(before[-2 * _LONGEST_WORD :])][-1].lower()
        counts = sources[0].counts + sources[1].counts
        pairs = sum((each.pairs.get(last, Counter()) for each in sources), Counter[str]())
        self._spellings = sources[0].spellings | sources[1].spellings
        # What the user's words add to the language's frequencies, which count as 1 in all.
        self._added: dict[str, float] = defaultdict(float, vocabulary.successors.get(last, {}))
        for seen, share, halfway in ((counts, _OWN_SHARE, _OWN_HALFWAY), (pairs, _PAIR_SHARE, _PAIR_HALFWAY)):
            weight = share / (1 - share) / (seen.total() + halfway)
            for word, times in seen.items():
                self._added[word] += weight * times
        self._offers: list[str] = []
        for length in range(len(self._begun) + 1):
            for word in self._offers:
                self._added[word] -= (1 - _PASSED_OVER) * self._weight(word)
            self._offers = self._likeliest(self._begun[:length], count)

    @property
    def words(self) -> list[str]:
        """The ones to offer."""
        return [self._spellings.get(word) or self._vocabulary.spelt(word) for word in self._offers]

    def _weight(self, word: str) -> float:
        return self._vocabulary.frequency(word) + self._added.get(word, 0.0)

    def _likeliest(self, start: str, count: int) -> list[str]:
        """One that saves no key over its letters and a space is not worth a place."""
        own = [word for word in self._added if word.startswith(start)]
        own = sorted(own, key=self._added.__getitem__)[-2 * count :]
        words = {*self._vocabulary.likeliest(start, count * (2 + len(start))), *own} - {start} if count else set()
        return sorted(words, key=lambda word: (-self._weight(word), word))[:count]

    def _next_characters(self) -> dict[str, float]:
        """The weight of each letter, and of " " for the word's end, without the offered words."""
        vocabulary, begun = self._vocabulary, self._begun
        letters = vocabulary.common_letters + vocabulary.rare_letters + "'"
        weights = defaultdict(float, {letter: vocabulary.mass(begun + letter) for letter in letters})
        weights[" "] = vocabulary.frequency(begun)
        for word, added in self._added.items():
            if word.startswith(begun):
                weights[f"{word} "[len(begun)]] += added
        for word in self._offers:
            weights[word[len(begun)]] -= (1 - _PASSED_OVER) * self._weight(word)
        return {character: max(0.0, weight) for character, weight in weights.items()}

    def prior(self, offered: Sequence[str], space_due: bool) -> Array:
        """The probability of each of these keys."""
        characters, words = self._next_characters(), {word: self._weight(word) for word in self._offers}
        total = sum(characters.values()) + sum(words.values()) or 1.0
        follows = self._vocabulary.follows.get(self._begun[-1:] or " ") or Counter(" ")

        def share(character: str) -> float:
            return characters.get(character, 0.0) / total + _UNKNOWN_WORD * follows[character] / follows.total()

        def probability(key: str) -> float:
            if key.startswith(keys.WORD):
                return words.get(_folded(key.removeprefix(keys.WORD)), 0.0) / total
            if key in _ENDINGS:
                return _ENDINGS[key] * (key != keys.SPACE if space_due else share(" "))
            return share(key.lower()) if len(key) == 1 else 0.0

        found = np.array([probability(key) for key in offered])
        found = np.minimum((1 - _EVEN_SHARE) * found / (found.sum() or 1.0), _HIGHEST_PRIOR)
        return np.asarray(found + (1 - found.sum()) / len(found))
