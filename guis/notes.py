"""A note by one key, in any window. Its sample is that of the key, however long the text takes to type."""

from typing import Any

from pyqtgraph.Qt import QtWidgets

from craniux import CraniuxError

from . import theme, widgets
from .forms import Problem
from .link import SessionLink

NOTE_KEY = "F2"
UNWORDED = "mark"
_LONGEST_NOTE = 2000


class NoteBox(QtWidgets.QWidget):
    """It shows only while a note is being worded."""

    def __init__(self, link: SessionLink, window: Any) -> None:
        super().__init__(visible=False)
        self._link = link
        # The number of the note that is being worded, once the session has given it.
        self._noted: dict[str, int] = {}
        self.entry = QtWidgets.QLineEdit(
            maxLength=_LONGEST_NOTE, placeholderText="Marked. Say what happened, then Enter"
        )
        self.entry.setAccessibleName("Note")
        self.entry.returnPressed.connect(self.finish)
        self.problem = Problem()
        theme.column(self, self.entry, self.problem)
        widgets.shortcut(window, NOTE_KEY, self.begin)

    def begin(self) -> None:
        self.finish()
        noted = self._noted = {}

        def mark() -> None:
            noted["number"] = self._link.client.note(UNWORDED)["number"]

        self._link.notes.run(mark, refused=lambda error: self.problem.say(f"No mark was set. {error}"))
        self.problem.say()
        self.show()
        self.entry.setFocus()

    def finish(self) -> None:
        noted, text = self._noted, self.entry.text().strip()
        self.entry.clear()
        self.hide()

        def refused(error: CraniuxError) -> None:
            self._noted = noted
            self.entry.setText(text)
            self.problem.say(f"The note was not recorded. {error}")
            self.show()

        if text:
            self._link.notes.run(lambda: self._link.client.note(text, noted.get("number", 0)), refused=refused)

    def keyPressEvent(self, event: Any) -> None:
        if event.key() == theme.Qt.Key.Key_Escape:
            self.entry.clear()
            self.hide()
