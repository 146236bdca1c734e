"""Which key a writer who makes no mistakes would choose next. The simulated subject is one."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from . import symbols as keys
from .editor import LOCKED, Editor
from .keyboards import Grid

_DETOURS = (keys.BACK, keys.SHIFT, keys.SIGNS, keys.DELETE)
_LONGEST_DETOUR = 4


def situation(editor: Editor, pages: dict[str, Grid], has_case: bool) -> dict[str, Any]:
    """What the writer sees and knows, as plain data."""
    names = ("text", "space_due", "shift", "page", "sentences", "typed", "language")
    seen = {name: getattr(editor, name) for name in names}
    on_pages = {name: [key for row in grid for key in row] for name, grid in pages.items()}
    return {"editor": seen, "last_step": editor.history[-1:], "pages": on_pages, "has_case": has_case}


class _Plan:
    def __init__(self, seen: dict[str, Any], wanted: str) -> None:
        self.has_case, self.pages = seen["has_case"], seen["pages"]
        # Who asks for a text without any capital does not care for case.
        self._fold = str if self.has_case and wanted != wanted.lower() else str.lower
        self.wanted = self._fold(keys.composed(wanted))

    def after(self, editor: Editor, key: str) -> Editor:
        trial = replace(editor, typed=list(editor.typed), history=list(editor.history))
        trial.press(key, self.has_case)
        return trial

    def progress(self, editor: Editor) -> float:
        """The characters that are right; negative if any is wrong. A space that is due may cost a key, or save one."""
        text = self._fold(editor.text)
        if not self.wanted.startswith(text):
            return -1
        following = self.wanted[len(text) : len(text) + 1]
        return len(text) + editor.space_due * (1 if following == " " else -1.5 if following.isalnum() else 0.1)

    def best(self, editor: Editor, offered: Sequence[str]) -> str | None:
        typing = [key for key in offered if keys.text_of(key) and not key.startswith(keys.PHRASE)]
        gains = {key: self.progress(self.after(editor, key)) for key in typing}
        key = max(gains, key=gains.__getitem__, default=None)
        return key if key and gains[key] > self.progress(editor) else None


def next_press(seen: dict[str, Any], offered: Sequence[str], wanted: str) -> int | None:
    """The place among `offered` of the key that leads to `wanted` soonest; None if there is none."""
    plan, editor = _Plan(seen, wanted), Editor(**seen["editor"], history=list(seen["last_step"]))
    now = plan.progress(editor)
    undone = plan.after(editor, keys.UNDO)
    rest = plan.wanted[len(editor.text) :].lstrip()
    if keys.UNDO in offered and plan.progress(undone) > (now + 1 if now >= 0 else now):
        key: str | None = keys.UNDO
    elif now < 0:
        key = keys.DELETE
    elif (
        editor.shift != LOCKED and keys.SHIFT in offered and len(rest) > 1 and rest[:4].isupper() and rest[1].isupper()
    ):
        key = keys.SHIFT
    else:
        key = _first_step(plan, editor, offered)
    return offered.index(key) if key in offered and key else None


def _first_step(plan: _Plan, editor: Editor, offered: Sequence[str]) -> str | None:
    ways: deque[tuple[list[str], Editor]] = deque([([], editor)])
    while ways:
        way, reached = ways.popleft()
        here = plan.pages[reached.page] if way else offered
        if key := plan.best(reached, here):
            return [*way, key][0]
        for detour in _DETOURS if len(way) < _LONGEST_DETOUR else ():
            if detour in here and (detour != keys.DELETE or reached.space_due):
                ways.append(([*way, detour], plan.after(reached, detour)))
    return None
