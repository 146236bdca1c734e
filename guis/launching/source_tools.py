"""Above the source's parameters: find an amplifier, test the connection, and name the channels."""

import copy
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pyqtgraph.Qt import QtWidgets

from craniux import CraniuxError
from craniux.engine import verdicts
from craniux.errors import listing
from craniux.session.config import SessionConfig
from craniux.session.files import save_session

from .. import theme
from ..forms import Problem
from ..link import Worker, run_command
from ..naming import NamingDialog, needed_sites

# The parameters that say what the cap is like.
BY_NAME = ("rename_channels", "channel_positions", "exclude", "trusted_channels")


def _try_source(config: SessionConfig, seconds: float) -> dict[str, Any]:
    config = copy.deepcopy(config)
    for role in config.roles.values():
        role.loaded_from, role.loaded = "", None
    if not seconds:
        # Names that no longer fit must not keep the channels from being named anew.
        for name in BY_NAME:
            config.roles["acquisition"].parts[""].parameters.pop(name, None)
    with tempfile.TemporaryDirectory() as folder:
        save_session(config, path := Path(folder) / "source.toml")
        return run_command("amplifiers", path, "--seconds", str(seconds))


class FindDialog(QtWidgets.QDialog):
    """`chosen` is given an amplifier's engine and parameters."""

    def __init__(self, parent: Any, chosen: Callable[[str, dict[str, Any]], None]) -> None:
        super().__init__(parent)
        self.setWindowTitle("Find the amplifier")
        self._chosen, self.worker = chosen, Worker()
        self.list, self.state = QtWidgets.QListWidget(), theme.label(look="muted", wrap=True)
        self.list.setAccessibleName("Amplifiers")
        self.list.itemDoubleClicked.connect(lambda: self._use())
        self._rows: list[dict[str, Any] | None] = []
        self.again_button = theme.button("Search again", self.search)
        self.use_button = theme.button("Use it", self._use, look="primary")
        self.use_button.setDefault(True)
        self.list.currentRowChanged.connect(lambda row: self.use_button.setEnabled(row >= 0 and bool(self._rows[row])))
        buttons = theme.row(self.again_button, None, theme.button("Cancel", self.reject), self.use_button)
        theme.column(self, self.list, self.state, buttons, margin=12)
        self.finished.connect(lambda: self.worker.close())
        self.resize(640, 460)
        self.search()

    def search(self) -> None:
        self.state.setText("Searching…")
        for button in (self.again_button, self.use_button):
            button.setEnabled(False)
        self.worker.run(lambda: run_command("amplifiers"), self._show, self._fail)

    def _fail(self, error: CraniuxError) -> None:
        self.state.setText(str(error))
        self.again_button.setEnabled(True)

    def _show(self, found: dict[str, Any]) -> None:
        self.list.clear()
        self._rows = []
        for present, heading in ((True, "Seen from this computer"), (False, "These cannot be searched for")):
            listed = [each for each in found["amplifiers"] if each["present"] == present]
            self._rows += [None, *listed]
            self.list.addItem(heading + ": no LSL stream and no serial port" * (present and not listed))
            self.list.item(self.list.count() - 1).setFlags(theme.Qt.ItemFlag.NoItemFlags)
            self.list.addItems([f"    {each['name']:.200}" for each in listed])
        unsearched = [f"{name}: {cause:.200}" for name, cause in found["unsearched"].items()]
        self.state.setText("\n".join(["Choose one, give its settings, and press Test.", *unsearched]))
        self.again_button.setEnabled(True)
        self.list.setFocus()

    def _use(self) -> None:
        if self.list.currentRow() >= 0 and (found := self._rows[self.list.currentRow()]):
            self.accept()
            self._chosen(found["engine"], found["parameters"])


class SourceTools(QtWidgets.QWidget):
    """`settled` gives the session and every parameter's value once all fields are in order, or else None."""

    def __init__(
        self,
        settled: Callable[[], tuple[SessionConfig, dict[str, Any]] | None],
        change: Callable[[dict[str, Any]], None],
    ) -> None:
        super().__init__()
        self._settled, self._change, self.worker = settled, change, Worker()
        self.dialog: Any = None
        self.find_button = theme.button("Find the amplifier…", self._find, "List the streams, boards and ports.")
        self.test_button = theme.button("Test", self._test, "Listen to the source for three seconds.")
        self.name_button = theme.button("Name the channels…", self.name_channels, "Say where each electrode sits.")
        self.result, self.problem = theme.label(wrap=True), Problem()
        self.result.setMinimumWidth(1)
        self.result.hide()
        theme.column(
            self, theme.row(self.find_button, self.test_button, self.name_button, None), self.result, self.problem
        )

    def _find(self) -> None:
        def chosen(engine: str, parameters: dict[str, Any]) -> None:
            self._say("")
            self._change({f"acquisition.{key}": value for key, value in {"engine": engine, **parameters}.items()})

        self.dialog = FindDialog(self, chosen)
        self.dialog.open()

    def _say(self, text: str, look: str = "muted", problem: CraniuxError | str = "") -> None:
        self.result.setText(text)
        self.result.setVisible(bool(text))
        theme.set_look(self.result, look)
        self.problem.say(problem)
        for button in (self.test_button, self.name_button):
            button.setEnabled(not self.worker.pending)

    def _ask_source(self, config: SessionConfig, seconds: float, then: Callable[[dict[str, Any]], None]) -> None:
        self.worker.run(lambda: _try_source(config, seconds), then, lambda error: self._say("", problem=error))
        self._say("Listening…" if seconds else "Asking the source for its channels…")

    def _test(self) -> None:
        if settled := self._settled():
            self._ask_source(settled[0], 3, self._show_test)

    def _show_test(self, found: dict[str, Any]) -> None:
        if found["problem"]:
            self._say("", problem=found["problem"])
            return
        bad = [f"{name} ({verdict})" for name, verdict in found["channels"].items() if verdict not in verdicts.FINE]
        text = f"{len(found['channels'])} channels come at {found['effective_rate'] or found['rate']:.4g} Hz."
        self._say(text, "fine", " ".join([f"Not good: {listing(bad)}."] * bool(bad) + found["warnings"]))

    def name_channels(self, missing: str = "") -> None:
        """`missing` is a channel that preflight has asked for."""
        if not (settled := self._settled()):
            return
        config, values = settled
        own = {
            key.removeprefix("acquisition."): values[key]
            for key in values
            if key.count(".") == 1 and key.startswith("acquisition.")
        }
        needed = list(dict.fromkeys([*needed_sites(values), *filter(None, [missing])]))

        def named(changes: dict[str, Any]) -> None:
            self._change({f"acquisition.{key}": value for key, value in changes.items()})

        def show(found: dict[str, Any]) -> None:
            self._say("")
            self.dialog = NamingDialog(self, found["source_channels"], own, named, needed)
            self.dialog.open()

        self._ask_source(config, 0, show)
