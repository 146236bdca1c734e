"""Scrolling traces, painted directly: through a plot, 64 of them would not keep 30 frames a second."""

import math
from typing import Any

import numpy as np
import pyqtgraph as pg
from pyqtgraph.Qt import QtCore, QtGui, QtWidgets

from craniux import Array
from craniux.signals import VOLTS

from .. import theme
from .samples import RecentSamples

Qt = QtCore.Qt

_LEAST_ROW, _USUAL_ROW, _TOP, _BOTTOM, _BOX = 14, 20, 16, 20, 20
_LEFT = Qt.AlignmentFlag.AlignLeft | Qt.AlignmentFlag.AlignVCenter
_RIGHT = Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter
# Of its row, so that a line of the ground stays between two clipped traces.
_REACH = 0.46


def _round_up(value: float) -> float:
    decade = 10.0 ** math.floor(math.log10(value))
    return next(step * decade for step in (1, 2, 5, 10) if step * decade >= value)


class Traces(QtWidgets.QWidget):
    """As many channels as fit, with a scroll bar for the rest. A trace is clipped to its own row.

    If they are `tickable`, each has a box that is ticked while it is in use. `microvolts` is what a row of a voltage
    spans, or 0 to choose that. `markers` are samples with their labels.
    """

    toggled = QtCore.Signal(int)
    selected = QtCore.Signal(int)

    def __init__(self, names: tuple[str, ...], units: tuple[str, ...], tickable: bool) -> None:
        super().__init__()
        self._names, self._units, self._box = names, units, _BOX if tickable else 4
        self.samples: RecentSamples | None = None
        self.markers: list[tuple[int, str]] = []
        self.faults, self.excluded, self.chosen = [""] * len(names), set[int](), 0
        self.frames, self.zoom, self.microvolts = 0, 1.0, 0.0
        self._spans: dict[str, float] = {}
        self._labels: tuple[Any, Any] = (None, None)
        self.bar = QtWidgets.QScrollBar(self)
        self.bar.valueChanged.connect(lambda: self.update())
        self._gutter = self._box + 6 + min(110, max(self.fontMetrics().horizontalAdvance(name) for name in names))
        self._rows, self._wanted_rows = 1, 0
        self.setMinimumSize(180, 70)
        self.setAccessibleName("Traces")
        self.setAttribute(Qt.WidgetAttribute.WA_OpaquePaintEvent)
        theme.set_help(self, "Untick a channel to exclude it. Click a trace for its spectrogram." * tickable)

    def fit(self, spreads: Array) -> None:
        """Choose, for each unit, how much of it a row spans, from each channel's standard deviation."""
        units = np.array(self._units)
        for unit in set(self._units):
            usual = spreads[(units == unit) & (spreads > 0) & np.isfinite(spreads)]
            wanted = (8 if self._pitch > 2 * _USUAL_ROW else 5) * float(np.median(usual)) if len(usual) else 0.0
            if wanted and not 0.3 < wanted / self._spans.get(unit, math.inf) < 1.3:
                self._spans[unit] = _round_up(0.9 * wanted)

    def set_rows(self, wanted: int) -> None:
        """0 for as many as can be read."""
        self._wanted_rows, height, count = wanted, self.height() - _TOP - _BOTTOM, len(self._names)
        fitting = count if count * _LEAST_ROW <= height else height // _USUAL_ROW
        self._rows = max(1, min(count, wanted or fitting, height // 8))
        self.bar.setGeometry(self.width() - 9, _TOP, 8, height)
        self.bar.setRange(0, count - self._rows)
        self.bar.setPageStep(self._rows)
        self.bar.setVisible(self._rows < count)

    def resizeEvent(self, event: Any) -> None:
        self.set_rows(self._wanted_rows)

    def wheelEvent(self, event: Any) -> None:
        self.bar.setValue(self.bar.value() - round(event.angleDelta().y() / 40))

    @property
    def shown(self) -> range:
        return range(self.bar.value(), self.bar.value() + self._rows)

    @property
    def _pitch(self) -> float:
        return float((self.height() - _TOP - _BOTTOM) / self._rows)

    def middle_of(self, channel: int) -> float:
        return _TOP + (channel - self.shown.start + 0.5) * self._pitch

    def mousePressEvent(self, event: Any) -> None:
        channel = self.shown.start + math.floor((event.pos().y() - _TOP) / self._pitch)
        if channel in self.shown and event.button() == Qt.MouseButton.LeftButton:
            (self.toggled if event.pos().x() < self._box else self.selected).emit(channel)

    def _colour(self, channel: int, usual: str) -> str:
        if channel in self.excluded:
            return "#565c68"
        return theme.ORANGE if self.faults[channel] else theme.WHITE if channel == self.chosen else usual

    def _span(self, channel: int) -> float:
        if self.microvolts and (unit := self._units[channel]) in VOLTS:
            return self.microvolts * 1e-6 / VOLTS[unit]
        return self._spans.get(self._units[channel], 1.0) / self.zoom

    @property
    def scale_text(self) -> str:
        return f"{theme.amount(self._span(self.chosen), self._units[self.chosen])} a row"

    def paintEvent(self, event: Any) -> None:
        painter = QtGui.QPainter(self)
        try:
            painter.fillRect(self.rect(), QtGui.QColor(theme.SURFACE))
            if self.samples and self.samples.count:
                self._paint_markers(painter, self.samples)
                self._paint_traces(painter, self.samples)
                self.frames += 1
            painter.drawPixmap(0, 0, self._lettering())
        finally:
            painter.end()

    def _paint_markers(self, painter: Any, samples: RecentSamples) -> None:
        width, free_from = self.width() - self._gutter - 12, 0
        painter.setPen(QtGui.QColor(theme.YELLOW).darker(130))
        for sample, label in sorted(self.markers):
            if 0 <= (age := (samples.end - 1 - sample) / samples.length) <= 1:
                x = round(self._gutter + width * (1 - age))
                painter.drawLine(x, 2 if x >= free_from else _TOP, x, self.height() - _BOTTOM)
                if x >= free_from:
                    painter.drawText(x + 3, _TOP - 4, label)
                    free_from = x + 6 + painter.fontMetrics().horizontalAdvance(label)

    def _paint_traces(self, painter: Any, samples: RecentSamples) -> None:
        width, shown = self.width() - self._gutter - 12, self.shown
        ages, points = samples.envelope(slice(shown.start, shown.stop), width)
        if not len(points):
            return
        spans = np.array([self._span(channel) for channel in shown])
        heights = ((points - np.median(points[:: 1 + 2 * (len(points) // 200)], axis=0)) / spans).clip(
            -_REACH, _REACH
        ) * self._pitch
        line = pg.functions.create_qpolygonf(len(ages))
        corners = pg.functions.ndarray_from_qpolygonf(line)
        corners[:, 0] = self._gutter + width * (1 - ages)
        for channel, height in zip(shown, heights.T, strict=True):
            corners[:, 1] = self.middle_of(channel) - height
            painter.setPen(QtGui.QPen(QtGui.QColor(self._colour(channel, "#4a94be")), 0))
            painter.drawPolyline(line)

    def _lettering(self) -> Any:
        """Names, marks and scales, which are painted again only when they change."""
        seconds = self.samples.length / self.samples.rate if self.samples else 0.0
        ratio, marks = self.devicePixelRatioF(), [(self.faults[each], each in self.excluded) for each in self.shown]
        state = (self.size(), ratio, self.shown, marks, self.chosen, self._span(self.chosen), seconds)
        if state != self._labels[0]:
            picture = QtGui.QPixmap(self.size() * ratio)
            picture.setDevicePixelRatio(ratio)
            picture.fill(Qt.GlobalColor.transparent)
            painter = QtGui.QPainter(picture)
            font = self.font()
            font.setPixelSize(11)
            painter.setFont(font)
            for channel in self.shown:
                self._paint_name(painter, channel)
            self._paint_scales(painter, seconds)
            painter.end()
            self._labels = state, picture
        return self._labels[1]

    def _paint_name(self, painter: Any, channel: int) -> None:
        middle, colour = round(self.middle_of(channel)), QtGui.QColor(self._colour(channel, theme.MUTED))
        if self._box == _BOX:
            painter.setPen(QtGui.QColor(theme.GREY))
            painter.drawRect(7, middle - 4, 8, 8)
            if channel not in self.excluded:
                painter.fillRect(9, middle - 2, 5, 5, QtGui.QColor(theme.BLUE))
        painter.setPen(colour)
        painter.drawText(
            QtCore.QRect(self._box + 1, middle - 8, self._gutter - self._box - 3, 16), _LEFT, self._names[channel]
        )
        if mark := "excluded" if channel in self.excluded else self.faults[channel]:
            badge = QtCore.QRect(self._gutter, middle - 7, painter.fontMetrics().horizontalAdvance(mark) + 8, 14)
            painter.fillRect(badge, colour)
            painter.setPen(QtGui.QColor(theme.TEXT if channel in self.excluded else theme.SURFACE))
            painter.drawText(badge, Qt.AlignmentFlag.AlignCenter, mark)

    def _paint_scales(self, painter: Any, seconds: float) -> None:
        foot = QtCore.QRect(self._gutter, self.height() - _BOTTOM, self.width() - self._gutter - 12, _BOTTOM)
        painter.setPen(QtGui.QColor(theme.BORDER))
        painter.drawLine(foot.topLeft(), foot.topRight())
        painter.setPen(QtGui.QColor(theme.MUTED))
        if seconds:
            painter.drawText(foot, _LEFT, f"−{theme.amount(seconds, 's')}")
            painter.drawText(foot, _RIGHT, "0")
            painter.drawText(foot, Qt.AlignmentFlag.AlignCenter, self.scale_text)
            for second in range(1, math.ceil(seconds)):
                x = round(foot.right() - foot.width() * second / seconds)
                painter.drawLine(x, foot.top(), x, foot.top() + 3)
