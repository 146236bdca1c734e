"""Names a source's channels: by typing, from a file, or on a head map."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pyqtgraph.Qt import QtWidgets

from craniux import CraniuxError
from craniux.engine.naming import new_names
from craniux.errors import listing
from craniux.numerics import montage
from craniux.readers.channel_files import read_channel_file
from craniux.signals import channel_key, find_channels

from . import theme, widgets
from .forms import Problem
from .head_map import Disc, HeadMap

_FILES = "Channel files (*.txt *.csv *.tsv *.loc *.locs *.sfp *.elc *.elp *.bvef);;All files (*)"
_LISTS = ("exclude", "trusted_channels")
_HOW = (
    "Choose a channel, then type its name or click its site. Several names with commas fill the rows below. "
    "A click between the sites places a channel there."
)


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, list):
        for item in value:
            yield from _texts(item)


def needed_sites(values: dict[str, Any]) -> list[str]:
    """The 10-10 sites that the stages and the decoder name. `values` are parameters by their full keys."""
    keys = [
        key for key in values if (key.count(".") > 1 or key.startswith("processing.")) and not key.endswith(".drop")
    ]
    return [name for name in dict.fromkeys(_texts([values[key] for key in keys])) if montage.is_site(name)]


def is_among(name: str, names: Sequence[str]) -> bool:
    try:
        return bool(find_channels([name], names))
    except CraniuxError:
        return False


class NamingDialog(QtWidgets.QDialog):
    """`own` are the source's names, and `values` its parameters. `named` is given the parameters that change."""

    def __init__(
        self,
        parent: Any,
        own: Sequence[str],
        values: Mapping[str, Any],
        named: Callable[[dict[str, Any]], None],
        needed: Sequence[str] = (),
    ) -> None:
        super().__init__(parent)
        self.setWindowTitle("Name the channels")
        self._own, self._values, self._named, self._needed = list(own), values, named, list(needed)
        self.problem, self.missing = Problem(), theme.label(wrap=True)
        try:
            self._before = new_names(own, values.get("rename_channels", []))
        except CraniuxError as error:
            self._before = list(own)
            self.problem.say(f"The names so far do not fit this source, and are dropped. {error}")
        self.names = list(self._before)
        given = {channel_key(name): at for name, at in values.get("channel_positions", {}).items()}
        # By the channel's place, so that a position stays with its channel when that is renamed.
        self._places = {place: given[key] for place, key in enumerate(map(channel_key, self.names)) if key in given}
        self.table, self.map = widgets.table(["In the source", "Name"], len(own)), HeadMap()
        self.table.setAccessibleName("Channels")
        triggers = self.table.EditTrigger
        self.table.setEditTriggers(triggers.AnyKeyPressed | triggers.DoubleClicked | triggers.SelectedClicked)
        self.table.setFixedWidth(250)
        self.table.setColumnWidth(0, 110)
        for row, name in enumerate(own):
            cell = widgets.set_cell(self.table, row, 0, name, theme.MUTED)
            cell.setFlags(cell.flags() & ~theme.Qt.ItemFlag.ItemIsEditable)
        self.file_button = theme.button("From a file…", self._browse, "A list of names, a table, or a cap's own file.")
        self.reset_button = theme.button("Reset", lambda: self._take(list(own), {}), "Go back to the source's names.")
        self.accept_button = theme.button("Use these names", self._finish, look="primary")
        buttons = [self.file_button, self.reset_button, None, theme.button("Cancel", self.reject), self.accept_button]
        for button in filter(None, buttons):
            button.setAutoDefault(False)
        how, body = theme.label(_HOW, "muted", wrap=True), theme.row(self.table, self.map)
        theme.column(self, how, body, self.missing, self.problem, theme.row(*buttons), margin=12).setStretch(1, 1)
        self.table.cellChanged.connect(self._typed)
        self.table.currentCellChanged.connect(self._moved)
        self.map.chosen.connect(self._choose_site)
        self.map.pointed.connect(self._place)
        self._show()
        self.table.setCurrentCell(0, 1)
        self.table.setFocus()
        self.resize(860, 660)

    def _moved(self, row: int, column: int, *before: int) -> None:
        if column == 0:
            self.table.setCurrentCell(row, 1)
        self._show_map()

    def _typed(self, row: int, column: int) -> None:
        typed = [
            name.strip() for name in self.table.item(row, 1).text().replace("\t", ",").replace("\n", ",").split(",")
        ]
        self._rename(row, typed[: -1 if len(typed) > 1 and not typed[-1] else None])

    def _rename(self, row: int, names: list[str]) -> None:
        self.problem.say(
            f"Only {len(self.names) - row} of these names have a row." * (row + len(names) > len(self.names))
        )
        for place, name in zip(range(row, len(self.names)), names, strict=False):
            self.names[place] = name or self._own[place]
            if montage.is_site(name):
                self._places.pop(place, None)
        self._show()
        self.table.setCurrentCell(min(row + len(names), len(self.names) - 1), 1)

    def _choose_site(self, name: str) -> None:
        if not montage.is_site(name):
            self.table.setCurrentCell(self.names.index(name), 1)
            return
        # A site has one electrode, so the channel that had it goes back to its own name.
        for place, each in enumerate(self.names):
            if channel_key(each) == channel_key(name):
                taken = channel_key(self._own[place]) == channel_key(name)
                self.names[place] = f"ch{place + 1}" if taken else self._own[place]
        self._rename(self.table.currentRow(), [name])

    def _place(self, point: list[float]) -> None:
        self._places[self.table.currentRow()] = point
        self._show_map()

    def _browse(self) -> None:
        if path := QtWidgets.QFileDialog.getOpenFileName(self, "Channels", "", _FILES)[0]:
            try:
                found = read_channel_file(Path(path), self._own)
            except CraniuxError as error:
                self.problem.say(error)
                return
            self._take(found.names, found.positions)
            self.problem.say(found.caveat)

    def _take(self, names: list[str], positions: dict[str, list[float]]) -> None:
        self.names = names
        self._places = {place: positions[name] for place, name in enumerate(names) if name in positions}
        self._show()

    def _lacking(self) -> list[str]:
        return [name for name in self._needed if not is_among(name, self.names)]

    def _show(self) -> None:
        self.table.blockSignals(True)
        for row, name in enumerate(self.names):
            widgets.set_cell(self.table, row, 1, name, theme.TEXT if name == self._own[row] else theme.BLUE)
        self.table.blockSignals(False)
        lacking = self._lacking()
        self.missing.setVisible(bool(self._needed))
        self.missing.setText(
            f"This session still needs {listing(lacking, 40)}."
            if lacking
            else "Every channel that this session needs is there."
        )
        theme.set_look(self.missing, "error" if lacking else "fine")
        self._show_map()

    def _positions(self) -> dict[str, list[float]]:
        return {self.names[place]: list(at) for place, at in self._places.items()}

    def _show_map(self) -> None:
        used, wanted = {*map(channel_key, self.names)}, {*map(channel_key, self._lacking())}
        sites = [name for name in montage.site_names() if channel_key(name) not in used]
        discs = [
            Disc(
                name,
                tuple(at),
                *((theme.ORANGE, theme.SURFACE) if channel_key(name) in wanted else (theme.FIELD, theme.MUTED)),
            )
            for name, at in zip(sites, montage.positions(sites).tolist(), strict=True)
        ]
        for row, at in enumerate(montage.places(self.names, self._positions()).tolist()):
            if np.isfinite(at).all():
                discs.append(Disc(self.names[row], tuple(at), theme.BLUE, ringed=row == self.table.currentRow()))
        self.map.show_discs(discs)

    def _finish(self) -> None:
        pairs = [f"{own}={name}" for own, name in zip(self._own, self.names, strict=True) if own != name]
        if pairs and (len(set(self._own)) < len(self._own) or any("," in own for own in self._own)):
            # A pair could not say which channel it means.
            pairs = list(self.names)
        try:
            new_names(self._own, pairs)
        except CraniuxError as error:
            self.problem.say(error)
            return
        changes: dict[str, Any] = {"rename_channels": pairs, "channel_positions": self._positions()}
        for key in _LISTS:
            if listed := self._values.get(key):
                places = find_channels([name for name in listed if is_among(name, self._before)], self._before)
                changes[key] = [self.names[place] for place in places]
        self.accept()
        self._named(changes)
