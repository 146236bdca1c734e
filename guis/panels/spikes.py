"""Threshold crossings: the newest waveforms of a few channels, and a raster of all."""

from typing import Any

import numpy as np
import pyqtgraph as pg

from craniux.messages.views import View

from .. import theme
from ..panel import Panel
from .samples import RecentSamples

_SECONDS = 5.0
_SHOWN, _COLUMNS = 8, 4


class SpikesPanel(Panel):
    title = "Spikes"

    def build(self) -> None:
        assert self.input_signal and self.output_signal
        self._names, self._rate = self.input_signal.channels, self.input_signal.rate
        self.counts = RecentSamples(len(self._names), self.output_signal.rate, _SECONDS)
        self._step, self._new_shapes = 1, False
        self.plots, self.curves, self._levels = [], [], []
        for place in range(min(_SHOWN, len(self._names))):
            axes = (
                ("", "ms") if place >= _COLUMNS or len(self._names) <= _COLUMNS else ("", ""),
                ("", self.input_signal.unit * (place % _COLUMNS == 0)),
            )
            self.plots.append(self.add(theme.plot(" ", *axes), *divmod(place, _COLUMNS)))
            self.plots[-1].setMinimumSize(60, 60)
            self.curves.append(self.plots[-1].plot(pen=theme.pen(theme.BLUE + "90"), connect="finite"))
            self._levels.append(self.plots[-1].addLine(y=0, pen=theme.pen(theme.ORANGE, dashed=True)))
        title = "Raster. Click a channel for its waveforms"
        self.raster = self.add(theme.plot(title, ("Time", "s"), ("Channel", "")), 2, 0, 1, _COLUMNS)
        self.raster.name_ticks("left", self._names, 8)
        self.raster.invertY()
        self.ticks = pg.ImageItem(lut=pg.ColorMap(None, [theme.SURFACE, theme.WHITE]).getLookupTable(nPts=64))
        self.raster.addItem(self.ticks)
        self.raster.scene().sigMouseClicked.connect(self._choose)
        for row, stretch in enumerate((1, int(len(self.plots) > _COLUMNS), 2)):
            self.grid.setRowStretch(row, stretch)

    def _choose(self, event: Any) -> None:
        channel = round(self.raster.getViewBox().mapSceneToView(event.scenePos()).y())
        first = max(0, min(channel, len(self._names) - _SHOWN))
        self.set("shown_channels", list(self._names[first : first + _SHOWN]))

    def take(self, fresh: dict[str, Any], view: View) -> None:
        assert self.output_signal
        self._new_shapes |= "waveforms" in fresh
        if rows := view.get("stages", {}).get(self.part["id"]):
            if rows["step"] != self._step:
                self._step = rows["step"]
                self.counts = RecentSamples(len(self._names), self.output_signal.rate / self._step, _SECONDS)
            first = -(-rows["first"] // self._step)
            if 0 < (missed := first - self.counts.end) < self.counts.length:
                # A dropped view must not repeat the last bin's spikes.
                self.counts.add(np.zeros((missed, len(self._names))), self.counts.end)
            self.counts.add(rows["rows"], first)

    def draw(self) -> None:
        if self.counts.count:
            counts, seconds = self.counts.newest().T, self.counts.count / self.counts.rate
            self.ticks.setImage(counts, levels=(0, max(1.0, float(np.percentile(counts, 99)))), autoDownsample=True)
            self.ticks.setRect(-seconds, -0.5, seconds, len(self._names))
            span = self.counts.length / self.counts.rate
            self.raster.setRange(xRange=(-span, 0), yRange=(-0.5, len(self._names) - 0.5), padding=0)
        if self._new_shapes:
            self._new_shapes = False
            self._draw_shapes(self.outputs["waveforms"])

    def _draw_shapes(self, found: dict[str, Any]) -> None:
        shapes = found["shapes"]
        # One curve for all of a channel's spikes, parted by NaN.
        parted = np.pad(shapes, ((0, 0), (0, 0), (0, 1)), constant_values=np.nan)
        times = (np.arange(parted.shape[2]) - found["before"]) / self._rate * 1000
        reach = 1.1 * float(np.nanmax(np.abs(np.append(shapes, 1.5 * found["levels"])))) or 1.0
        for place, plot in enumerate(self.plots):
            plot.setVisible(place < len(shapes))
            if place < len(shapes):
                plot.set_title(self._names[found["channels"][place]])
                any_spike = np.isfinite(shapes[place]).any()
                self.curves[place].setData(
                    *((np.tile(times, shapes.shape[1]), parted[place].ravel()) if any_spike else ([], []))
                )
                self._levels[place].setValue(float(found["levels"][place]))
                plot.setRange(xRange=(times[0], times[-1]), yRange=(-reach, reach), padding=0)
