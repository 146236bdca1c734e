"""The P300 speller on the subject's display (Mayaud et al. 2013)."""

import textwrap
from collections import Counter
from functools import lru_cache
from typing import Any

import numpy as np

from craniux import CraniuxError, Param, scene

from .editor import LOCKED
from .symbols import HELP, LOW_TOP, SHIFT, SIGNS, WORD, Symbol, next_key, same_text, text_of
from .writing import WritingApplication

_COLUMNS, _KEY_COLUMNS, _LINE = 38, 28, 0.085
_LONGEST_PROMPT = 1000
_PANEL = "#1a1d22"


def last_lines(text: str, count: int) -> list[str]:
    """A paragraph is wrapped from its start, so that its lines stay as they are while it grows."""
    paragraphs = text.split("\n")[-count:]
    return [line for each in paragraphs for line in _wrapped(each)][-count:]


@lru_cache(maxsize=8)
def _wrapped(paragraph: str) -> list[str]:
    return textwrap.wrap(paragraph, _COLUMNS) or [""]


def _ink_of(symbol: Symbol) -> str:
    return scene.RED if symbol.key == HELP else scene.BLUE if symbol.key.startswith(WORD) else scene.GREY


def _key_sizes(symbols: list[Symbol], rows_fill_width: bool) -> dict[tuple[float, float], tuple[float, float]]:
    """By each key's place."""
    places = np.array([(each.x, each.y) for each in symbols])
    apart = np.abs(places[:, None] - places[None])[~np.eye(len(places), dtype=bool)]
    if rows_fill_width:
        in_row = Counter(each.y for each in symbols)
        height = min(0.4, apart[:, 1][apart[:, 1] > 0].min(initial=1))
        return {(each.x, each.y): (1.96 / in_row[each.y] - 0.025, height - 0.02) for each in symbols}
    height = min(0.4, apart.max(axis=1).min())
    width = min(0.5, apart[apart[:, 1] < 0.99 * height, 0].min(initial=1), 2 * height)
    return {(each.x, each.y): (0.92 * width, 0.92 * height) for each in symbols}


class Speller(WritingApplication):
    """A keyboard whose keys flash. The subject counts the flashes of the key that they want."""

    positions: Param[list[list[float]]] = Param(
        [],
        "[x, y] for each key, in place of the grid. The text stands above 0.65.",
        unit="half screens",
        minimum=-2,
        maximum=2,
        kind=list[list[float]],
        live=True,
    )

    def configure(self) -> None:
        super().configure()
        self._laid_out: tuple[object, list[Symbol]] = (None, [])
        self._check_prompt()

    def key_positions(self) -> list[list[float]]:
        return self.positions

    def _check_prompt(self) -> None:
        if len(self.prompt) > _LONGEST_PROMPT:
            raise CraniuxError(f"It is longer than the limit of {_LONGEST_PROMPT} characters.", "prompt")
        pages = self.board.pages
        offered = [key for row in pages[""] for key in row]
        offered += [key for row in pages[SIGNS] for key in row] if SIGNS in offered else []
        text = ""
        while not same_text(text, self.prompt):
            if (key := next_key(text, self.prompt, offered)) is None:
                raise CraniuxError(
                    f"No key types its {self.prompt[len(text) :][:1]!r}. Add one to the keyboard.", "prompt"
                )
            text += text_of(offered[key])

    def offered(self) -> list[Symbol]:
        editor = self.editor
        if self._laid_out[0] != (
            state := (editor.shown, editor.shift, editor.page, self.keeping.revision, self.cues_left > 0)
        ):
            symbols = self.board.symbols("" if self.cues_left else editor.page, self.words())
            # A place without a word is nothing to choose.
            self._laid_out = (state, [each for each in symbols if each.name])
            self._sizes = _key_sizes(symbols, self.board.top == LOW_TOP)
        return self._laid_out[1]

    def flash(self, group: list[int]) -> tuple[list[scene.Shape], dict[str, Any]]:
        shapes = [shape for each in group for shape in self._key(self.layout[each], scene.WHITE, "#000000")]
        return [*shapes, *self._patch("#ffffff")], {}

    def _key(self, symbol: Symbol, fill: str, ink: str) -> list[scene.Shape]:
        at, size, name = (symbol.x, symbol.y), self._sizes[symbol.x, symbol.y], self._label(symbol)
        lines = textwrap.wrap(name, max(_KEY_COLUMNS, len(name) // 3 + 4)) if len(name) > _KEY_COLUMNS else [name]
        letters = min(
            (0.55 if len(lines) == 1 else 0.75 / len(lines)) * size[1],
            1.4 * size[0] / max(map(len, lines)),
            0.1 if len(name) > 1 and self.board.top == LOW_TOP else 1,
        )
        heights = [at[1] + 1.25 * letters * ((len(lines) - 1) / 2 - row) for row in range(len(lines))]
        texts = [scene.text((at[0], y), line, letters, ink) for y, line in zip(heights, lines, strict=True)]
        return [scene.rectangle(at, size, fill), *texts]

    def _label(self, symbol: Symbol) -> str:
        """A letter stands as it would be written."""
        if symbol.key == SHIFT and self.editor.shift == LOCKED:
            return "CAPS"
        is_small = self.board.has_case and len(symbol.key) == 1 and not self.editor.gives_capital
        return symbol.name.lower() if is_small else symbol.name

    def _patch(self, colour: str) -> list[scene.Shape]:
        return [scene.rectangle((-0.92, 0.92), (0.16, 0.16), colour)] if self.photodiode else []

    def scene(self) -> list[scene.Shape]:
        shapes = [shape for each in self.offered() for shape in self._key(each, _PANEL, _ink_of(each))]
        if self.selection and self.selection.cue is not None and self.layout == self.offered():
            cue = self.layout[self.selection.cue]
            shapes += self._key(cue, "#4d3500", scene.ORANGE)
            shapes.append(scene.rectangle((cue.x, cue.y), self._sizes[cue.x, cue.y], scene.ORANGE, filled=False))
        count = 4 if self.board.top == LOW_TOP else 2
        bottom = 0.97 - _LINE * count
        shapes.append(scene.rectangle((0, (0.98 + bottom - 0.01) / 2), (1.62, 0.99 - bottom), _PANEL))
        for row, line in enumerate(last_lines(self.editor.shown + "_", count)):
            shapes.append(scene.text((0, 0.97 - _LINE * (row + 0.5)), line, 0.062))
        lines = textwrap.wrap(self.notice or self.prompt[max(0, len(self.text) - 25) :], 56)[:2]
        shapes += [
            scene.text((0, bottom - 0.065 - 0.075 * row), line, 0.055, scene.YELLOW) for row, line in enumerate(lines)
        ]
        if self.signal_clean is not None:
            # A disc or a ring, so that the light does not rest on colour alone.
            shapes.append(
                scene.circle((0.91, 0.89), 0.035, scene.GREEN if self.signal_clean else scene.RED, self.signal_clean)
            )
        return [*shapes, *self._patch("#000000")]
