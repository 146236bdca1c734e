"""For tests of windows: Qt with no screen, a mouse and keyboard, and a panel that is fed as a window would feed it.

    ring = LocalRing(load_session("center-out"))
    shown = LocalPanel(ring, "processing", TuningPanel)     # or "processing.zscore" for a stage
    shown.run(blocks=500)
    drag_line(shown.panel.threshold, 0.2)
    screenshot(shown.panel, "tuning")

Screenshots go to the folder that CRANIUX_SCREENSHOTS names, if it is set.
"""

import importlib
import itertools
import os
import time
from pathlib import Path

import numpy as np
import pyqtgraph.Qt
from pyqtgraph.Qt import QtCore, QtGui, QtWidgets

from craniux import wire
from craniux.guis import theme
from craniux.ring.signal_monitor import electrode_view
from craniux.ring.views import ViewMaker
from craniux.session.viewing import ViewSubscriber

os.environ.update(QT_QPA_PLATFORM="offscreen", QT_FONT_DPI="96")
APP = theme.application()
QTest = importlib.import_module(f"{pyqtgraph.Qt.QT_LIB}.QtTest").QTest
Qt = QtCore.Qt
LEFT, NO_BUTTON = Qt.MouseButton.LeftButton, Qt.MouseButton.NoButton


def until(condition, timeout=60.0):
    """Let Qt work until `condition()` is true, and return that value."""
    deadline = time.monotonic() + timeout
    while True:
        APP.processEvents()
        APP.sendPostedEvents(None, QtCore.QEvent.Type.DeferredDelete)
        if value := condition():
            return value
        assert time.monotonic() < deadline, f"not true within {timeout} s"
        time.sleep(0.02)


def screenshot(widget, name=""):
    """The widget's pixels, as height x width x RGB."""
    APP.processEvents()
    image = widget.grab().toImage().convertToFormat(QtGui.QImage.Format.Format_RGBA8888)
    if name and (folder := os.environ.get("CRANIUX_SCREENSHOTS")):
        Path(folder).mkdir(parents=True, exist_ok=True)
        image.save(str(Path(folder) / f"{name}.png"))
    return pyqtgraph.functions.ndarray_from_qimage(image)[..., :3].copy()


def pixels_of(pixels, colour):
    """The (y, x) of each pixel of a screenshot that has this colour."""
    return np.argwhere((pixels == QtGui.QColor(colour).getRgb()[:3]).all(axis=-1))


def click(widget):
    assert widget.isVisible() and widget.isEnabled()
    is_box = isinstance(widget, QtWidgets.QCheckBox)
    QTest.mouseClick(widget, LEFT, pos=QtCore.QPoint(6, widget.height() // 2) if is_box else widget.rect().center())


def type_into(field, text):
    """Replace a field's text, and press Enter."""
    assert field.isVisible() and field.isEnabled()
    field.selectAll()
    QTest.keyClick(field, Qt.Key.Key_Delete)
    QTest.keyClicks(field, text)
    QTest.keyClick(field, Qt.Key.Key_Return)


def choose(box, text):
    """Open a list, and pick an item."""
    assert box.isVisible() and box.isEnabled() and box.findText(text) >= 0
    box.showPopup()
    box.view().setCurrentIndex(box.model().index(box.findText(text), 0))
    QTest.keyClick(box.view(), Qt.Key.Key_Return)
    APP.processEvents()


def mouse(widget, kind, at, button=NO_BUTTON, held=NO_BUTTON):
    at, screen = QtCore.QPointF(at), QtCore.QPointF(widget.mapToGlobal(at))
    kind = getattr(QtCore.QEvent.Type, kind)
    APP.sendEvent(widget, QtGui.QMouseEvent(kind, at, screen, button, held, Qt.KeyboardModifier.NoModifier))
    # pyqtgraph ignores moves that come within 10 ms of each other.
    time.sleep(0.015)


def _place(view_box, x, y):
    plot = view_box.getViewWidget()
    return plot.viewport(), plot.mapFromScene(view_box.mapViewToScene(QtCore.QPointF(x, y)))


def click_plot(plot, x, y):
    """Click at a point given in a plot's own units."""
    screenshot(plot)
    mouse_click(*_place(plot.getViewBox(), x, y))


def mouse_click(widget, at):
    mouse(widget, "MouseMove", at)
    mouse(widget, "MouseButtonPress", at, LEFT, LEFT)
    mouse(widget, "MouseButtonRelease", at, LEFT)


def drag_line(line, value):
    """Drag a `theme.Threshold` to a value with the mouse; it lands within a pixel."""
    box = line.getViewBox()
    screenshot(box.getViewWidget())
    x, y = np.mean(box.viewRange(), axis=1)
    (widget, start), (_, end) = (
        _place(box, *((at, y) if line.angle == 90 else (x, at))) for at in (line.value(), value)
    )
    mouse(widget, "MouseMove", start)
    mouse(widget, "MouseButtonPress", start, LEFT, LEFT)
    for at in ((start + end) / 2, end):
        mouse(widget, "MouseMove", at, held=LEFT)
    mouse(widget, "MouseButtonRelease", end, LEFT)


def _as_sent(value):
    return wire.unpack(wire.pack(value))


def _shown(kind, parts, key, controls, size):
    panel = kind(next(part for part in parts if part["key"] == key), controls)
    panel.resize(*size)
    panel.show()
    return panel


class LocalPanel:
    """A panel of class `kind` for the part `key` of a `LocalRing`. What the panel sets reaches the ring at once."""

    def __init__(self, ring, key, kind, size=(800, 560)):
        self.ring, self.role = ring, key.partition(".")[0]
        self._chain, self._turns, self._given = ring.chains[self.role], iter(ring), None
        self._maker = ViewMaker()
        if self.role == "acquisition":
            judge = ring.producer.judge
            self._maker.read_electrodes = lambda: electrode_view(judge, judge.status())
        for slot in self._chain.slots.values():
            slot.component.watched = True
        self.panel = _shown(kind, _as_sent(self._chain.describe()), key, self, size)
        self.draw()

    def set(self, changes):
        self.ring.apply(dict(changes))
        self.draw()

    def do(self, action, /, **arguments):
        self.ring.apply(action=action, **arguments)
        self.draw()

    def run(self, blocks=None, until=None):
        """Go on for some blocks, until `until(turn)` holds, or to the end. The panel takes each, and draws once."""
        stepper = self.ring.steppers[self.role]
        for turn in itertools.islice(self._turns, blocks):
            block = turn.block
            self._maker.add_outputs(stepper)
            if self.role == "acquisition":
                self._maker.add_raw(block, turn.raw)
            view = self._maker.take(block, block.time)
            self._give_settings()
            self.panel.give_view(_as_sent(view))
            if until and until(turn):
                break
        self.draw()

    def _give_settings(self):
        slot = self._chain.slots[self.panel.part["id"]]
        values, models = slot.parameters(), slot.models()
        if not self._given or self._given[0] != values or any(self._given[1][n] is not models[n] for n in models):
            self._given = values, models
            self.panel.give_settings(_as_sent(values), _as_sent(models))

    def draw(self):
        self._give_settings()
        self.panel.refresh()
        APP.processEvents()


class LivePanel:
    """The same for a live session. Wait with `shown.until(condition)`, and `close` it at the end."""

    def __init__(self, client, key, kind, size=(800, 560)):
        self._client, self._role, self._revision = client, key.partition(".")[0], None
        self._subscriber = ViewSubscriber(client, self._role)
        self.panel = _shown(kind, client.describe(self._role), key, client, size)

    def until(self, condition, timeout=60.0):
        return until(lambda: self._feed() or condition(), timeout)

    def _feed(self):
        status = self._client.status()
        self._subscriber.follow(status)
        if self._revision != (revision := status["processes"][self._role]["revision"]):
            self._revision, settings = revision, self._client.settings(self._role)[self.panel.part["id"]]
            self.panel.give_settings(settings["parameters"], settings["models"])
        for view in self._subscriber.take():
            self.panel.give_view(view)
        self.panel.refresh()

    def close(self):
        self._subscriber.close()
        self.panel.close()
