"""The base class of the plots in an engine's window.

A special panel is an entry point of `craniux.panels`. Its name is the `plot` of an `Output` or a `Model`, and the
window makes one for each engine or stage that declares that plot:

    class Scores(Panel):
        def build(self) -> None:
            self.plot = self.add(theme.plot("Scores", x=("Time", "s"), y=("Score", "z")))
            self.curve = self.plot.plot(pen=theme.pen(theme.BLUE))

        def draw(self) -> None:
            self.curve.setData(self.outputs.get("scores", []))
"""

from collections.abc import Mapping
from typing import Any, Protocol, TypeVar

from pyqtgraph.Qt import QtWidgets

from craniux.messages.views import View
from craniux.signals import Signal

W = TypeVar("W")


class Controls(Protocol):
    """Where a panel's requests go, under their full keys. Neither call waits; the window shows any refusal."""

    def set(self, changes: Mapping[str, Any]) -> None: ...
    def do(self, action: str, /, **arguments: Any) -> None: ...


class Panel(QtWidgets.QWidget):
    """Plots of one engine or stage. Override `build`, and any of `settings_changed`, `take` and `draw`.

    part            its declarations, as in `Client.describe`
    input_signal    the `Signal` that it is given, and `output_signal` the one that it puts out; either may be None
    values          its parameters by name, as the engine acknowledged them
    models          its models by name; one that is not trained is None
    outputs         the newest value of each output that has come so far; a stage's newest row is under ""
    """

    title = ""
    """The name of its tab; by default that of the plot."""

    def __init__(self, part: dict[str, Any], controls: Controls) -> None:
        super().__init__()
        # Two underscores, so that a subclass cannot take these names by accident.
        self.part, self.__controls = part, controls
        self.input_signal, self.output_signal = (
            Signal(**part[name]) if part[name] else None for name in ("input", "output")
        )
        self.values: dict[str, Any] = dict(part["values"])
        self.models: dict[str, Any] = dict.fromkeys(part["models"])
        self.outputs: dict[str, Any] = {}
        self.needs_drawing = False
        prefix = f"{part['id']}." if part["id"] else ""
        self.__names = {prefix + name: name for name in part["outputs"]} | ({part["id"]: ""} if prefix else {})
        self.grid = QtWidgets.QGridLayout(self)
        self.grid.setContentsMargins(0, 0, 0, 0)
        self.grid.setSpacing(6)
        self.build()

    # To override

    def build(self) -> None:
        """Make the widgets, and place them with `add`."""

    def settings_changed(self) -> None:
        """`values` or `models` have changed, whoever changed them. It is also called once after `build`."""

    def take(self, fresh: dict[str, Any], view: View) -> None:
        """Keep what is needed of one view, quickly: this is called even while the panel is hidden.

        `fresh` has the outputs that this view brought. `view` also has `block`, `time` and `invalid`. Views are
        dropped when a window is slow, and about once a second one repeats every output.
        """

    def draw(self) -> None:
        """Bring the plots up to date. It is called about 30 times a second, and only while the panel is seen."""

    # To call

    def add(self, widget: W, row: int | None = None, column: int = 0, rows: int = 1, columns: int = 1) -> W:
        """Place a widget in the panel's grid; by default under the others."""
        if row is None:
            row = self.grid.rowCount() if self.grid.count() else 0
        self.grid.addWidget(widget, row, column, rows, columns)
        return widget

    def set(self, name: str, value: Any) -> None:
        """Ask for one of this part's parameters to change. `settings_changed` follows, also if it is refused."""
        self.__controls.set({f"{self.part['key']}.{name}": value})

    def set_together(self, values: Mapping[str, Any]) -> None:
        """The same for several, of which all change or none."""
        self.__controls.set({f"{self.part['key']}.{name}": value for name, value in values.items()})

    def do(self, action: str, /, **arguments: Any) -> None:
        """Call one of this part's actions."""
        self.__controls.do(f"{self.part['key']}.{action}", **arguments)

    # For the window

    def give_settings(self, values: dict[str, Any], models: dict[str, Any]) -> None:
        self.values, self.models, self.needs_drawing = values, models, True
        self.settings_changed()

    def give_view(self, view: View) -> None:
        fresh = {name: view["values"][key] for key, name in self.__names.items() if key in view["values"]}
        self.outputs.update(fresh)
        self.needs_drawing = True
        self.take(fresh, view)

    def refresh(self) -> None:
        if self.needs_drawing and self.isVisible():
            self.needs_drawing = False
            self.draw()
