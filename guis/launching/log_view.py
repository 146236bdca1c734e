"""The session's log. It follows the newest line, unless the mouse is on it."""

from typing import Any

from pyqtgraph.Qt import QtCore, QtGui, QtWidgets

from .. import theme

_LINES, _LEAST_HEIGHT = 1000, 76
_COLOURS = {"warning": theme.YELLOW, "error": theme.ERROR}


class LogView(QtWidgets.QPlainTextEdit):
    def __init__(self) -> None:
        super().__init__(readOnly=True, maximumBlockCount=_LINES, placeholderText="Log")
        self.newest = 0
        self.setMinimumHeight(_LEAST_HEIGHT)

    def sizeHint(self) -> Any:
        return QtCore.QSize(1, _LEAST_HEIGHT)

    def add(self, lines: list[dict[str, Any]]) -> None:
        for line in lines:
            self.newest = line["number"]
            style = QtGui.QTextCharFormat()
            style.setForeground(QtGui.QColor(_COLOURS.get(line["level"], theme.MUTED)))
            self.setCurrentCharFormat(style)
            source = "" if line["source"] == "session" else f"{line['source']}: "
            self.appendPlainText(f"{line['time'][11:]}  {source}{line['text']:.2000}")
        if not self.underMouse():
            self.verticalScrollBar().setValue(self.verticalScrollBar().maximum())
