"""What every window has in common: its place on the screen, and its talk with the `WindowGroup` that opened it."""

from collections.abc import Callable

from pyqtgraph.Qt import QtCore, QtGui, QtWidgets

from craniux import wire

Tell = Callable[[wire.Message], None]

# Left, top, right and bottom, as shares of the screen. The signal has the whole height on both kinds.
_LARGE_TILES = {
    "launcher": (0.0, 0.0, 0.17, 1.0),
    "acquisition": (0.17, 0.0, 0.57, 1.0),
    "processing": (0.57, 0.0, 1.0, 0.56),
    "display": (0.57, 0.56, 0.785, 1.0),
    "application": (0.785, 0.56, 1.0, 1.0),
    "setup": (0.15, 0.06, 0.85, 0.94),
}
_LARGE_WIDTH = 1700
# The launcher's column and the engines'. With less, their windows would overlap, and one might cover Stop.
_LEAST_LEFT_WIDTH, _LEAST_RIGHT_WIDTH = 294, 312
_GAP, _USUAL_TITLE_BAR = 3, 28


def _laptop_tiles(width: int) -> dict[str, tuple[float, float, float, float]]:
    left, right = max(0.215, _LEAST_LEFT_WIDTH / width), min(0.735, 1 - _LEAST_RIGHT_WIDTH / width)
    return {
        "launcher": (0.0, 0.0, left, 1.0),
        "acquisition": (left, 0.0, right, 1.0),
        "display": (right, 0.0, 1.0, 0.26),
        "processing": (right, 0.26, 1.0, 0.66),
        "application": (right, 0.66, 1.0, 1.0),
        "setup": (0.03, 0.0, 0.97, 1.0),
    }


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
        shares = (_LARGE_TILES if area.width() >= _LARGE_WIDTH else _laptop_tiles(area.width()))[tile]
        left, top, right, bottom = (
            round(share * side) for share, side in zip(shares, (area.width(), area.height()) * 2, strict=True)
        )
        self._tile = QtCore.QRect(area.left() + left, area.top() + top, right - left, bottom - top)
        self._tile.adjust(_GAP, _GAP, -_GAP, -_GAP)
        # Until the frame is known there is room for one, whether the window system places the frame or its inside.
        self.setGeometry(self._tile.adjusted(0, _USUAL_TITLE_BAR, 0, 0))
        self._looks_left = 10
        self._framed.start(400)

    def _fit_frame(self) -> None:
        """The size of a window's frame is known only some time after it is shown."""
        frame, inside = self.frameGeometry(), self.geometry()
        if frame == inside and self._looks_left:
            self._looks_left -= 1
            self._framed.start()
        elif frame != inside and self.windowState() == QtCore.Qt.WindowState.WindowNoState:
            edges = (inside.left() - frame.left(), inside.top() - frame.top())
            self.setGeometry(
                self._tile.adjusted(*edges, inside.right() - frame.right(), inside.bottom() - frame.bottom())
            )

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
