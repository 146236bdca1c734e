"""Forms made from parameters' declarations."""

import json
from collections.abc import Callable
from functools import partial
from typing import Any

from pyqtgraph.Qt import QtCore, QtWidgets

from craniux import CraniuxError

from . import theme

Qt = QtCore.Qt

_LONGEST_TEXT = 1_000_000
_LONGEST_ERROR = 600


def as_text(value: Any, nested: bool = False) -> str:
    """A value as it would be typed, so that the parameter reads the same value back."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    if isinstance(value, dict):
        return "{" + ", ".join(f"{as_text(key, True)} = {as_text(item, True)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        if not nested and all(map(_reads_without_quotes, value)):
            return ", ".join(map(as_text, value))
        return "[" + ", ".join(as_text(item, True) for item in value) + "]"
    if nested and isinstance(value, str):
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    return "" if value is None else str(value)


def _reads_without_quotes(item: Any) -> bool:
    if not isinstance(item, str):
        return isinstance(item, int | float)
    plain = item.isprintable() and item == item.strip() and not set(item) & set(",[")
    return plain and item.casefold() not in ("", "none", "auto")


class Problem(QtWidgets.QLabel):
    """Where an error appears. It takes no room without one."""

    def __init__(self) -> None:
        super().__init__(textFormat=Qt.TextFormat.PlainText, wordWrap=True, visible=False)
        self.setProperty("look", "error")
        self.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        # A long path must not widen the form.
        self.setMinimumWidth(1)

    def say(self, error: CraniuxError | str = "") -> None:
        text = str(error)
        theme.set_help(self, text)
        if isinstance(error, CraniuxError):
            text = text.removeprefix(f"{error.key}: ")
        self.setText(text if len(text) < _LONGEST_ERROR else f"{text[:200]}\n…\n{text[-400:]}")
        self.setVisible(bool(text))


class Choice(QtWidgets.QComboBox):
    """A list that scrolling past does not change."""

    def __init__(self) -> None:
        super().__init__()
        self.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
        self.setSizeAdjustPolicy(self.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        self.setMinimumContentsLength(6)
        self.setMaxVisibleItems(30)

    def wheelEvent(self, event: Any) -> None:
        event.ignore()

    def select(self, data: Any, text: str = "") -> None:
        """Show the item with this data, which is added if there is none."""
        found = [index for index in range(self.count()) if self.itemData(index) == data]
        if not found:
            self.insertItem(0, text or str(data), data)
        self.setCurrentIndex(found[0] if found else 0)


class Entry(QtWidgets.QLineEdit):
    """Enter gives `entered` the text. So does leaving the field if `eager`; else that, like Escape, undoes it."""

    def __init__(self, entered: Callable[[str], None], eager: bool) -> None:
        super().__init__(maxLength=_LONGEST_TEXT)
        self._entered, self._eager, self._settled = entered, eager, ""
        self.textEdited.connect(lambda: theme.set_look(self, "edited"))
        self.returnPressed.connect(self.commit)

    def show_text(self, text: str) -> None:
        """What is being typed is left alone."""
        self._settled = text
        if not self.isModified() and text != self.text():
            self.setText(text)
            self.setCursorPosition(0)

    def commit(self) -> None:
        if self.isModified():
            self.setModified(False)
            theme.set_look(self, "")
            self._entered(self.text())

    def _undo(self) -> None:
        if self.isModified():
            self.setText(self._settled)
            theme.set_look(self, "")

    def keyPressEvent(self, event: Any) -> None:
        if event.key() == Qt.Key.Key_Escape:
            self._undo()
        else:
            super().keyPressEvent(event)

    def focusOutEvent(self, event: Any) -> None:
        super().focusOutEvent(event)
        if event.reason() != Qt.FocusReason.PopupFocusReason:
            (self.commit if self._eager else self._undo)()


class Field:
    """One parameter's row of a form. `declared` is as `Param.describe` gives it; only `help` is needed."""

    def __init__(self, name: str, declared: dict[str, Any], changed: Callable[[Any], None], eager: bool) -> None:
        self._declared, self._changed = declared, changed
        self.rejected = False
        unit = declared.get("unit", "")
        # "Hold seconds" with an "s" beside it says it twice.
        self.label = theme.label(theme.words(name.removesuffix("_seconds") if unit == "s" else name), wrap=True)
        self.problem = Problem()
        self.editor = self._make_editor(eager)
        self.editor.setAccessibleName(self.label.text())
        self.beside = (
            theme.button("…", self._browse, "Choose a file") if declared.get("path") else theme.label(unit, "muted")
        )
        low, high = declared.get("minimum"), declared.get("maximum")
        limits = [f"{word} {limit:g}" for word, limit in (("At least", low), ("At most", high)) if limit is not None]
        notes = [*limits, *([] if eager or declared.get("live") else ["Suspend the session to change it"])]
        for widget in (self.label, self.editor):
            theme.set_help(widget, "\n\n".join(filter(None, [declared["help"], " ".join(f"{n}." for n in notes)])))

    def _make_editor(self, eager: bool) -> Any:
        declared, optional = self._declared, self._declared.get("optional")
        choices = declared.get("choices") or ([True, False] if declared.get("type") == "bool" and optional else [])
        if choices:
            editor = Choice()
            for choice in [None] * bool(optional and None not in choices) + choices:
                editor.addItem("auto" if choice is None else as_text(choice) or "none", choice)
            editor.activated.connect(lambda: self._ask(editor.currentData()))
        elif declared.get("type") == "bool":
            editor = QtWidgets.QCheckBox()
            editor.clicked.connect(self._ask)
        else:
            editor = Entry(lambda text: self._ask(None if optional and not text.strip() else text), eager)
            editor.setPlaceholderText(declared.get("placeholder", "auto" if optional else ""))
            editor.setMinimumWidth(50)
        return editor

    def _browse(self) -> None:
        if self._declared.get("folder"):
            chosen: Any = QtWidgets.QFileDialog.getExistingDirectory(self.editor, self.label.text())
        elif self._declared["type"].startswith("list"):
            chosen = QtWidgets.QFileDialog.getOpenFileNames(self.editor, self.label.text())[0]
        else:
            chosen = QtWidgets.QFileDialog.getOpenFileName(self.editor, self.label.text())[0]
        if chosen:
            self.show_value(chosen)
            self._ask(chosen)

    def _ask(self, value: Any) -> None:
        self.rejected = False
        self.show_error("")
        self._changed(value)

    def show_value(self, value: Any) -> None:
        if isinstance(self.editor, Entry):
            self.editor.show_text(as_text(value))
        elif isinstance(self.editor, Choice):
            self.editor.select(value)
        else:
            self.editor.setChecked(str(value).casefold() == "true")

    def show_error(self, error: CraniuxError | str) -> None:
        self.problem.say(error)
        theme.set_look(self.editor, "error" if str(error) else "")

    def reject(self, error: CraniuxError) -> None:
        """What was entered stays in the field, and `rejected` holds until something else is."""
        self.rejected = True
        self.show_error(error)

    def set_enabled(self, enabled: bool) -> None:
        for widget in (self.label, self.editor, self.beside):
            widget.setEnabled(enabled)


class Form(QtWidgets.QWidget):
    """Rows of label, editor and unit. `changed` is given a field's name and what was entered."""

    def __init__(
        self, declared: dict[str, Any], changed: Callable[[str, Any], None], eager: bool = False, label_width: int = 96
    ) -> None:
        super().__init__()
        self.fields: dict[str, Field] = {}
        grid = QtWidgets.QGridLayout(self)
        grid.setContentsMargins(0, 0, 0, 0)
        grid.setHorizontalSpacing(6)
        grid.setVerticalSpacing(4)
        grid.setColumnStretch(1, 1)
        grid.setColumnMinimumWidth(2, 44)
        for row, (name, each) in enumerate(declared.items()):
            field = self.fields[name] = Field(name, each, partial(changed, name), eager)
            field.label.setFixedWidth(label_width)
            grid.addWidget(field.label, 2 * row, 0)
            has_more = bool(field.beside.text())
            grid.addWidget(field.editor, 2 * row, 1, 1, 1 if has_more or each.get("type") in ("int", "float") else 2)
            if has_more:
                grid.addWidget(field.beside, 2 * row, 2)
            grid.addWidget(field.problem, 2 * row + 1, 0, 1, 3)

    def show_values(self, values: dict[str, Any]) -> None:
        for name in self.fields.keys() & values.keys():
            self.fields[name].show_value(values[name])


class Fold(QtWidgets.QWidget):
    """A widget under a line of text that opens and closes it."""

    def __init__(self, text: str, content: Any, opened: bool = False) -> None:
        super().__init__()
        self.toggle = QtWidgets.QPushButton(checkable=True)
        self.toggle.setProperty("look", "fold")
        layout = theme.column(self, self.toggle, content, margin=0)
        layout.setSpacing(4)

        def show(opened: bool) -> None:
            content.setVisible(opened)
            self.toggle.setText(f"{'▾' if opened else '▸'} {text}".replace("&", "&&"))

        self.toggle.toggled.connect(show)
        self.toggle.setChecked(opened)
        show(opened)


def reveal(widget: Any) -> None:
    """Open the folds and tabs that hide a widget, and scroll to it."""
    ancestor = widget
    while (child := ancestor) and (ancestor := ancestor.parentWidget()):
        if isinstance(ancestor, Fold):
            ancestor.toggle.setChecked(True)
        elif isinstance(ancestor, QtWidgets.QStackedWidget) and isinstance(ancestor.parent(), QtWidgets.QTabWidget):
            ancestor.parent().setCurrentWidget(child)
        elif isinstance(ancestor, QtWidgets.QScrollArea):
            # Once the layout has made room for it.
            timer = QtCore.QTimer(widget, singleShot=True)
            timer.timeout.connect(lambda area=ancestor: area.ensureWidgetVisible(widget))
            timer.start(50)
