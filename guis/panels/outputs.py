"""The plots that any engine gets from its declarations: traces, bars, images and text."""

import math
from collections import deque
from typing import Any

import numpy as np
import pyqtgraph as pg
from pyqtgraph.Qt import QtWidgets

from craniux import Array, Signal
from craniux.engine import registry
from craniux.messages.views import View

from .. import theme
from ..forms import as_text
from ..panel import Panel

PLAIN_PLOTS = ("traces", "bars", "image", "text")

_SECONDS = 10.0
_MOST_POINTS = 2000
_MOST_TRACES = len(theme.SERIES)
_MOST_BARS = 128


def _numbers(value: Any) -> Array | None:
    """With NaN for what is not finite; None for what is no array of numbers."""
    try:
        array = np.asarray(value)
    except ValueError:
        return None
    return np.where(np.isfinite(array), array, np.nan).astype(float) if array.dtype.kind in "biuf" else None


def band_edges(centres: tuple[float, ...]) -> tuple[float, float] | None:
    """The outer edges of evenly spaced frequencies; None if they are not."""
    steps = np.diff(centres)
    if len(steps) and np.allclose(steps, steps[0], rtol=1e-3) and steps[0] > 0:
        return centres[0] - steps[0] / 2, centres[-1] + steps[0] / 2
    return None


def channel_map(title: str, signal: Signal, value: theme.Axis, diverging: bool = False) -> theme.Heatmap:
    """Channels down and any frequencies across. Give `show_values` the `band_edges` as `x`."""
    made = theme.Heatmap(title, ("Frequency", "Hz"), ("Channel", ""), value, diverging)
    made.name_ticks("left", signal.channels, 6)
    made.invertY()
    made.showAxis("bottom", bool(signal.frequencies))
    if not band_edges(signal.frequencies):
        made.name_ticks("bottom", [f"{hz:g}" for hz in signal.frequencies], 6)
    return made


class SteadyRange:
    """A range that holds the values, and moves only when they leave it or have long been small in it."""

    def __init__(self) -> None:
        self.range = (0.0, 0.0)
        self._small_for = 0

    def fit(self, values: Array) -> tuple[float, float]:
        finite = values[np.isfinite(values)]
        if finite.size:
            low, high = float(finite.min()), float(finite.max())
            span = self.range[1] - self.range[0]
            self._small_for = self._small_for + 1 if 0 < high - low < 0.3 * span else 0
            if low < self.range[0] or high > self.range[1] or not span or self._small_for > 60:
                margin = 0.15 * (high - low) or 0.5 * abs(high) or 1.0
                self.range, self._small_for = (low - margin, high + margin), 0
        return self.range


class OutputView(QtWidgets.QWidget):
    """One output. Its plot is made from the first value, and anew if the shape changes."""

    def __init__(self, name: str, declared: dict[str, Any], names: tuple[str, ...] = ()) -> None:
        super().__init__()
        self._title, self._declared, self._names = theme.words(name), declared, names
        self._kind, self._width = "", 0
        self._value: Any = None
        self._numbers: Array | None = None
        self._history: deque[tuple[float, Array]] = deque(maxlen=_MOST_POINTS)
        self.view: Any = theme.card(theme.label(self._title), theme.label("No value yet", "muted"), None)
        self._layout = theme.column(self, self.view)
        theme.set_help(self, declared["help"])

    def take(self, value: Any, time: float, fresh: bool) -> None:
        """An output that a block does not set is drawn as holding its last value."""
        if fresh:
            self._value, self._numbers = value, _numbers(value)
        numbers, rate = self._numbers, self._declared["rate"]
        if numbers is None or not numbers.size or self._declared["plot"] in PLAIN_PLOTS[1:] or (rate and not fresh):
            return
        rows = np.atleast_1d(numbers).reshape(len(np.atleast_1d(numbers)) if rate else 1, -1)[:, :_MOST_TRACES]
        if self._history and (len(self._history[-1][1]) != rows.shape[1] or time < self._history[-1][0]):
            self._history.clear()
        if self._history and time == self._history[-1][0]:
            return
        for back in reversed(range(0, len(rows), max(1, round(rate * _SECONDS / _MOST_POINTS)))):
            self._history.append((time - back / (rate or 1), rows[-1 - back]))
        while self._history[0][0] < time - _SECONDS:
            self._history.popleft()

    def draw(self) -> None:
        numbers, kind = self._numbers, self._declared["plot"]
        if self._value is None or (numbers is not None and not numbers.size):
            return
        if numbers is None or kind == "text":
            self._prepare("text", 0)
            shown = (
                self._value if numbers is None else np.array2string(np.asarray(self._value), precision=3, threshold=60)
            )
            self.text.setText(f"{as_text(shown):.2000} {self._declared['unit']}".rstrip())
        elif kind == "image":
            self._prepare(kind, 0)
            image = np.atleast_2d(numbers)
            self.view.show_values(image.reshape(len(image), -1), self._range.fit(image))
        elif kind == "bars":
            self._prepare(kind, numbers.size)
            heights = np.nan_to_num(numbers.ravel())
            if len(heights) > _MOST_BARS:
                self._bars.setData(heights)
            else:
                self._bars.setOpts(height=heights)
            self.view.setYRange(*self._range.fit(np.append(heights, 0)), padding=0)
        elif self._history:
            self._prepare("traces", numbers[-1].size if self._declared["rate"] and numbers.ndim else numbers.size)
            times, rows = (np.array(each) for each in zip(*self._history, strict=True))
            for curve, values in zip(self.curves, rows.T, strict=False):
                curve.setData(times - times[-1], values, connect="finite")
            self.view.setYRange(*self._range.fit(rows), padding=0)

    def _prepare(self, kind: str, width: int) -> None:
        if (kind, width) != (self._kind, self._width):
            self._kind, self._width, self._range = kind, width, SteadyRange()
            theme.discard(self.view)
            self.view = getattr(self, f"_make_{kind}")()
            self._layout.addWidget(self.view)

    def _axis(self, place: int) -> theme.Axis:
        axes = self._declared["axes"]
        return theme.words(axes[place]) if place < len(axes) else "Index", ""

    def _value_axis(self) -> theme.Axis:
        return "", self._declared["unit"] or "no unit"

    def _item_names(self) -> list[str]:
        if len(self._names) == self._width:
            return list(self._names)
        spatial = self._declared["axes"] == ["dimension"] and self._width <= 3
        return list("xyz"[: self._width]) if spatial else [str(each) for each in range(self._width)]

    def _make_text(self) -> Any:
        self.text = theme.label(look="title", wrap=True)
        self.text.setMinimumWidth(1)
        return theme.card(theme.label(self._title), self.text, None)

    def _make_image(self) -> Any:
        made = theme.Heatmap(self._title, self._axis(1), self._axis(0), self._value_axis())
        made.invertY()
        return made

    def _make_bars(self) -> Any:
        made = theme.plot(self._title, self._axis(0), self._value_axis())
        if self._width > _MOST_BARS:
            self._bars = pg.PlotCurveItem(pen=theme.pen(theme.BLUE))
        else:
            self._bars = pg.BarGraphItem(
                x=np.arange(self._width), height=0, width=0.8, brush=theme.BLUE, pen=pg.mkPen(None)
            )
        made.addItem(self._bars)
        made.name_ticks("bottom", self._item_names(), 8)
        made.setXRange(-0.5, self._width - 0.5)
        return made

    def _make_traces(self) -> Any:
        part = f" (first {_MOST_TRACES} of {self._width})" if self._width > _MOST_TRACES else ""
        made = theme.plot(self._title + part, ("Time", "s"), self._value_axis())
        if self._width > 1:
            made.legend().setColumnCount(4)
        self.curves = [
            pg.PlotCurveItem(pen=theme.pen(colour), name=theme.axis_text((name, "")))
            for name, colour in zip(self._item_names(), theme.SERIES, strict=False)
        ]
        for curve in self.curves:
            made.addItem(curve)
        made.setXRange(-_SECONDS, 0, padding=0.02)
        return made


class OutputsPanel(Panel):
    """Every output that has no special panel."""

    title = "Outputs"

    @staticmethod
    def plotted(part: dict[str, Any]) -> dict[str, Any]:
        special = registry.installed("panel").keys() - set(PLAIN_PLOTS)
        return {name: each for name, each in part["outputs"].items() if each["plot"] and each["plot"] not in special}

    def build(self) -> None:
        control = self.output_signal.channels if self.output_signal else ()
        self.views = {
            name: OutputView(name, declared, control if name == "control" else tuple(declared.get("channel_names", ())))
            for name, declared in self.plotted(self.part).items()
        }
        self._page, self._columns = QtWidgets.QWidget(), 0
        self._cells = QtWidgets.QGridLayout(self._page)
        self._cells.setContentsMargins(0, 0, 0, 0)
        self.add(theme.scrolling(self._page))

    def resizeEvent(self, event: Any) -> None:
        columns = max(1, min(self.width() // 300, math.ceil(len(self.views) / 3)))
        if columns != self._columns:
            self._columns = columns
            for place, (name, view) in enumerate(self.views.items()):
                view.setMinimumHeight(60 if self.part["outputs"][name]["plot"] == "text" else 135)
                self._cells.removeWidget(view)
                self._cells.addWidget(view, *divmod(place, columns))

    def take(self, fresh: dict[str, Any], view: View) -> None:
        for name in self.views.keys() & self.outputs.keys():
            self.views[name].take(self.outputs[name], view["time"], name in fresh)

    def draw(self) -> None:
        seen = self.rect().translated(-self._page.pos())
        for view in self.views.values():
            if view.geometry().intersects(seen):
                view.draw()
