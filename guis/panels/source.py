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
from .traces import Traces

_SECONDS = 3.0
_HIGHEST_HZ = 250.0
_SURVEY_SECONDS = 0.5
_SPECTROGRAM_SECONDS, _COLUMN_SECONDS, _COLUMNS = 0.25, 0.1, 100
_MOST_BINS = 64
_LARGEST = 1e15


def _decibels(density: Array) -> Array:
    return np.asarray(10 * np.log10(np.where(density > 0, density, np.nan)))


class SourcePanel(Panel):
    title = "Signal"

    def build(self) -> None:
        signal = self.output_signal
        assert signal
        self._signal, self._step, self._wanted = signal, 0, set[int]()
        self._units = signal.channel_units or (signal.unit,) * len(signal.channels)
        self._surveyed_at = self._column_at = -math.inf
        self._time, self._levels = 0.0, (0.0, 0.0)
        self._columns: Array = np.empty((0, _COLUMNS))
        self._density: Array = np.empty(0)
        self._new_columns = False
        power = ("", f"dB {signal.unit}²/Hz")
        self.traces = self.add(Traces(signal.channels, self._units), 0, 0, rows=2)
        self.spectrogram = self.add(theme.Heatmap("", ("Time", "s"), ("Frequency", "Hz"), power), 0, 1)
        self.map = self.add(channel_map("Spectra", signal.replace(frequencies=(0, 1)), power), 1, 1)
        self.summary = theme.label("Waiting for samples", "muted")
        self.summary.setMinimumWidth(1)
        zoom = [
            theme.button("−", lambda: self._zoom(0.5), "Smaller traces", "small"),
            theme.button("+", lambda: self._zoom(2.0), "Larger traces", "small"),
        ]
        self.grid.addLayout(theme.row(*zoom, self.summary, None), 2, 0, 1, 2)
        for place in (0, 1):
            self.grid.setColumnStretch(place, 1)
            self.grid.setRowStretch(place, 1)
        self.traces.toggled.connect(self._toggle)
        self.traces.selected.connect(self._select)
        self._select(0)

    def _zoom(self, factor: float) -> None:
        self.traces.zoom = min(1024.0, max(1 / 1024, self.traces.zoom * factor))
        self.traces.update()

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
        if "raw" not in view or view["raw"].shape[1:] != (len(self._signal.channels),):
            return
        if view["raw_step"] != self._step or not self.traces.samples:
            self._step = view["raw_step"]
            self.traces.samples = RecentSamples(len(self._signal.channels), self._signal.rate / self._step, _SECONDS)
        rows = np.nan_to_num(view["raw"] * np.array(self._signal.scale), posinf=0, neginf=0).clip(-_LARGEST, _LARGEST)
        self.traces.samples.add(rows, view["raw_sample"] // self._step)
        self._time = view["time"]
        if not 0 <= self._time - self._column_at < _COLUMN_SECONDS:
            self._add_column(self.traces.samples)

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
        samples = self.traces.samples
        if samples and samples.count >= 8 and not 0 <= self._time - self._surveyed_at < _SURVEY_SECONDS:
            self._surveyed_at = self._time
            self._survey(samples)
        if self._new_columns:
            self._new_columns = False
            self.spectrogram.show_values(self._columns, self._levels, (-_COLUMNS * _COLUMN_SECONDS, 0), self._band)
        self.traces.update()

    def _survey(self, samples: RecentSamples) -> None:
        count = min(samples.length, max(8, round(samples.rate)))
        rows = samples.newest(count)
        self.traces.fit(rows.std(axis=0))
        density = power_density(rows, samples.rate)
        self._density = density if self._density.shape != density.shape else 0.6 * self._density + 0.4 * density
        decibels, band = self._shown_bins(self._density, len(rows), samples.rate)
        if np.isfinite(decibels).any():
            low, high = (float(each) for each in np.nanpercentile(decibels, [1, 99.5]))
            if max(abs(low - self._levels[0]), abs(high - self._levels[1])) > 6:
                self._levels = (low, high)
        self.map.show_values(decibels.T, self._levels, x=band)
        self._summarise()

    def _summarise(self) -> None:
        names, marked = self._signal.channels, dict[str, list[str]]()
        for channel, fault in enumerate(self.traces.faults):
            if mark := "excluded" if channel in self.traces.excluded else fault:
                marked.setdefault(mark, []).append(names[channel])
        notes = [f"{mark.capitalize()}: {listing(each, 4)}." for mark, each in sorted(marked.items(), reverse=True)]
        notes.append(f"{len(names)} channels at {self._signal.rate:g} Hz.")
        if self._step > 1:
            notes.append(f"One sample in {self._step} is shown, so spectra are aliased.")
        self.summary.setText(" ".join(notes))
        theme.set_help(self.summary, self.summary.text())
        theme.set_look(self.summary, "error" if marked.keys() - {"excluded"} else "muted")
