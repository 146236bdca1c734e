"""The side of an engine's window: its actions with their progress, and its parameters."""

from collections.abc import Callable
from functools import partial
from typing import Any

from pyqtgraph.Qt import QtWidgets

from craniux import CraniuxError
from craniux.messages.status import SessionStatus

from . import theme, widgets
from .forms import Field, Fold, Form, Problem, reveal
from .panel import Controls

_FORGETTING = ("processing.clear_examples", "processing.start_training")


def progress_bar() -> Any:
    return QtWidgets.QProgressBar(textVisible=False, maximum=1000)


class ActionButton(QtWidgets.QWidget):
    def __init__(self, text: str, help: str, clicked: Callable[[], None]) -> None:
        super().__init__()
        self.button, self.bar = theme.button(text, clicked, help), progress_bar()
        policy = self.bar.sizePolicy()
        policy.setRetainSizeWhenHidden(True)
        self.bar.setSizePolicy(policy)
        theme.column(self, self.button, self.bar).setSpacing(1)
        self.show_progress(None)

    def show_progress(self, fraction: float | None) -> None:
        self.bar.setVisible(fraction is not None)
        self.bar.setValue(round(1000 * (fraction or 0)))
        self.button.setEnabled(fraction is None)


class RoleControls(QtWidgets.QWidget):
    """`fields` and `buttons` are by full key, such as `processing.zscore.start_baseline`."""

    def __init__(self, parts: list[dict[str, Any]], controls: Controls) -> None:
        super().__init__()
        self._controls = controls
        self.fields: dict[str, Field] = {}
        self.buttons: dict[str, ActionButton] = {}
        self._fixed: list[Field] = []
        self._failures: dict[str, str] = {}
        self._examples = 0
        self.problem = Problem()
        # The engine's own come last, as they do in a session: a baseline, and then training.
        actions = self._actions([*parts[1:], parts[0]])
        layout = theme.column(self, actions, self.problem, *map(self._section, parts), None)
        layout.setContentsMargins(0, 0, 4, 0)

    def _actions(self, parts: list[dict[str, Any]]) -> Any:
        grid = QtWidgets.QGridLayout()
        grid.setVerticalSpacing(0)
        names = [name for part in parts for name in part["actions"]]
        for part in parts:
            for name, help in part["actions"].items():
                owner = f" ({part['id']})" if part["id"] and names.count(name) > 1 else ""
                key = f"{part['key']}.{name}"
                self.buttons[key] = ActionButton(theme.words(name) + owner, help, partial(self._do, key))
        columns = 2 if all(len(each.button.text()) <= 16 for each in self.buttons.values()) else 1
        for place, button in enumerate(self.buttons.values()):
            grid.addWidget(button, *divmod(place, columns))
        return grid

    def _section(self, part: dict[str, Any]) -> Any:
        heading = theme.label(part["id"] or "Engine", "heading")
        theme.set_help(heading, part["help"])
        items = [heading]
        for live in (True, False):
            declared = {name: each for name, each in part["parameters"].items() if each["live"] == live}
            if declared:
                form = Form(declared, partial(self._set, part["key"]))
                self.fields.update({f"{part['key']}.{name}": field for name, field in form.fields.items()})
                self._fixed += [] if live else form.fields.values()
                items.append(form if live else Fold(f"{len(declared)} fixed during a run", form))
        return theme.card(*items)

    def _set(self, part_key: str, name: str, value: Any) -> None:
        self.problem.say()
        self._controls.set({f"{part_key}.{name}": value})

    def _do(self, action: str) -> None:
        self.problem.say()
        if self._examples and action in _FORGETTING:
            text, answers = (
                f"Forget the decoder's {self._examples} examples?",
                {"Forget them": partial(self._controls.do, action)},
            )
            widgets.ask(self, self.buttons[action].button.text(), text, "", {**answers, "Cancel": None})
        else:
            self._controls.do(action)

    def show_settings(self, parts: list[dict[str, Any]]) -> None:
        for part in parts:
            for name, value in part["settings"]["parameters"].items():
                if field := self.fields.get(f"{part['key']}.{name}"):
                    field.show_value(value)

    def show_status(self, status: SessionStatus) -> None:
        self._examples = status["examples"]
        for field in self._fixed:
            field.set_enabled(status["state"] == "suspended")
        for key, button in self.buttons.items():
            button.show_progress(status["actions"].get(key))
        failures = {
            key: cause.removeprefix(f"{key}: ") for key, cause in status["failures"].items() if key in self.buttons
        }
        if failures != self._failures:
            self._failures = failures
            self.problem.say("\n".join(f"{self.buttons[key].button.text()}: {why}" for key, why in failures.items()))

    def show_error(self, error: CraniuxError) -> None:
        if field := self.fields.get(error.key):
            field.show_error(error)
        else:
            self.problem.say(error)
        reveal(field.problem if field else self.problem)
