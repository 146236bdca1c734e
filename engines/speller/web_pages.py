"""P300 selection among the elements of a web page (the Brainmium of Mayaud et al. 2013)."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from craniux import Block, Output, Signal, scene

from .editor import LONGEST_TEXT, Editor
from .flashing import Selection
from .language import Prediction
from .symbols import LONGEST_NAME, MOST_SYMBOLS, Symbol, composed, name_of
from .writing import WritingApplication

_FEWEST_TO_CALIBRATE = 6
_WHY_NO_PAGE = {
    "closed": "No browser shows a page. Open the address in the session's log. The text is kept.",
    "hidden": "The browser's tab is hidden. Bring it to the front. The text is kept.",
    "refused": "The page describes its elements wrongly, or has too many. Open another.",
}

Words = Annotated[str, Field(max_length=LONGEST_NAME, pattern=r"^[^\x00-\x1f]*$")]
Pixels = Annotated[float, Field(ge=-1e6, le=1e6)]


class _Element(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)
    name: Words
    x: Pixels
    y: Pixels
    key: Words = ""
    device: Words = ""
    command: Words = ""


class _Field(BaseModel):
    """A field of a form, into which the keys of the page type."""

    id: Words
    text: str = Field(max_length=LONGEST_TEXT)
    sentences: bool = False
    secret: bool = False


class _Page(BaseModel):
    id: Words
    state: Literal["visible", "hidden", "closed"]
    title: Words = ""
    elements: list[_Element] = Field(default=[], max_length=MOST_SYMBOLS)
    field: _Field | None = None


class WebPages(WritingApplication):
    """Flashes the elements of the page that the `web` companion serves, and has the chosen one clicked.

    The page's elements come as the recorded input `page`, and a click by hand as `press`. An element may be a key,
    which types into the text, or hold a command for one of this application's devices.
    """

    page_state = Output("What the page is to show and do.", plot="", view_only=True)

    def preflight(self, signal: Signal) -> None:
        super().preflight(signal)
        self.page_id, self.page_is, self.page_title = "", "closed", ""
        self.elements: list[Symbol] = []
        # How many clicks there have been, and the page and element of the last.
        self.click: list[Any] = [0, "", 0]
        self.ended_selections = 0
        # What was typed into a field outlasts a look at another page.
        self.field_id, self.field_is_secret = "", False
        self.last_field: Editor | None = None
        # For `redo` in the next field, since a page may go before it has taken the text.
        self.typed_last = ""

    def prediction(self) -> Prediction | None:
        return None if self.field and self.field_is_secret else super().prediction()

    def offered(self) -> list[Symbol]:
        return self.elements

    def obstacle(self, block: Block) -> str:
        if self.page_is != "visible":
            return _WHY_NO_PAGE[self.page_is]
        if self.cues_left and len(self.elements) < _FEWEST_TO_CALIBRATE:
            return f"A calibration needs {_FEWEST_TO_CALIBRATE} things to choose from. Open the dashboard."
        return super().obstacle(block) if self.elements else "The page has nothing to choose."

    def flash(self, group: list[int]) -> tuple[list[scene.Shape], dict[str, Any]]:
        return [], {"page": self.page_id}

    def process(self, block: Block) -> None:
        for name, value in block.inputs:
            if name == "page":
                self._take_page(value)
            elif name == "press" and value in [[self.page_id, each] for each in range(len(self.elements))]:
                self.drop_selection()
                self._use(self.elements[int(value[1])])
        super().process(block)
        if self.watched:
            self.page_state = {
                "page": self.page_id,
                "cue": self.selection.cue if self.selection else None,
                "calibrating": self.cues_left > 0,
                "clean": self.signal_clean,
                "devices": list(self.device_ids),
                "calling": bool(self.call),
                "ended": self.ended_selections,
                "shown": self.editor.shown,
                "field": self.field and {"id": self.field_id, "text": self.field.text, "shown": self.field.shown},
                "keys": self._keys(),
                "capital": not self.board.has_case or self.in_hand.gives_capital,
                **{
                    name: getattr(self, name)
                    for name in ("text", "notice", "prompt", "keyboard", "photodiode", "click", "asleep", "language")
                },
            }

    def _keys(self) -> list[list[list[str]]]:
        """Each key of the keyboard's page with its name, by rows."""
        page, words = ("", []) if self.cues_left else (self.in_hand.page, self.words())
        return [[[key, name_of(key)] for key in row] for row in self.board.grid(page, words)]

    def conclude(self, selection: Selection, block: Block) -> None:
        self.ended_selections += 1
        super().conclude(selection, block)

    def _take_field(self, field: _Field | None) -> None:
        self.last_field = self.field or self.last_field
        if field and field.id != self.field_id:
            if self.last_field and self.last_field.history and not self.field_is_secret:
                self.typed_last = self.last_field.text or self.typed_last
            self.field_id, self.field_is_secret = field.id, field.secret
            self.last_field = Editor(field.text, sentences=field.sentences, language=self.editor.language)
            self.last_field.undone = [self.typed_last, False, 0] if self.typed_last else []
        self.field = self.last_field if field else None

    def _take_page(self, given: Any) -> None:
        try:
            page = _Page.model_validate(given)
        except ValidationError as error:
            first = error.errors()[0]
            self.warn(f"A page is refused. {'.'.join(map(str, first['loc']))}: {first['msg']}.")
            named = given.get("id") if isinstance(given, dict) else ""
            self.page_id, self.page_is, self.elements = str(named)[:LONGEST_NAME], "refused", []
            return
        if page.id != self.page_id:
            self.drop_selection()
        if page.title and page.title != self.page_title:
            self.event(f"The page is '{page.title}'.")
            self.page_title = page.title
        self.page_id, self.page_is = page.id, page.state
        self._take_field(page.field)
        self.elements = [
            Symbol(each.name, each.x, -each.y, composed(each.key), each.device, each.command) for each in page.elements
        ]

    def activate(self, choice: int) -> None:
        self.click = [self.click[0] + 1, self.page_id, choice]
        self._use(self.layout[choice])

    def _use(self, symbol: Symbol) -> None:
        self.press(symbol)
        if symbol.command and symbol.device in self.device_ids:
            self.command(symbol.device, symbol.command)
        elif symbol.command:
            self.warn(f"'{symbol.name}' is for the device '{symbol.device}', which this session lacks. Add it.")
