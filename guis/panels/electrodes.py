"""For fitting electrodes: each one's verdict, level, mains and impedance, in a list and on a head."""

import math
import time
from typing import Any

import numpy as np
from pyqtgraph.Qt import QtCore

from craniux.electrodes.telling import describe
from craniux.engine import verdicts
from craniux.messages.views import Electrodes, View
from craniux.numerics import montage

from .. import theme, widgets
from ..head_map import Disc, HeadMap
from ..naming import NamingDialog, is_among, needed_sites
from ..panel import Panel

_OLD_SECONDS = 1.5
_NEUTRAL = (verdicts.UNKNOWN, verdicts.NOT_JUDGED, verdicts.EXCLUDED)
_COLUMNS = {"Channel": 64, "Verdict": 78, "RMS": 66, "Mains": 66, "Impedance": 70}


def _colour(verdict: str) -> str:
    return theme.FINE if verdict == verdicts.GOOD else theme.GREY if verdict in _NEUTRAL else theme.ORANGE


class ElectrodesPanel(Panel):
    title = "Electrodes"

    def build(self) -> None:
        assert self.output_signal
        self._names = self.output_signal.channels
        self._points = montage.places(self._names, self.values.get("channel_positions", {})).tolist()
        self._found: Electrodes | None = None
        self._found_at, self._changed = 0.0, True
        self._patience = max(_OLD_SECONDS, 3 * self.output_signal.block_seconds)
        self._needed: list[str] = []
        self.naming: NamingDialog | None = None
        self.table, self.map = widgets.table(list(_COLUMNS), len(self._names)), HeadMap()
        for column, width in enumerate(_COLUMNS.values()):
            self.table.setColumnWidth(column, width)
        self.table.setMinimumWidth(200)
        theme.set_help(self.table, "The RMS is of the last second, above 6 Hz and without the mains.")
        self.table.currentCellChanged.connect(lambda *_: self._show())
        self.map.chosen.connect(lambda name: self.table.setCurrentCell(self._names.index(name), 0))
        self.summary = theme.label(wrap=True)
        self.summary.setMinimumWidth(1)
        self.name_button = theme.button("Name the channels…", self._name, "While the session is not recording.")
        self.exclude_button = theme.button("Exclude", self._toggle, "Leave the chosen channel out, or take it back.")
        buttons = [self.name_button, self.exclude_button]
        if "measure_impedance" in self.part["actions"]:
            help = self.part["actions"]["measure_impedance"]
            buttons.append(theme.button("Measure impedance", lambda: self.do("measure_impedance"), help))
        self.grid.addLayout(theme.row(*buttons, None), 0, 0, 1, 2)
        self.add(self.map, 1, 0)
        self.add(self.table, 1, 1)
        self.add(self.summary, 2, 0, 1, 2)
        self.map.setVisible(bool(np.isfinite(self._points).any()))
        self.grid.setRowStretch(1, 1)
        self.grid.setColumnStretch(0, 6 * bool(np.isfinite(self._points).any()))
        self.grid.setColumnStretch(1, 5)
        # No view comes while the source is silent, and its verdicts must not stay green.
        self._timer = QtCore.QTimer(self)
        self._timer.timeout.connect(self._expire)
        self._timer.start(500)

    def serve(self, *roles: list[Any]) -> None:
        """Take note of the channels that these roles' parts ask for by name."""
        values = {
            f"{part['key']}.{name}": value
            for parts in roles
            for part in parts
            for name, value in part["values"].items()
        }
        self._needed = [name for name in needed_sites(values) if is_among(name, self._names)]

    def _name(self) -> None:
        own = self.part.get("source_channels", self._names)
        self.naming = NamingDialog(self, own, self.values, self.set_together, self._needed)
        self.naming.open()

    def _toggle(self) -> None:
        assert self.output_signal
        if (row := self.table.currentRow()) >= 0:
            excluded = {*self.output_signal.pick(self.values["exclude"])} ^ {row}
            self.set("exclude", [self._names[each] for each in sorted(excluded)])

    def _expire(self) -> None:
        if self._found and time.monotonic() - self._found_at > self._patience:
            self._found, self._changed, self.needs_drawing = None, True, True

    def take(self, fresh: dict[str, Any], view: View) -> None:
        if (found := view.get("electrodes")) and len(found["verdicts"]) == len(self._names):
            self._found, self._found_at, self._changed = found, time.monotonic(), True

    def draw(self) -> None:
        if self._changed:
            self._changed = False
            self._show()

    def _show(self) -> None:
        found, chosen = self._found, self.table.currentRow()
        judged = found["verdicts"] if found else [verdicts.UNKNOWN] * len(self._names)
        self.table.setColumnHidden(4, not (found and np.isfinite(found["kilohms"]).any()))
        unit = "" if found and found["kind"] == "other" else "µV"
        for row, (name, verdict) in enumerate(zip(self._names, judged, strict=True)):
            widgets.set_cell(self.table, row, 0, name)
            widgets.set_cell(self.table, row, 1, verdict, _colour(verdict))
            figures = (found["rms"][row], found["mains"][row], found["kilohms"][row]) if found else (math.nan,) * 3
            for column, (value, its_unit) in enumerate(zip(figures, (unit, unit, "kΩ"), strict=True), 2):
                widgets.set_cell(
                    self.table, row, column, theme.amount(round(value, 1), its_unit) if math.isfinite(value) else ""
                )
        self.map.show_discs(
            [
                Disc(name, tuple(at), _colour(verdict), square=_colour(verdict) == theme.ORANGE, ringed=row == chosen)
                for row, (name, at, verdict) in enumerate(zip(self._names, self._points, judged, strict=True))
                if math.isfinite(at[0])
            ]
        )
        self.exclude_button.setEnabled(chosen >= 0)
        self.exclude_button.setText("Include" if chosen >= 0 and judged[chosen] == verdicts.EXCLUDED else "Exclude")
        self._summarise(judged)

    def _summarise(self, judged: list[str]) -> None:
        faults = {name: each for name, each in zip(self._names, judged, strict=True) if _colour(each) == theme.ORANGE}
        good = judged.count(verdicts.GOOD)
        lines = [f"{good} of {len(judged)} channels are good." if self._found else "No signal comes."]
        if unplaced := sum(not math.isfinite(at[0]) for at in self._points):
            lines[0] += f" {unplaced} have no place on the head map until you name them."
        self.summary.setText("\n".join([*lines, *describe(faults, "")[:5]]))
        theme.set_look(self.summary, "error" if faults or not self._found else "muted")
