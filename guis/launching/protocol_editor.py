"""The protocol's steps on the set-up page: their order, lengths, instructions and what they set and do."""

import tomllib
from collections.abc import Callable
from functools import partial
from typing import Any

from pyqtgraph.Qt import QtWidgets

from craniux import CraniuxError
from craniux.schema import Step, updated

from .. import theme
from ..forms import Field, Fold, Form, Problem

_SHOWN = {
    "name": {"help": "The step's name, which is shown and recorded."},
    "seconds": {"help": "It lasts at least this long.", "type": "float"},
    "trials": {"help": "It lasts at least this many trials or cues.", "type": "int"},
    "wait_for_me": {"help": "Wait for Next before it begins, even without instructions.", "type": "bool"},
    "instructions": {"help": "The subject reads this until you press Next.", "placeholder": "No instructions"},
}
_MORE = {
    "set": {"help": "Live parameters that it sets first, as in {application.active = true}."},
    "do": {"help": "Actions that it then calls, as in processing.train. It lasts until they have ended."},
    "until": {"help": "An output of the application that must be true for it to end, or stop."},
    "new_run": {"help": "Begin a new run file.", "type": "bool"},
}
_WIDTHS = {"name": 130, "seconds": 60, "trials": 50}


def _understood(key: str, given: Any) -> Any:
    if key == "set":
        try:
            return tomllib.loads(f"value = {{{given.strip().removeprefix('{').removesuffix('}')}}}")["value"]
        except (ValueError, RecursionError):
            raise CraniuxError("Write it as in {application.active = true, processing.gain = 2}.") from None
    if key in ("seconds", "trials"):
        return given.strip() or 0
    return given.strip() if isinstance(given, str) else given


class ProtocolEditor(QtWidgets.QWidget):
    """`changed` is given all the steps, and may refuse them. The steps in `spared` are unticked for today alone.

    `fields` are by keys such as `protocol.training.trials`, and `boxes` by a step's name.
    """

    def __init__(self, changed: Callable[[list[Step]], None]) -> None:
        super().__init__()
        self._changed = changed
        self.steps: list[Step] = []
        self.spared: list[str] = []
        self._rows: list[dict[str, Field]] = []
        self.boxes: dict[str, Any] = {}
        self.buttons: dict[tuple[str, str], Any] = {}
        self.problem, self._area = Problem(), theme.scrolling(QtWidgets.QWidget())
        self.endless = QtWidgets.QCheckBox("Stay in the last step until Stop")
        self.add_button = theme.button(
            "Add a step", lambda: self._insert(len(self.steps), Step(name="step", seconds=60))
        )
        theme.column(self, self._area, self.problem, theme.row(self.add_button, self.endless, None))

    @property
    def fields(self) -> dict[str, Field]:
        rows = zip(self.steps, self._rows, strict=True)
        return {f"protocol.{step.name}.{key}": field for step, row in rows for key, field in row.items()}

    def show_steps(self, steps: list[Step], spared: list[str]) -> None:
        self.steps, self.spared, self._rows, self.boxes, self.buttons = list(steps), spared, [], {}, {}
        page = QtWidgets.QWidget()
        empty = [] if steps else [theme.label("There is no protocol, so the session runs until you stop it.", "muted")]
        theme.column(page, *empty, *map(self._card, range(len(steps))), None).setContentsMargins(0, 0, 4, 0)
        # Later, since the click that led here is still on its way through one of the old page's buttons.
        theme.discard(self._area.takeWidget())
        self._area.setWidget(page)
        self.endless.setEnabled(bool(steps))

    def _card(self, place: int) -> Any:
        step = self.steps[place]
        more = Form(_MORE, partial(self._set, place), eager=True, label_width=60)
        shown = {key: Field(key, each, partial(self._set, place, key), eager=True) for key, each in _SHOWN.items()}
        self._rows.append(shown | more.fields)
        for key, field in self._rows[place].items():
            value = getattr(step, key)
            field.show_value("" if key in ("seconds", "trials", "set") and not value else value)
            field.editor.setAccessibleName(f"{step.name} {key}")
        for key, width in _WIDTHS.items():
            shown[key].editor.setFixedWidth(width)
        box = self.boxes[step.name] = QtWidgets.QCheckBox(checked=not step.skip and step.name not in self.spared)
        box.setAccessibleName(f"Run {step.name}")
        theme.set_help(box, "Untick it to skip this step. It can still be reached during the session.")
        box.clicked.connect(partial(self._tick, place))
        line = [box, shown["name"].editor]
        for key, words in (("seconds", "s"), ("trials", "trials")):
            line += [shown[key].editor, theme.label(f"{words}   ", "muted")]
        shown["wait_for_me"].editor.setText("Wait for me  ")
        line.append(shown["wait_for_me"].editor)
        acts = {
            ("↑", "Move earlier"): lambda: self._move_up(place),
            ("+", "Copy"): lambda: self._insert(place + 1, self.steps[place]),
            ("×", "Remove"): lambda: self._remove(place),
        }
        for (sign, help), act in acts.items():
            self.buttons[step.name, help] = theme.button(sign, act, help, "small")
        self.buttons[step.name, "Move earlier"].setEnabled(place > 0)
        row = theme.row(*line, shown["instructions"].editor, *(self.buttons[step.name, help] for _, help in acts))
        does = f"Calls {', '.join(step.do)}" if step.do else "What it sets and calls"
        card = theme.card(row, *(field.problem for field in shown.values()), Fold(f"{does:.120}", more))
        card.layout().setContentsMargins(10, 7, 10, 3)
        card.layout().setSpacing(2)
        return card

    def _offer(self, steps: list[Step]) -> None:
        self._changed(steps)
        self.steps = steps

    def _set(self, place: int, key: str, given: Any) -> None:
        steps, old = list(self.steps), self.steps[place].name
        try:
            steps[place] = updated(steps[place], {key: _understood(key, given)}, "")
            new = steps[place].name
            if key == "name" and (not new or [step.name for step in steps].count(new) > 1):
                raise CraniuxError("Each step needs a name of its own.")
            self._offer([updated(step, {"on_failure": new}, "") if step.on_failure == old else step for step in steps])
            self.spared[:] = [new if name == old else name for name in self.spared]
        except CraniuxError as error:
            self._rows[place][key].reject(error)

    def _tick(self, place: int, wanted: bool) -> None:
        name = self.steps[place].name
        self.spared[:] = [each for each in self.spared if each != name]
        self._offer(
            [*self.steps[:place], updated(self.steps[place], {"skip": not wanted}, ""), *self.steps[place + 1 :]]
        )

    def _rearrange(self, steps: list[Step]) -> None:
        try:
            self._offer(steps)
        except CraniuxError as error:
            self.problem.say(str(error))
            return
        self.problem.say()
        self.show_steps(steps, self.spared)

    def _insert(self, place: int, step: Step) -> None:
        taken = {each.name for each in self.steps}
        name = next(each for each in (step.name, *(f"{step.name}-{n}" for n in range(2, 9999))) if each not in taken)
        self._rearrange([*self.steps[:place], updated(step, {"name": name}, ""), *self.steps[place:]])

    def _move_up(self, place: int) -> None:
        steps = list(self.steps)
        steps.insert(place - 1, steps.pop(place))
        self._rearrange(steps)

    def _remove(self, place: int) -> None:
        gone, rest = self.steps[place].name, [*self.steps[:place], *self.steps[place + 1 :]]
        self._rearrange(
            [updated(step, {"on_failure": "stop"}, "") if step.on_failure == gone else step for step in rest]
        )
