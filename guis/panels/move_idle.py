"""The calibration of a move/idle decoder: histograms of the posterior, and two thresholds to drag."""

from collections import deque
from functools import partial
from typing import Any

import numpy as np
import pyqtgraph as pg
from pyqtgraph.Qt import QtWidgets

from craniux.messages.views import View

from .. import theme
from ..panel import Panel

_SHOWN_SECONDS = 30
_COLOURS = {"idle": theme.BLUE, "move": theme.ORANGE}
_POSTERIOR = ("Averaged P(move)", "")


class CalibrationPanel(Panel):
    title = "Calibration"

    def build(self) -> None:
        self.histograms = self.add(theme.plot("Calibration run", _POSTERIOR, ("Steps", "count")))
        self.histograms.setXRange(0, 1, padding=0.02)
        self.legend = self.histograms.legend()
        self.bars, self.thresholds = {}, {}
        for name, colour in _COLOURS.items():
            self.bars[name] = bars = pg.BarGraphItem(x=[0], height=[0], width=0, brush=colour, pen=pg.mkPen(None))
            self.histograms.addItem(bars)
            self.legend.addItem(bars, f"{name} cues")
            line = theme.Threshold(
                self.histograms, partial(self._dragged, name), bounds=(0, 1), text=name + " {value:.2f}"
            )
            line.setPen(theme.pen(colour, 2))
            line.label.setColor(colour)
            line.label.setPosition(0.7 if name == "move" else 0.8)
            self.thresholds[name] = line
        self._build_trace()
        self.summary = self.add(theme.label(look="muted", wrap=True))
        self._build_buttons()
        self.grid.setRowStretch(0, 3)
        self.grid.setRowStretch(1, 2)

    def _build_trace(self) -> None:
        self.trace = self.add(theme.plot("Now; shaded while the state is move", ("Time", "s"), _POSTERIOR))
        self.trace.setRange(xRange=(-_SHOWN_SECONDS, 0), yRange=(0, 1), padding=0.02)
        self.state = self.trace.plot(pen=pg.mkPen(None), fillLevel=0, brush=theme.ORANGE + "30")
        self.curve = self.trace.plot(pen=theme.pen(theme.WHITE), connect="finite")
        self.levels = {
            name: self.trace.addLine(y=0, pen=theme.pen(each, dashed=True)) for name, each in _COLOURS.items()
        }
        self._history: deque[tuple[float, float, float]] = deque()

    def _build_buttons(self) -> None:
        self.repeat = theme.button(
            "Gather more", lambda: self.set("collect", True), "Add cues to the examples, then press Train."
        )
        self.propose = theme.button("Use proposed thresholds", self._restore)
        row = QtWidgets.QHBoxLayout(self.add(QtWidgets.QWidget()))
        row.setContentsMargins(0, 0, 0, 0)
        row.addWidget(self.repeat)
        row.addWidget(self.propose)
        row.addStretch()

    def _dragged(self, name: str, value: float) -> None:
        """A threshold stops at the other one."""
        stop, other = (min, "move") if name == "idle" else (max, "idle")
        self.set(f"{name}_threshold", stop(value, self.values[f"{other}_threshold"]))

    def _restore(self) -> None:
        proposed, names = self.models["calibration"], ["idle_threshold", "move_threshold"]
        # In the order in which they never cross.
        for name in names if proposed["idle_threshold"] <= self.values["move_threshold"] else reversed(names):
            self.set(name, proposed[name])

    def settings_changed(self) -> None:
        calibration = self.models["calibration"]
        self.propose.setEnabled(calibration is not None)
        self.legend.setVisible(calibration is not None)
        for place, name in enumerate(_COLOURS):
            self.thresholds[name].show_value(self.values[f"{name}_threshold"])
            self.levels[name].setValue(self.values[f"{name}_threshold"])
            self.bars[name].setVisible(calibration is not None)
            if calibration:
                edges = calibration["edges"]
                width = 0.45 * (edges[1] - edges[0])
                self.bars[name].setOpts(x=edges[:-1] + width * (place + 0.6), width=width, height=calibration[name])
        tallest = max(calibration[name].max() for name in _COLOURS) if calibration else 1
        self.histograms.setYRange(0, 1.3 * tallest, padding=0)

    def take(self, fresh: dict[str, Any], view: View) -> None:
        if "control" in fresh:
            averaged = np.nan if view["invalid"] else self.outputs.get("averaged", np.nan)
            self._history.append((view["time"], averaged, fresh["control"][0]))
            while not 0 <= view["time"] - self._history[0][0] <= _SHOWN_SECONDS:
                self._history.popleft()

    def draw(self) -> None:
        self.summary.setText(self._summary())
        if self._history:
            times, averaged, state = np.array(self._history).T
            self.state.setData(times - times[-1], state)
            self.curve.setVisible(bool(np.isfinite(averaged).any()))
            if self.curve.isVisible():
                self.curve.setData(times - times[-1], averaged)

    def _summary(self) -> str:
        model, calibration = self.models["model"], self.models["calibration"]
        usual = f"Cross-validated accuracy is {model['accuracy']:.0%}." if model else "Not trained yet."
        parts = [self.outputs.get("verdict") or usual]
        if self.values["collect"]:
            parts.append("Gathering cues for training.")
        elif calibration:
            parts.append(
                f"Proposed: idle below {calibration['idle_threshold']:g}, move above {calibration['move_threshold']:g}."
            )
        elif model:
            parts.append("Not calibrated yet.")
        return " ".join(parts)
