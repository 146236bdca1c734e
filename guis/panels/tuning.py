"""The four panels of the population vector and the optimal linear estimator (Degenhart et al. 2011, figure 4)."""

from typing import Any

import numpy as np
import pyqtgraph as pg

from craniux.engine.block import Array
from craniux.numerics.directions import preferred_directions

from .. import theme
from ..panel import Panel
from .outputs import band_edges, channel_map

_MOST_ARROWS = 400


def _spokes(ends: Array) -> dict[str, Any]:
    """For `setData`: a line from the origin to each point. Of three dimensions, x and y are shown."""
    points = np.zeros((2 * len(ends), 2))
    points[1::2, : min(2, ends.shape[1])] = ends[:, :2]
    return {"x": points[:, 0], "y": points[:, 1], "connect": "pairs"}


class TuningPanel(Panel):
    title = "Tuning"

    def build(self) -> None:
        self._build_contributions()
        self._build_distribution()
        self._build_map()
        self._build_directions()
        self.summary = self.add(theme.label(look="muted", wrap=True), 2, 0, columns=2)
        for place in (0, 1):
            self.grid.setRowStretch(place, 1)
            self.grid.setColumnStretch(place, 1)

    def _build_contributions(self) -> None:
        self.vectors = self.add(theme.plot("Contributions, resultant", ("x", "control"), ("y", "control")), 0, 0)
        self.vectors.setAspectLocked()
        self.contributions = self.vectors.plot(pen=theme.pen(theme.BLUE), antialias=True)
        self.resultant = self.vectors.plot(pen=theme.pen(theme.ORANGE, 3), antialias=True)
        self._reach = self._shown_reach = 0.0
        self.vectors.setRange(xRange=(-1, 1), yRange=(-1, 1))

    def _build_distribution(self) -> None:
        self.distribution = self.add(
            theme.plot("R² against chance", ("R² · dashed: 80, 90, 95% of chance", ""), ("Features", "count")), 0, 1
        )
        self.bars = pg.BarGraphItem(x=[0], height=[0], width=0, pen=pg.mkPen(None))
        self.distribution.addItem(self.bars)
        self.chance = [pg.InfiniteLine(pen=theme.pen(theme.WHITE, dashed=True)) for _ in range(3)]
        for line in self.chance:
            self.distribution.addItem(line, ignoreBounds=True)
        self.threshold = theme.Threshold(self.distribution, lambda r2: self.set("r2_threshold", r2), bounds=(0, 1))
        theme.set_help(self.distribution, "Drag the orange line. Dashed lines are percentiles of R² by chance.")

    def _build_map(self) -> None:
        assert self.input_signal
        self.map = self.add(channel_map("R² by channel and band", self.input_signal, ("R²", "")), 1, 0)

    def _build_directions(self) -> None:
        self.directions = self.add(theme.plot("Preferred directions", ("x", "R²"), ("y", "R²")), 1, 1)
        self.directions.setAspectLocked()
        self.unused = self.directions.plot(pen=theme.pen(theme.GREY), antialias=True)
        self.used = self.directions.plot(pen=theme.pen(theme.BLUE), antialias=True)

    def settings_changed(self) -> None:
        model = self.models["model"]
        for item in (self.bars, self.threshold, *self.chance, self.map.image, self.used, self.unused):
            item.setVisible(model is not None)
        if model is None:
            assert self.input_signal
            self._show_map(np.zeros(self.input_signal.size))
            self.summary.setText("Not trained yet. Gather examples with Collect, then press Train.")
            return
        r2, chosen = model["r2"], self.values["r2_threshold"]
        threshold = float(model["shuffled_percentiles"][-1] if chosen is None else chosen)
        self._show_distribution(r2, model["shuffled_percentiles"], threshold)
        self._show_map(r2)
        best = np.argsort(-r2)[:_MOST_ARROWS]
        arrows, above = preferred_directions(model["tuning"][best]) * r2[best, None], r2[best] > threshold
        self.used.setData(**_spokes(arrows[above]))
        self.unused.setData(**_spokes(arrows[~above]))
        reach = max(float(r2.max()), 1e-3)
        self.directions.setRange(xRange=(-reach, reach), yRange=(-reach, reach))
        self.summary.setText(
            f"{(r2 > threshold).sum()} of {len(r2)} features have R² above {threshold:.3g}"
            + (", the 95th percentile." if chosen is None else ".")
        )

    def _show_distribution(self, r2: Array, percentiles: Array, threshold: float) -> None:
        top = min(1.0, 1.1 * max(float(r2.max()), float(percentiles[-1]), threshold, 1e-3))
        # The threshold is an edge, so that no bar is partly used.
        edges = np.union1d(np.arange(threshold % (top / 30), top + top / 30, top / 30), [0.0])
        counts, _ = np.histogram(r2, edges)
        colours = [theme.BLUE if low >= threshold - 1e-9 else "#565c68" for low in edges[:-1]]
        # Most features are untuned, and would dwarf the rest on a linear axis.
        self.bars.setOpts(x=None, width=None, x0=edges[:-1], x1=edges[1:], height=np.log1p(counts), brushes=colours)
        self.distribution.getAxis("left").setTicks([[(np.log1p(10**n), str(10**n)) for n in range(6)], []])
        self.distribution.setRange(xRange=(0, top), yRange=(0, 1.05 * np.log1p(counts.max())), padding=0)
        for line, value in zip(self.chance, percentiles, strict=True):
            line.setValue(float(value))
        self.threshold.show_value(threshold)

    def _show_map(self, r2: Array) -> None:
        assert self.input_signal
        edges = band_edges(self.input_signal.frequencies)
        self.map.show_values(r2.reshape(len(self.input_signal.channels), -1), (0.0, float(r2.max())), x=edges)

    def draw(self) -> None:
        if not self.models["model"] or "contributions" not in self.outputs or "control" not in self.outputs:
            return
        parts, control = np.asarray(self.outputs["contributions"]), np.atleast_2d(self.outputs["control"])
        lengths = np.linalg.norm(parts, axis=1)
        # One feature's part is a small share of the whole, so the parts are drawn larger by a round factor.
        factor = max(each for each in (1, 3, 10, 30, 100, 300, 1000) if each <= max(1, len(parts) / 6))
        if self.contributions.property("factor") != factor:
            self.contributions.setProperty("factor", factor)
            self.vectors.set_title(f"Contributions{f' × {factor}' * (factor > 1)}, resultant")
        self.contributions.setData(**_spokes(factor * parts[np.argsort(-lengths)[:_MOST_ARROWS]]))
        self.resultant.setData(**_spokes(control))
        self._fit_vectors(float(np.abs(control).max()))

    def _fit_vectors(self, length: float) -> None:
        """The view grows at once and shrinks slowly, so that it does not flicker."""
        self._reach = max(0.995 * self._reach, length, 1e-9)
        if not 0.5 * self._shown_reach < self._reach <= self._shown_reach:
            reach = self._shown_reach = 1.15 * self._reach
            self.vectors.setRange(xRange=(-reach, reach), yRange=(-reach, reach), padding=0)
