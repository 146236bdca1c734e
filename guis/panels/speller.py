"""The panels of the P300 speller: signal quality, the average epochs, and each symbol's evidence."""

import math
from collections import deque
from typing import Any

import numpy as np
import pyqtgraph as pg

from craniux.engine.verdicts import EXCLUDED
from craniux.errors import listing
from craniux.messages.views import View
from craniux.numerics.evidence import symbol_probabilities

from .. import theme
from ..panel import Panel

_QUALITY_SECONDS = 30.0
_MOST_AVERAGES = 6
_UNMEASURED = "Not measured yet. Have the subject rest, and press Measure rest."


class QualityPanel(Panel):
    title = "Signal quality"

    def build(self) -> None:
        self.light = self.add(theme.label(_UNMEASURED, "muted", wrap=True))
        self.plot = self.add(theme.plot("Distance from the potato's centre", ("Time", "s"), ("Deviation", "SD")))
        self.plot.setRange(xRange=(-_QUALITY_SECONDS, 0), yRange=(-3, 12), padding=0)
        self.curve = self.plot.plot(pen=theme.pen(theme.BLUE))
        self.threshold = theme.Threshold(self.plot, lambda sd: self.set("threshold", sd), False, (1, 12))
        self._history: deque[tuple[float, float]] = deque(maxlen=1000)
        self._faults: list[str] = []

    def settings_changed(self) -> None:
        self.threshold.show_value(self.values["threshold"])

    def take(self, fresh: dict[str, Any], view: View) -> None:
        bad = [name for name in view["bad_channels"] if self.input_signal and name in self.input_signal.channels]
        self._faults = [
            f"{name} ({cause})" for name in bad if (cause := view["verdicts"].get(name, EXCLUDED)) != EXCLUDED
        ]
        if "deviation" in fresh:
            self._history.append((view["time"], fresh["deviation"]))

    def draw(self) -> None:
        if self._history:
            times, deviations = np.transpose(self._history)
            self.curve.setData(times - times[-1], np.minimum(deviations, 12))
        if self._history or self._faults or self.light.text().startswith("○"):
            clean = not self._faults and bool(self._history) and self._history[-1][1] <= self.values["threshold"]
            words = (
                "● The signal is clean." if clean else "○ The signal is disturbed." if self._history else _UNMEASURED
            )
            self.light.setText(f"○ The signal is disturbed: {listing(self._faults)}." if self._faults else words)
            self.light.setStyleSheet(f"color: {theme.GREEN if clean else theme.ERROR}; font-size: 16px")


class AveragesPanel(Panel):
    title = "Averages"

    def build(self) -> None:
        assert self.input_signal
        self.plots, self.curves = [], []
        for place in range(min(_MOST_AVERAGES, self.input_signal.size)):
            axes = ("After the flash", "s"), ("Mean", self.input_signal.unit)
            plot = self.add(theme.plot("", *axes), place // 3, place % 3)
            if not place:
                plot.legend()
            looks = (("Non-target", theme.BLUE), ("Target", theme.ORANGE))
            self.curves.append(
                [plot.plot(pen=theme.pen(colour, 2), name=name, antialias=True) for name, colour in looks]
            )
            self.plots.append(plot)
        self.summary = self.add(theme.label(look="muted", wrap=True), 2, 0, columns=3)
        self._drawn: Any = None

    def settings_changed(self) -> None:
        model = self.models["model"]
        score = (
            f"Cross-validated AUC {model['auc']:.2f}, on {model['targets']} targets." if model else "Not trained yet."
        )
        self.summary.setText(f"{score} Filtered, at the channels where the two differ most.")

    def draw(self) -> None:
        assert self.input_signal
        if (averages := self.outputs.get("averages")) is None or np.array_equal(averages, self._drawn):
            return
        self._drawn = averages
        times = (np.arange(averages.shape[2]) + 0.5) * self.values["epoch_seconds"] / averages.shape[2]
        shown = np.sort(np.argsort(-((averages[1] - averages[0]) ** 2).sum(axis=1))[: len(self.plots)])
        reach = float(np.abs(averages[:, shown]).max()) or 1.0
        for plot, curves, channel in zip(self.plots, self.curves, shown, strict=True):
            plot.set_title(self.input_signal.channels[channel])
            plot.setYRange(-reach, reach)
            for curve, average in zip(curves, averages, strict=True):
                curve.setData(times, average[channel])


class EvidencePanel(Panel):
    title = "Evidence"

    def build(self) -> None:
        self.plot = self.add(theme.plot("Each symbol's evidence", ("Symbol", ""), ("Log-likelihood ratio", "")))
        self.bars = pg.BarGraphItem(x=[0], height=[0], width=0.7, pen=pg.mkPen(None))
        self.plot.addItem(self.bars)
        self.needed = pg.InfiniteLine(angle=0, pen=theme.pen(theme.WHITE, dashed=True))
        self.plot.addItem(self.needed, ignoreBounds=True)
        theme.set_help(
            self.plot,
            "A symbol that stands alone above the dashed line is selected early. "
            "Under a language model its prior counts too, and it must stand a little higher.",
        )
        self.plot.setYRange(-20, 20)
        self.summary = self.add(theme.label("Nothing has flashed yet.", "muted", wrap=True))
        self._ticks: list[str] = []

    def draw(self) -> None:
        evidence, names = self.outputs.get("evidence"), self.outputs.get("symbols", [])
        if evidence is None or len(evidence) != len(names):
            return
        if names != self._ticks:
            self._ticks = names
            # Longer names would run into each other.
            self.plot.name_ticks("bottom", [name if len(name) < 2 or len(names) < 13 else "·" for name in names], 60)
        if len(prior := self.outputs.get("prior", ())) == len(names):
            evidence = evidence + np.log(prior * len(names))
        best, probabilities = int(np.argmax(evidence)), symbol_probabilities(evidence)
        colours = [theme.ORANGE if place == best else theme.BLUE for place in range(len(names))]
        self.bars.setOpts(x=np.arange(len(names)), height=evidence, brushes=colours)
        confidence = min(self.values["confidence"], 1 - 1e-9)
        self.needed.setValue(math.log(len(names) * confidence / (1 - confidence)))
        self.summary.setText(
            f"Most likely: {names[best]}, {probabilities[best]:.0%}. Attending to nothing: "
            f"{max(0.0, 1 - probabilities.sum()):.0%}. Text: {self.outputs.get('text', '')[-60:]}"
        )
