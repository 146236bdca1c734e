"""A decoder's weights on a head seen from above. The model's `weights` are channels x bands."""

import numpy as np
import pyqtgraph as pg
from pyqtgraph.Qt import QtWidgets

from craniux.engine.block import Array
from craniux.numerics import montage

from .. import theme
from ..panel import Panel

_PIXELS, _REACH = 160, 1.0
_BLUR, _FARTHEST = 0.09, 0.3
_RANGES = {"All bands": (0, np.inf), "Below 13 Hz (mu)": (0, 13), "From 13 Hz (beta)": (13, np.inf)}


def _painted(places: Array, values: Array) -> Array:
    """y by x: the mean of the nearby electrodes, and NaN off the head or far from them all."""
    x, y = np.meshgrid(*[np.linspace(-_REACH, _REACH, _PIXELS)] * 2)
    distances = np.hypot(x[..., None] - places[:, 0], y[..., None] - places[:, 1])
    nearness = np.exp(-0.5 * (distances / _BLUR) ** 2) + 1e-300
    shown = (distances.min(axis=-1) < _FARTHEST) & (np.hypot(x, y) <= 1)
    return np.where(shown, nearness @ values / nearness.sum(axis=-1), np.nan)


class ScalpWeightsPanel(Panel):
    title = "Weights"

    def build(self) -> None:
        assert self.input_signal
        # Of covariances, each channel with itself.
        names = [name for name in self.input_signal.channels if "*" not in name]
        self._on_head = [place for place, name in enumerate(names) if montage.is_site(name)]
        self._sites = [names[place].strip(" .") for place in self._on_head]
        self._places = montage.seen_from_above(montage.positions(self._sites))
        self._hz = np.array(self.input_signal.frequencies or [0.0])
        self.bands = self.add(QtWidgets.QComboBox())
        self.bands.addItems([name for name in _RANGES if self._chosen(name).any()])
        self.bands.currentIndexChanged.connect(lambda: self.settings_changed())
        self.map = self.add(theme.Heatmap("Weight by site", ("", ""), ("", ""), ("Share of the largest", "")))
        self.map.setAspectLocked()
        self._draw_head()
        self.summary = self.add(theme.label(look="muted", wrap=True))

    def _chosen(self, name: str) -> Array:
        low, high = _RANGES[name]
        return np.asarray((self._hz >= low) & (self._hz < high))

    def _draw_head(self) -> None:
        for side in ("left", "bottom"):
            self.map.hideAxis(side)
        turn = np.linspace(0, 2 * np.pi, 120)
        for x, y in ((np.cos(turn), np.sin(turn)), ([-0.1, 0, 0.1], [0.995, 1.1, 0.995])):
            self.map.plot(x, y, pen=theme.pen(theme.GREY, 2), antialias=True)
        self.map.plot(*self._places.T, pen=None, symbol="o", symbolSize=5, symbolBrush=theme.WHITE, symbolPen="k")
        for name, place in zip(self._sites, self._places, strict=True):
            label = pg.TextItem(name, theme.WHITE, anchor=(0.5, -0.2), fill=theme.SURFACE + "70")
            label.textItem.document().setDocumentMargin(0)
            label.setPos(*place)
            self.map.addItem(label, ignoreBounds=True)

    def settings_changed(self) -> None:
        model = self.models["model"]
        self.map.image.setVisible(bool(model and "weights" in model and self._sites))
        if not model:
            self.summary.setText("Not trained yet.")
        elif "weights" not in model:
            self.summary.setText("This classifier is not linear, and has no weights to show.")
        elif not self._sites:
            self.summary.setText("No channel is named for a site of the 10-10 system.")
        else:
            values = model["weights"][self._on_head][:, self._chosen(self.bands.currentText())].mean(axis=1)
            values = values / (values.max() or 1.0)
            self.map.show_values(_painted(self._places, values), (0, 1), (-_REACH, _REACH), (-_REACH, _REACH))
            largest = ", ".join(self._sites[place] for place in np.argsort(-values)[:3])
            self.summary.setText(f"Largest at {largest}. A large weight may also serve to cancel noise.")
        self.map.setRange(xRange=(-1.05, 1.05), yRange=(-1.05, 1.15), padding=0)
