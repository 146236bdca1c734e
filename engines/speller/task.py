"""The P300 speller on the subject's display (Mayaud et al. 2013)."""

import textwrap
from typing import Any

from craniux import CraniuxError, Param, scene

from .symbols import Symbol, keyboard_symbols, next_key, same_text, text_of
from .writing import WritingApplication

_SHOWN_CHARACTERS = 26
_LONGEST_PROMPT = 1000
_PANEL = "#1a1d22"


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
        self._symbols = symbols = keyboard_symbols(self.keyboard, self.positions)
        apart = [(abs(one.x - other.x), abs(one.y - other.y)) for one in symbols for other in symbols if one != other]
        height = min(0.4, *(max(each) for each in apart))
        width = min(0.5, *(across for across, down in apart if down < 0.99 * height), 2 * height)
        self._key_size = (0.92 * width, 0.92 * height)
        self._check_prompt([symbol.key for symbol in symbols])

    def _check_prompt(self, keys: list[str]) -> None:
        if len(self.prompt) > _LONGEST_PROMPT:
            raise CraniuxError(f"It is longer than the limit of {_LONGEST_PROMPT} characters.", "prompt")
        text = ""
        while not same_text(text, self.prompt):
            if (key := next_key(text, self.prompt, keys)) is None:
                raise CraniuxError(
                    f"No key types its {self.prompt[len(text) :][:1]!r}. Add one to the keyboard.", "prompt"
                )
            text += text_of(keys[key])

    def offered(self) -> list[Symbol]:
        return self._symbols

    def flash(self, group: list[int]) -> tuple[list[scene.Shape], dict[str, Any]]:
        shapes = [shape for each in group for shape in self._key(self.layout[each], scene.WHITE, "#000000")]
        return [*shapes, *self._patch("#ffffff")], {}

    def _key(self, symbol: Symbol, fill: str, ink: str) -> list[scene.Shape]:
        width, height = self._key_size
        letters = min(0.55 * height, 1.4 * width / len(symbol.name))
        at = (symbol.x, symbol.y)
        return [scene.rectangle(at, self._key_size, fill), scene.text(at, symbol.name, letters, ink)]

    def _patch(self, colour: str) -> list[scene.Shape]:
        return [scene.rectangle((-0.92, 0.92), (0.16, 0.16), colour)] if self.photodiode else []

    def scene(self) -> list[scene.Shape]:
        shapes = [shape for symbol in self._symbols for shape in self._key(symbol, _PANEL, scene.GREY)]
        if self.selection and self.selection.cue is not None:
            cue = self.layout[self.selection.cue]
            shapes += self._key(cue, "#4d3500", scene.ORANGE)
            shapes.append(scene.rectangle((cue.x, cue.y), self._key_size, scene.ORANGE, filled=False))
        shapes += [
            scene.rectangle((0, 0.89), (1.62, 0.16), _PANEL),
            scene.text((0, 0.89), self.text[-_SHOWN_CHARACTERS:] + "_", 0.085),
        ]
        lines = textwrap.wrap(self.notice or self.prompt[max(0, len(self.text) - 25) :], 56)[:2]
        shapes += [scene.text((0, 0.745 - 0.075 * row), line, 0.055, scene.YELLOW) for row, line in enumerate(lines)]
        if self.signal_clean is not None:
            # A disc or a ring, so that the light does not rest on colour alone.
            shapes.append(
                scene.circle((0.91, 0.89), 0.035, scene.GREEN if self.signal_clean else scene.RED, self.signal_clean)
            )
        return [*shapes, *self._patch("#000000")]
