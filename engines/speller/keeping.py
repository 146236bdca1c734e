"""The speller's side of the companion `writing`, which keeps its texts on disk, and speaks, copies and saves them.

What the speller wants goes out in its output `document`. What the companion says comes back as a recorded input.
"""

from dataclasses import dataclass, field
from typing import Any

from pydantic import BaseModel, Field, ValidationError

from .editor import LONGEST_TEXT, OFF, Editor

LEARNT_CHARACTERS = 30_000
_SECONDS_TO_ANSWER, _SECONDS_SHOWN = 8.0, 25.0
_UNANSWERED = "That was not done: the session's companion 'writing' does not answer."


class _Texts(BaseModel):
    """The newest texts by their numbers, the one in hand last; and what else there is to learn words from."""

    keeper: str = Field(max_length=80)
    revision: int = Field(ge=0)
    texts: list[tuple[int, str]] = Field(max_length=4)
    earlier: str = Field(max_length=LEARNT_CHARACTERS)


class _Answer(BaseModel):
    """To the request of that number; or with 0, what keeps the text from the disk, if anything."""

    number: int
    text: str = Field(max_length=200)


@dataclass
class Keeping:
    """`keeper` names the companion's life whose texts were taken up. `revision` counts the changes of the text."""

    keeper: str = ""
    revision: int = 0
    earlier: str = ""
    requests: list[list[Any]] = field(default_factory=list)
    waiting_seconds: float | None = None
    notice: str = ""
    notice_seconds: float = 0.0
    problem: str = ""

    def ask(self, kind: str) -> None:
        number = self.requests[-1][0] + 1 if self.requests else 1
        self.requests, self.waiting_seconds = [*self.requests[-3:], [number, kind]], 0.0

    def say(self, notice: str) -> None:
        self.notice, self.notice_seconds = notice, 0.0

    def pass_time(self, seconds: float) -> None:
        self.notice_seconds += seconds
        if self.notice_seconds > _SECONDS_SHOWN:
            self.notice = ""
        if self.waiting_seconds is not None:
            self.waiting_seconds += seconds
            if self.waiting_seconds > _SECONDS_TO_ANSWER:
                self.waiting_seconds = None
                self.say(_UNANSWERED)

    def take(self, name: str, given: Any, editor: Editor) -> str:
        """One input. Returns why it is refused, if it is."""
        try:
            if name == "texts":
                self._take_texts(_Texts.model_validate(given), editor)
            elif (answer := _Answer.model_validate(given)).number:
                self.waiting_seconds = None
                self.say(answer.text)
            else:
                self.problem = answer.text
        except ValidationError as error:
            first = error.errors()[0]
            return f"The input '{name}' is refused. {'.'.join(map(str, first['loc']))}: {first['msg']}."
        return ""

    def _take_texts(self, given: _Texts, editor: Editor) -> None:
        """A speller that has the later text keeps it. Any other is one `undo` away from what it had."""
        if given.keeper == self.keeper and given.revision <= self.revision:
            return
        own, is_first = editor.text, not self.keeper
        if is_first or given.revision > self.revision:
            if is_first and given.texts:
                editor.history, editor.text, editor.number = [], given.texts[0][1][:LONGEST_TEXT], given.texts[0][0]
            if is_first and given.earlier != given.earlier.upper():
                # Whoever has written small letters before will want them again.
                editor.shift = OFF
            for number, text in given.texts:
                editor.take_up(text, number)
            if is_first and own:
                editor.take_up(own, editor.highest_number + 1)
        self.keeper, self.revision, self.earlier = given.keeper, max(self.revision, given.revision) + 1, given.earlier

    def document(self, editor: Editor, call: int) -> dict[str, Any]:
        """`call` is the number of the call for help that is going on, or 0."""
        return {
            **{name: getattr(self, name) for name in ("keeper", "revision", "requests", "problem")},
            "waiting": self.waiting_seconds is not None,
            "number": editor.number,
            "text": editor.text,
            "shown": editor.shown,
            "call": call,
            "longest_text": LONGEST_TEXT,
            "learnt_characters": LEARNT_CHARACTERS,
        }
