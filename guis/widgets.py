"""Keys, questions and tables, as every window has them."""

from collections.abc import Callable, Sequence
from typing import Any

from pyqtgraph.Qt import QtCore, QtGui, QtWidgets

from .theme import TEXT, Qt, button, discard

STOP_KEY = "F12"


def shortcut(window: Any, key: str, pressed: Callable[[], Any]) -> Any:
    """A key that works wherever the focus is in this window. Holding it down counts once."""
    made = (getattr(QtWidgets, "QShortcut", None) or QtGui.QShortcut)(QtGui.QKeySequence(key), window)
    made.setAutoRepeat(False)
    made.activated.connect(pressed)
    return made


def command(text: str, key: str, clicked: Callable[[], Any], help: str, look: str = "") -> Any:
    """A button that steers a session. It has a key of its own and never the focus, so that Space cannot press it."""
    made = button(text, clicked, f"{help}\n\nKey: {key}" if key else help, look)
    made.setFocusPolicy(Qt.FocusPolicy.NoFocus)
    if key:
        shortcut(made, key, made.click)
    return made


class StopKey(QtCore.QObject):
    """It works in this widget's window, and in every dialog and drop-down list that opens from there."""

    def __init__(self, owner: Any, pressed: Callable[[], Any]) -> None:
        super().__init__(owner)
        self._key = shortcut(owner, STOP_KEY, pressed)
        QtWidgets.QApplication.instance().focusChanged.connect(self._follow)

    def _follow(self, before: Any, focused: Any) -> None:
        home, window = self.parent().window(), focused.window() if focused else None
        ancestor = window
        while ancestor is not None and ancestor is not home:
            ancestor = ancestor.parentWidget()
        if window is not None and ancestor is home and window is not home and not window.property("stops"):
            window.setProperty("stops", True)
            shortcut(window, STOP_KEY, self._key.activated)


def _pose(box: Any) -> Any:
    """It takes the place of the window's last question, and holds nothing up, least of all the Stop button."""
    for earlier in box.parent().window().findChildren(QtWidgets.QDialog, "question"):
        discard(earlier)
    box.setObjectName("question")
    box.setWindowModality(Qt.WindowModality.NonModal)
    box.show()
    return box


def ask(parent: Any, title: str, text: str, detail: str, answers: dict[str, Callable[[], Any] | None]) -> Any:
    """The last answer is the harmless one, for Enter and Escape."""
    box = QtWidgets.QMessageBox(parent, text=f"{text}\n\n{detail}".strip(), textFormat=Qt.TextFormat.PlainText)
    box.setWindowTitle(title)
    for words, answered in answers.items():
        last = box.addButton(words.replace("&", "&&"), QtWidgets.QMessageBox.ButtonRole.ActionRole)
        last.clicked.connect(lambda _=False, answered=answered: answered and answered())
    box.setDefaultButton(last)
    box.setEscapeButton(last)
    return _pose(box)


def ask_text(parent: Any, title: str, question: str, answered: Callable[[str], Any]) -> Any:
    """`answered` is given the text, unless that is empty or the question is cancelled."""
    box = QtWidgets.QInputDialog(parent)
    box.setWindowTitle(title)
    box.setLabelText(question)
    box.resize(420, box.height())
    box.textValueSelected.connect(lambda text: text.strip() and answered(text.strip()))
    return _pose(box)


def table(headings: Sequence[str], rows: int = 0) -> Any:
    """Whole rows are selected, and the last column takes the spare room."""
    made = QtWidgets.QTableWidget(rows, len(headings), showGrid=False, wordWrap=False)
    made.setHorizontalHeaderLabels(list(headings))
    made.setSelectionBehavior(made.SelectionBehavior.SelectRows)
    made.setSelectionMode(made.SelectionMode.SingleSelection)
    made.setEditTriggers(made.EditTrigger.NoEditTriggers)
    made.verticalHeader().hide()
    made.verticalHeader().setDefaultSectionSize(21)
    made.horizontalHeader().setStretchLastSection(True)
    made.horizontalHeader().setHighlightSections(False)
    made.horizontalHeader().setDefaultAlignment(Qt.AlignmentFlag.AlignLeft)
    return made


def set_cell(table: Any, row: int, column: int, text: str, colour: str = TEXT) -> Any:
    if not (cell := table.item(row, column)):
        table.setItem(row, column, cell := QtWidgets.QTableWidgetItem())
    if (cell.text(), cell.foreground().color().name()) != (text, colour):
        cell.setText(text)
        cell.setForeground(QtGui.QColor(colour))
    return cell
