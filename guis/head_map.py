"""A head seen from above, nose up, with a disc for each electrode."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyqtgraph.Qt import QtCore, QtGui, QtWidgets

from craniux import Array
from craniux.numerics import montage

from . import theme

Qt = QtCore.Qt


@dataclass
class Disc:
    """`at` is on the head of radius 1. A `square` one does not rest on its colour to stand out."""

    name: str
    at: tuple[float, float, float]
    fill: str
    ink: str = theme.SURFACE
    square: bool = False
    ringed: bool = False


class HeadMap(QtWidgets.QWidget):
    """A click on a disc gives `chosen` its name, and one elsewhere on the head gives `pointed` that place."""

    chosen = QtCore.Signal(str)
    pointed = QtCore.Signal(object)

    def __init__(self) -> None:
        super().__init__()
        self.discs: list[Disc] = []
        self._flat: Array = np.empty((0, 2))
        self._spacing = 1.0
        self.setMinimumSize(160, 160)
        self.setAccessibleName("Head map")

    def show_discs(self, discs: list[Disc]) -> None:
        if [each.at for each in discs] != [each.at for each in self.discs]:
            self._flat = montage.seen_from_above(np.array([each.at for each in discs]).reshape(-1, 3))
            apart = np.linalg.norm(self._flat[:512, None] - self._flat[None, :512], axis=-1)
            nearest = np.where(apart > 1e-6, apart, 1.0).min(axis=1, initial=1.0)
            self._spacing = float(np.percentile(nearest, 20)) if len(discs) else 1.0
        if discs != self.discs:
            self.discs = discs
            self.update()

    @property
    def _scale(self) -> float:
        reach = max(1.0, float(np.abs(self._flat).max(initial=0)))
        return float(min(self.width(), self.height())) / (2.26 * reach)

    @property
    def _radius(self) -> float:
        return min(18.0, max(3.0, 0.5 * self._spacing * self._scale))

    def _point(self, x: float, y: float) -> Any:
        return QtCore.QPointF(self.width() / 2 + x * self._scale, self.height() / 2 - y * self._scale)

    def centres(self) -> dict[str, Any]:
        return {disc.name: self._point(*at) for disc, at in zip(self.discs, self._flat.tolist(), strict=True)}

    def mousePressEvent(self, event: Any) -> None:
        x, y = (event.pos().x() - self.width() / 2) / self._scale, (self.height() / 2 - event.pos().y()) / self._scale
        apart = np.hypot(*(self._flat - (x, y)).T) * self._scale
        if len(apart) and apart.min() <= self._radius:
            self.chosen.emit(self.discs[int(apart.argmin())].name)
        elif (reach := math.hypot(x, y)) <= 1.15:
            polar, azimuth = reach * math.pi / 2, math.atan2(x, y)
            point = (math.sin(polar) * math.sin(azimuth), math.sin(polar) * math.cos(azimuth), math.cos(polar))
            self.pointed.emit([round(each, 4) for each in point])

    def paintEvent(self, event: Any) -> None:
        painter = QtGui.QPainter(self)
        try:
            painter.setRenderHint(QtGui.QPainter.RenderHint.Antialiasing)
            painter.fillRect(self.rect(), QtGui.QColor(theme.SURFACE))
            painter.setPen(theme.pen(theme.GREY, 1.5))
            painter.drawEllipse(self._point(0, 0), self._scale, self._scale)
            painter.drawPolyline(
                QtGui.QPolygonF([self._point(*at) for at in ((-0.12, 0.993), (0, 1.11), (0.12, 0.993))])
            )
            for side, x in (("Left", -1.08), ("Right", 0.86)):
                painter.drawText(self._point(x, 1.0), side)
            for disc, at in zip(self.discs, self._flat.tolist(), strict=True):
                self._paint_disc(painter, disc, self._point(*at))
        finally:
            painter.end()

    def _paint_disc(self, painter: Any, disc: Disc, centre: Any) -> None:
        radius = self._radius
        box = QtCore.QRectF(centre.x() - radius, centre.y() - radius, 2 * radius, 2 * radius)
        painter.setPen(theme.pen(theme.WHITE, 2.5) if disc.ringed else Qt.PenStyle.NoPen)
        painter.setBrush(QtGui.QColor(disc.fill))
        (painter.drawRect if disc.square else painter.drawEllipse)(box)
        if radius >= 7:
            font = self.font()
            font.setPixelSize(max(7, min(11, round(radius * 0.75))))
            painter.setFont(font)
            painter.setPen(QtGui.QColor(disc.ink))
            painter.drawText(box.adjusted(-4, 0, 4, 0), Qt.AlignmentFlag.AlignCenter, disc.name.strip(" .")[:5])
