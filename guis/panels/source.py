"""A source's raw signal: traces, one channel's spectrogram, every channel's spectrum, and which channels are bad."""

import math
from typing import Any

import numpy as np

from craniux import Array
from craniux.errors import listing
from craniux.messages.views import View

from .. import theme
from ..panel import Panel
from .outputs import channel_map
from .samples import RecentSamples, power_density
from .trace_view import TraceView

_HIGHEST_HZ = 250.0
_SURVEY_SECONDS = 0.5
_SPECTROGRAM_SECONDS, _COLUMN_SECONDS, _COLUMNS = 0.25, 0.1, 100
_MOST_BINS = 64


def _decibels(density: Array) -> Array:
    return np.asarray(10 * np.log10(np.where(density > 0, density, np.nan)))


class SourcePanel(Panel):
    title = "Signal"

    def build(self) -> None:
        signal = self.output_signal
        assert signal
        self._signal, self._wanted = signal, set[int]()
        self._surveyed_at = self._column_at = -math.inf
        self._time, self._levels, self._is_preview = 0.0, (0.0, 0.0), False
        self._columns: Array = np.empty((0, _COLUMNS))
        self._density: Array = np.empty(0)
        self._new_columns = False
        power = ("", f"dB {signal.unit}²/Hz")
        self.view = self.add(TraceView(signal, filtered=True), 1, 0, rows=2)
        # They need the whole width, also beside the spectra.
        self.view.layout().removeItem(self.view.controls)
        self.grid.addLayout(self.view.controls, 0, 0, 1, 2)
        self.traces = self.view.traces
        self.spectrogram = self.add(theme.Heatmap("", ("Time", "s"), ("Frequency", "Hz"), power), 1, 1)
        self.map = self.add(channel_map("Spectra", signal.replace(frequencies=(0, 1)), power), 2, 1)
        self.summary = theme.label("Waiting for samples", "muted")
        self.summary.setMinimumWidth(1)
        self.spectra_button = theme.button(
            "Spectra", self._arrange, "Of the signal without the view's filters.", "small"
        )
        self.spectra_button.setCheckable(True)
        self.grid.addLayout(theme.row(self.summary, None, self.spectra_button), 3, 0, 1, 2)
        for place in (1, 2):
            self.grid.setRowStretch(place, 1)
        self.traces.toggled.connect(self._toggle)
        self.traces.selected.connect(self._select)
        self._select(0)
        self._arrange()

    def _arrange(self) -> None:
        shown = self.spectra_button.isChecked()
        for plot in (self.spectrogram, self.map):
            plot.setVisible(shown)
        self.grid.setColumnStretch(0, 3)
        self.grid.setColumnStretch(1, 2 * shown)

    def _select(self, channel: int) -> None:
        self.traces.chosen = channel
        self.spectrogram.set_title(f"Spectrogram of {self._signal.channels[channel]}")
        self._columns[:] = np.nan
        self.traces.update()

    def _toggle(self, channel: int) -> None:
        # A second click may come before the first is acknowledged.
        self._wanted = self._wanted ^ {channel}
        self.set("exclude", [self._signal.channels[each] for each in sorted(self._wanted)])

    def settings_changed(self) -> None:
        self._wanted = self.traces.excluded = set(self._signal.pick(self.values["exclude"]))
        self._summarise()

    def take(self, fresh: dict[str, Any], view: View) -> None:
        faults = [view["verdicts"].get(name, "") for name in self._signal.channels]
        if faults != self.traces.faults:
            self.traces.faults = faults
            self._summarise()
        if "electrodes" in view:
            self.view.suggest(view["electrodes"]["kind"])
        if "raw" not in view:
            return
        if view.get("preview", False) != self._is_preview:
            self._is_preview = not self._is_preview
            self.view.clear()
        step = self.view.step
        self.view.add(view["raw"], view["raw_sample"], view["raw_step"], view.get("markers", ()))
        self._time = view["time"]
        if self.view.step != step:
            self._summarise()
        if self.view.samples and not 0 <= self._time - self._column_at < _COLUMN_SECONDS:
            self._add_column(self.view.samples.raw)

    def _shown_bins(self, density: Array, count: int, rate: float) -> tuple[Array, tuple[float, float]]:
        """Decibels in few enough bins to draw, without that of 0 Hz, and their outer edges in Hz."""
        width = rate / count
        bins = max(1, min(len(density) - 1, math.floor(_HIGHEST_HZ / width)))
        group = -(-bins // _MOST_BINS)
        bins -= bins % group
        merged = density[1 : bins + 1].reshape(bins // group, group, -1).mean(axis=1)
        return _decibels(merged), (width / 2, (bins + 0.5) * width)

    def _add_column(self, samples: RecentSamples) -> None:
        count = min(samples.length, max(8, round(_SPECTROGRAM_SECONDS * samples.rate)))
        if samples.count < count:
            return
        density = power_density(samples.newest(count)[:, [self.traces.chosen]], samples.rate)
        column, self._band = self._shown_bins(density, count, samples.rate)
        steps = (self._time - self._column_at) / _COLUMN_SECONDS
        if len(self._columns) != len(column) or not 0 < steps < _COLUMNS:
            self._columns, self._column_at, steps = np.full((len(column), _COLUMNS), np.nan), self._time, 1
        else:
            self._column_at += int(steps) * _COLUMN_SECONDS
        self._columns = np.hstack([self._columns[:, int(steps) :], np.repeat(column, int(steps), axis=1)])
        self._new_columns = True

    def draw(self) -> None:
        self.view.draw()
        if not (self.view.samples and self.spectra_button.isChecked()):
            return
        if self.view.samples.raw.count >= 8 and not 0 <= self._time - self._surveyed_at < _SURVEY_SECONDS:
            self._surveyed_at = self._time
            self._survey(self.view.samples.raw)
        if self._new_columns:
            self._new_columns = False
            self.spectrogram.show_values(self._columns, self._levels, (-_COLUMNS * _COLUMN_SECONDS, 0), self._band)

    def _survey(self, samples: RecentSamples) -> None:
        count = min(samples.length, max(8, round(samples.rate)))
        rows = samples.newest(count)
        density = power_density(rows, samples.rate)
        self._density = density if self._density.shape != density.shape else 0.6 * self._density + 0.4 * density
        decibels, band = self._shown_bins(self._density, len(rows), samples.rate)
        if np.isfinite(decibels).any():
            low, high = (float(each) for each in np.nanpercentile(decibels, [1, 99.5]))
            if max(abs(low - self._levels[0]), abs(high - self._levels[1])) > 6:
                self._levels = (low, high)
        self.map.show_values(decibels.T, self._levels, x=band)

    def _summarise(self) -> None:
        names, marked = self._signal.channels, dict[str, list[str]]()
        for channel, fault in enumerate(self.traces.faults):
            if mark := "excluded" if channel in self.traces.excluded else fault:
                marked.setdefault(mark, []).append(names[channel])
        notes = [f"{mark.capitalize()}: {listing(each, 4)}." for mark, each in sorted(marked.items(), reverse=True)]
        notes.append(f"{len(names)} channels at {self._signal.rate:g} Hz.")
        if self.view.step > 1:
            notes.append(f"One sample in {self.view.step} is shown, so traces and spectra are aliased.")
        self.view.set_usable(np.array([not fault for fault in self.traces.faults]))
        self.summary.setText(" ".join(notes))
        theme.set_help(self.summary, self.summary.text())
        theme.set_look(self.summary, "error" if marked.keys() - {"excluded"} else "muted")
