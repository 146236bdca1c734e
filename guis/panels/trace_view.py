"""Traces with the controls that an EEG technician expects: filters, reference, time base and scale."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pyqtgraph.Qt import QtWidgets

from craniux import Array, Signal
from craniux.signals import VOLTS

from .. import theme
from ..forms import Choice
from .traces import Traces
from .view_filter import AVERAGE, LONGEST_SECONDS, FilteredSamples, ViewSettings

_LARGEST = 1e15
_FIT_SECONDS = 0.5
_SLOWEST_FILTERED_HZ = 100.0
_MICROVOLTS = (10, 20, 50, 100, 200, 500, 1000, 5000, 50_000)
_MAINS = (50.0, 60.0)
# By the kind of electrode. Any other voltage is shown as ECoG is.
_USUAL = {
    "eeg": ViewSettings(1.0, 40.0, _MAINS),
    "ecog": ViewSettings(1.0, 0.0, _MAINS),
    "broadband": ViewSettings(250.0, seconds=1.0),
}


class TraceView(QtWidgets.QWidget):
    """A source's traces are `filtered` and can be ticked. A stage's are shown as they are."""

    def __init__(self, signal: Signal, filtered: bool) -> None:
        super().__init__()
        self._signal, self._units = signal, signal.channel_units or (signal.unit,) * len(signal.channels)
        self.traces = Traces(signal.channels, self._units, tickable=filtered)
        self.samples: FilteredSamples | None = None
        self.step, self._fitted_at = 1, 0
        self._usable = np.ones(len(self._units), bool)
        self._is_voltage = np.array([unit in VOLTS for unit in self._units])
        self._filtered = filtered and bool(self._is_voltage.any()) and signal.rate >= _SLOWEST_FILTERED_HZ
        self.settings, self._suggested = ViewSettings(seconds=5.0 if signal.rate >= 20 else 10.0), False
        self.choices: dict[str, Choice] = {}
        if self._filtered:
            self._add_filter_choices()
        self._add_choice(
            "seconds", "Time base", [(f"{each:g} s", each) for each in (0.2, 1.0, 2.0, 5.0, 10.0, LONGEST_SECONDS)]
        )
        scales = [(theme.amount(each, "µV"), float(each)) for each in _MICROVOLTS] * bool(self._is_voltage.any())
        zooms = [(f"Auto × {each:g}", -each) for each in (0.25, 0.5, 2.0, 4.0)]
        self._add_choice("scale", "Scale of a row", [("Auto scale", -1.0), *(scales or zooms)])
        self._add_choice(
            "rows", "Channels shown", [("Auto rows", 0), *((f"{each} rows", each) for each in (4, 8, 16, 32, 64))]
        )
        self.controls = theme.row(*self.choices.values())
        self.controls.setSpacing(4)
        self.controls.addStretch(0)
        theme.column(self, self.controls, self.traces).setStretch(1, 1)
        self._show_settings()

    def _add_filter_choices(self) -> None:
        highest = self._signal.rate * 0.49
        for name, words, edges in (
            ("high_pass", "High-pass", (0.1, 0.5, 1.0, 5.0, 10.0, 250.0)),
            ("low_pass", "Low-pass", (15.0, 30.0, 40.0, 70.0, 100.0, 300.0)),
        ):
            items = [(f"{words[0]}P {hz:g} Hz", hz) for hz in edges if hz < highest]
            self._add_choice(name, words, [(f"{words[0]}P off", 0.0), *items])
        notches = [("No notch", []), ("Notch 50 Hz", [50.0]), ("Notch 60 Hz", [60.0]), ("Notch 50, 60", [*_MAINS])]
        self._add_choice("notches", "Notch", notches)
        channels = [
            (f"Ref. {name}", place) for place, name in enumerate(self._signal.channels) if self._is_voltage[place]
        ]
        self._add_choice("reference", "Reference", [("Own ref.", None), ("Average ref.", AVERAGE), *channels[:512]])

    def _add_choice(self, name: str, words: str, items: Sequence[tuple[str, Any]]) -> None:
        choice = self.choices[name] = Choice()
        choice.setAccessibleName(words)
        theme.set_help(choice, f"{words}, for this view alone.")
        for text, value in items:
            choice.addItem(text, value)
        widest = max(choice.fontMetrics().horizontalAdvance(text) for text, _ in items[:8]) + 32
        choice.setMinimumWidth(40)
        choice.setMaximumWidth(widest)
        choice.setMinimumContentsLength(20)
        choice.view().setMinimumWidth(widest)
        choice.activated.connect(lambda: self._choose(name, choice.currentData()))

    def _choose(self, name: str, value: Any) -> None:
        if name == "scale":
            self.traces.microvolts, self.traces.zoom = (value, 1.0) if value > 0 else (0.0, -value)
        elif name == "rows":
            self.traces.set_rows(value)
        else:
            self._suggested = True
            value = tuple(value) if name == "notches" else value
            self._apply(replace(self.settings, **{name: value}))
        self.traces.update()

    def suggest(self, kind: str) -> None:
        """Filter as is usual for this kind of electrode, unless the user has chosen."""
        if kind and self._filtered and not self._suggested:
            self._suggested = True
            self._apply(_USUAL.get(kind, _USUAL["ecog"]) if kind != "counts" else self.settings)
            self._show_settings()

    def _apply(self, settings: ViewSettings) -> None:
        self.settings, self._fitted_at = settings, -(10**12)
        if self.samples:
            self.samples.configure(settings)

    def _show_settings(self) -> None:
        for name in self.choices.keys() & vars(self.settings):
            value = getattr(self.settings, name)
            self.choices[name].select(list(value) if name == "notches" else value)

    def set_usable(self, usable: Array) -> None:
        """The channels that count in the average reference and in the scale."""
        self._usable = usable
        if self.samples:
            self.samples.usable = usable

    def clear(self) -> None:
        self.samples, self.traces.samples, self.traces.markers = None, None, []

    def add(self, raw: Array, first: int, step: int, markers: Sequence[tuple[int, str]] = ()) -> None:
        """Every `step`-th sample from `first` on."""
        if raw.shape[1:] != (len(self._units),):
            return
        if step != self.step or not self.samples:
            self.step, self.samples = step, FilteredSamples(len(self._units), self._signal.rate / step, self.settings)
            self.samples.comparable, self.samples.usable = self._is_voltage, self._usable
        rows = np.nan_to_num(raw * np.array(self._signal.scale), posinf=0, neginf=0).clip(-_LARGEST, _LARGEST)
        self.samples.add(rows, -(-first // step))
        oldest = self.samples.raw.end - self.samples.raw.count
        fresh = [(sample // step, label) for sample, label in markers]
        self.traces.markers = [each for each in (*self.traces.markers[-1000:], *fresh) if each[0] >= oldest]

    def draw(self) -> None:
        if self.samples:
            shown = self.traces.samples = self.samples.shown
            if shown.count >= 2 and not 0 <= shown.end - self._fitted_at < _FIT_SECONDS * shown.rate:
                self._fitted_at = shown.end
                rows = shown.newest(max(32, round(shown.rate)))
                self.traces.fit(rows.std(axis=0) * (self._usable if self._usable.any() else 1))
        self.traces.update()
