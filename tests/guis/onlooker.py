"""Lets a test see the windows of other processes: each writes its visible widgets to a file, and takes no orders."""

import json
import os
import sys
from pathlib import Path


def _items(widget, QtWidgets):
    """The text and the rectangle, in the widget's own coordinates, of all that it shows."""
    yield widget.accessibleName(), widget.rect()
    if isinstance(widget, QtWidgets.QAbstractButton | QtWidgets.QLabel | QtWidgets.QLineEdit):
        yield widget.text().replace("&&", "&"), widget.rect()
    elif isinstance(widget, QtWidgets.QComboBox):
        yield widget.currentText(), widget.rect()
    elif isinstance(widget, QtWidgets.QTabBar):
        yield from ((widget.tabText(index), widget.tabRect(index)) for index in range(widget.count()))
    elif isinstance(widget, QtWidgets.QAbstractItemView) and not isinstance(widget, QtWidgets.QHeaderView):
        model = widget.model()
        columns = widget.columnCount() if isinstance(widget, QtWidgets.QTableWidget) else 1
        for row in range(min(100, model.rowCount(widget.rootIndex()))):
            for index in (model.index(row, column, widget.rootIndex()) for column in range(columns)):
                seen = widget.visualRect(index).intersected(widget.viewport().rect())
                yield str(index.data() or ""), seen.translated(widget.viewport().pos())
    elif hasattr(widget, "centres"):
        for name, at in widget.centres().items():
            yield f"site {name}", type(widget.rect())(round(at.x()) - 2, round(at.y()) - 2, 5, 5)
    elif hasattr(widget, "_shapes"):
        yield " ".join(shape["text"] for shape in widget._shapes if "text" in shape), widget.rect()


def _write(path, QtWidgets):
    found = []
    for widget in QtWidgets.QApplication.allWidgets():
        if widget.isVisible() and not (seen := _seen(widget)).isEmpty():
            for text, box in _items(widget, QtWidgets):
                if text.strip() and not (box := box.intersected(seen)).isEmpty():
                    window = widget.window()
                    at = widget.mapTo(window, box.center()) * window.devicePixelRatioF()
                    row = [text.strip(), at.x(), at.y(), widget.isEnabled(), window.windowTitle(), box.height()]
                    row.append(int(window.winId()))
                    # A field is found before the label that names it.
                    found.insert(len(found) * isinstance(widget, QtWidgets.QLabel), row)
    path.with_suffix(".part").write_text(json.dumps(found))
    path.with_suffix(".part").replace(path)


def _seen(widget):
    box, inner = widget.rect(), widget
    while not inner.isWindow():
        inner = inner.parentWidget()
        box = box.intersected(inner.rect().translated(-widget.mapTo(inner, widget.rect().topLeft())))
    return box


def watch():
    from pyqtgraph.Qt import QtCore, QtWidgets

    from craniux.guis.window import Window

    path, plain_init = Path(os.environ["ONLOOKER"]) / f"{os.getpid()}.json", Window.__init__

    def watched_init(self, *arguments):
        plain_init(self, *arguments)
        timer = QtCore.QTimer(self)
        timer.timeout.connect(lambda: _write(path, QtWidgets))
        timer.start(150)

    Window.__init__ = watched_init


if "craniux.guis.window_process" in sys.orig_argv and sys.orig_argv[-1] not in ("processing", "application"):
    watch()
