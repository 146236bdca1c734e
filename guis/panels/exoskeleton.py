"""The panels of the bilateral exoskeleton: the decoder's signals and thresholds, and the task's hands and scores."""

from collections import deque
from functools import partial
from typing import Any

import numpy as np
import pyqtgraph as pg
from pyqtgraph.Qt import QtWidgets

from craniux.messages.views import View

from .. import theme
from ..panel import Panel

_SIDES = ("left", "right")
_SHOWN_SECONDS = 15.0
_TIME = ("Time", "s")


class EegEogPanel(Panel):
    title = "Looks and ERD"

    def build(self) -> None:
        self._history: deque[list[float]] = deque(maxlen=4000)
        self._invalid = ""
        self.eye_plot = self.add(theme.plot("Horizontal eye signal", _TIME, ("EOG", "µV")), 0, 0)
        self.modulation = self.add(theme.plot("Movement against rest", ("Frequency", "Hz"), ("Power", "%")), 0, 1)
        self.modulation.legend()
        self.chosen = pg.InfiniteLine(pen=theme.pen(theme.GREY, dashed=True))
        self.modulation.addItem(self.chosen)
        self.traces = [self.eye_plot.plot(pen=theme.pen(theme.WHITE), connect="finite")]
        self.eye_lines, self.erd_lines, self.spectra = [], [], []
        for side, (name, colour) in enumerate(zip(_SIDES, (theme.BLUE, theme.GREEN), strict=True)):
            title = f"{name.title()} hand, from {self.values['motor_channels'][side]}"
            plot = self.add(theme.plot(title, _TIME, ("ERD", "%")), 1, side)
            plot.setRange(xRange=(-_SHOWN_SECONDS, 0), yRange=(-100, 200), padding=0)
            self.traces.append(plot.plot(pen=theme.pen(colour), connect="finite"))
            self.spectra.append(self.modulation.plot(pen=theme.pen(colour, 2), name=name, antialias=True))
            moved = partial(self.set, f"{name}_threshold")
            self.erd_lines.append(theme.Threshold(plot, moved, False, (-100, 100), "{value:.0f}%"))
            self.eye_lines.append(theme.Threshold(self.eye_plot, partial(self._move_eye, side), False, text=name))
        self.eye_plot.setXRange(-_SHOWN_SECONDS, 0, padding=0)
        self.summary = self.add(theme.label(look="muted", wrap=True), 2, 0, columns=2)

    def _move_eye(self, side: int, value: float) -> None:
        self.set("eye_fraction", round(value / self.models["eyes"]["extremes"][side], 2))

    def settings_changed(self) -> None:
        eyes, reference, thresholds = (self.models[name] for name in ("eyes", "reference", "thresholds"))
        self.chosen.setVisible(bool(reference))
        for side, name in enumerate(_SIDES):
            self.eye_lines[side].setVisible(bool(eyes))
            self.spectra[side].setVisible(bool(reference))
            self.erd_lines[side].setVisible(bool(thresholds))
            if eyes:
                self.eye_lines[side].show_value(self.values["eye_fraction"] * eyes["extremes"][side])
                reach = 1.4 * max(map(abs, eyes["extremes"]))
                self.eye_plot.setYRange(-reach, reach, padding=0)
            if reference:
                self.spectra[side].setData(reference["candidates"], reference["modulation"][:, side])
                self.chosen.setValue(reference["frequency"])
            if thresholds:
                given = self.values[f"{name}_threshold"]
                self.erd_lines[side].show_value(thresholds["active"][side] if given is None else given)

    def take(self, fresh: dict[str, Any], view: View) -> None:
        self._invalid = view["invalid"]
        if self._history and view["time"] < self._history[-1][0]:
            self._history.clear()
        if "eye" in fresh:
            self._history.append([view["time"], fresh["eye"][0], *fresh.get("erd", (np.nan, np.nan))])
            while self._history[0][0] < view["time"] - _SHOWN_SECONDS:
                self._history.popleft()

    def draw(self) -> None:
        if self._history:
            times, *columns = np.transpose(self._history)
            for trace, column in zip(self.traces, columns, strict=True):
                known = np.isfinite(column)
                trace.setData(times[known] - times[-1], column[known])
        if self._invalid:
            text = f"The hands are stopped: {self._invalid}."
        elif missing := [name for name, model in self.models.items() if not model]:
            text = f"Not calibrated yet: {', '.join(missing)}."
        else:
            text = f"ERD is measured at {self.models['thresholds']['frequency']:g} Hz. Drag a line to move a threshold."
        self.summary.setText(text)
        theme.set_look(self.summary, "alarm" if self._invalid else "muted")


# A score's words, its format, and the criterion that judges it.
_SCORES = {
    "time_to_initialize": ("Time to initialize (under 3 s)", "{:.2f} s", "fluent"),
    "balanced_accuracy": ("Balanced accuracy (over 80%)", "{:.0%}", "reliable"),
    "longest_time_to_stop": ("Longest time to stop (under 2 s)", "{:.2f} s", "safe"),
    "time_to_stop": ("Mean time to stop", "{:.2f} s", ""),
    "selection_accuracy": ("Left against right", "{:.0%}", ""),
    "left_accuracy": ("Left against rest", "{:.0%}", ""),
    "right_accuracy": ("Right against rest", "{:.0%}", ""),
    "eeg_only_accuracy": ("Accuracy from EEG alone", "{:.0%}", ""),
    "trials": ("Trials", "{}", ""),
}
_LEVELS = ("Not rated", "1 Strongly disagree", "2 Disagree", "3 Neutral", "4 Agree", "5 Strongly agree")


class HandsPanel(Panel):
    title = "Hands"

    def build(self) -> None:
        self.plot = self.add(theme.plot("", ("Hand", ""), ("Closed", "%")), 0, 0)
        self.plot.name_ticks("bottom", _SIDES)
        self.plot.setRange(xRange=(-0.6, 1.6), yRange=(0, 100), padding=0)
        self.bars = pg.BarGraphItem(x=[0, 1], height=[0, 0], width=0.6, pen=pg.mkPen(None))
        self.plot.addItem(self.bars)
        table = QtWidgets.QFormLayout(self.add(QtWidgets.QWidget(), 0, 1))
        self.scores = {name: theme.label("–", "heading") for name in _SCORES}
        for name, (words, _, _) in _SCORES.items():
            table.addRow(theme.label(words, "muted"), self.scores[name])
        form = QtWidgets.QGridLayout(self.add(QtWidgets.QWidget(), 1, 0, columns=2))
        self.ratings = [QtWidgets.QComboBox() for _ in self.values["questions"]]
        for row, (question, box) in enumerate(zip(self.values["questions"], self.ratings, strict=True)):
            box.addItems(_LEVELS)
            box.activated.connect(lambda _: self.set("ratings", [each.currentIndex() for each in self.ratings]))
            form.addWidget(theme.label(question, wrap=True), row, 0)
            form.addWidget(box, row, 1)
        form.setColumnStretch(0, 1)
        self.grid.setRowStretch(0, 1)
        self.grid.setColumnStretch(0, 1)

    def settings_changed(self) -> None:
        for box, rating in zip(self.ratings, [*self.values["ratings"], *[0] * len(self.ratings)], strict=False):
            box.setCurrentIndex(rating)

    def draw(self) -> None:
        selected = self.outputs.get("selected", -1)
        self.bars.setOpts(
            # An open hand keeps a sliver, which shows whether it is the active one.
            height=np.maximum(2, 100 * np.asarray(self.outputs.get("closure", (0, 0)))),
            brushes=[theme.YELLOW if side == selected else theme.GREY for side in range(2)],
        )
        title = f"Cue: {self.outputs.get('cue') or 'none'}"
        if self.plot.property("title") != title:
            self.plot.setProperty("title", title)
            self.plot.set_title(title)
        scores = self.outputs.get("scores", {})
        for name, (_, form, criterion) in _SCORES.items():
            verdict = {True: ", met", False: ", not met", None: ""}[scores.get(criterion)]
            self.scores[name].setText("–" if scores.get(name) is None else form.format(scores[name]) + verdict)
