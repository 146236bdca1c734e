"""What every window has in common: its place on the screen, and its talk with the `WindowGroup` that opened it."""

from collections.abc import Callable

from pyqtgraph.Qt import QtCore, QtGui, QtWidgets

from craniux import wire

Tell = Callable[[wire.Message], None]

# Left, top, right and bottom, as shares of the screen.
_TILES = {
    "launcher": (0.0, 0.0, 0.21, 1.0),
    "acquisition": (0.21, 0.0, 0.74, 0.48),
    "processing": (0.21, 0.48, 0.74, 1.0),
    "display": (0.74, 0.0, 1.0, 0.48),
    "application": (0.74, 0.48, 1.0, 1.0),
    "setup": (0.1, 0.06, 0.9, 0.94),
}
_GAP, _USUAL_TITLE_BAR = 3, 28


class Window(QtWidgets.QWidget):
    """`tell` sends the window group a message. `monitor` is the one that the subject's display fills, or 0."""

    def __init__(self, name: str, tell: Tell, monitor: int = 0) -> None:
        super().__init__()
        self.name, self.tell, self.monitor = name, tell, monitor
        self.setWindowTitle(f"Craniux {name}")
        self._framed = QtCore.QTimer(self, singleShot=True)
        self._framed.timeout.connect(self._fit_frame)

    def open(self) -> None:
        self.place(self.name)
        self.show()
        self.tell({"kind": "opened", "problem": ""})

    def place(self, tile: str) -> None:
        screens = QtGui.QGuiApplication.screens()
        ours = [screen for number, screen in enumerate(screens, 1) if number != self.monitor] or screens
        area = ours[0].availableGeometry()
        left, top, right, bottom = (
            round(share * side) for share, side in zip(_TILES[tile], (area.width(), area.height()) * 2, strict=True)
        )
        self._tile = QtCore.QSize(right - left - 2 * _GAP, bottom - top - 2 * _GAP)
        self.resize(self._tile - QtCore.QSize(0, _USUAL_TITLE_BAR))
        self.move(area.left() + left + _GAP, area.top() + top + _GAP)
        self._framed.start(400)

    def _fit_frame(self) -> None:
        """The size of a window's frame is known only some time after it is shown."""
        if self.windowState() == QtCore.Qt.WindowState.WindowNoState:
            self.resize(self._tile - (self.frameSize() - self.size()))

    def hear(self, message: wire.Message) -> None:
        """Take a message from the window group."""
        if message["kind"] == "raise":
            if self.isMinimized():
                self.showNormal()
            self.raise_()
            self.activateWindow()
            self.tell({"kind": "raised"})
        elif message["kind"] == "resize":
            self._framed.stop()
            self.resize(*message["size"])

    def warn(self, text: str) -> None:
        self.tell({"kind": "warning", "text": text})
