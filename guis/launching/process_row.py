"""One process on the launcher's second page: its health, its window and the swap of its engine."""

from collections.abc import Callable
from typing import Any

from pyqtgraph.Qt import QtWidgets

from craniux import CraniuxError
from craniux.engine.roles import ROLES
from craniux.messages.status import ProcessStatus

from .. import theme
from ..forms import Form, Problem
from ..link import SessionLink
from .role_editor import PartChoice


class ProcessRow(QtWidgets.QWidget):
    """A process's health; for a role, also its window and the choice of another engine."""

    def __init__(self, name: str, link: SessionLink, show_window: Callable[[str], None]) -> None:
        super().__init__()
        self._name, self._link, self._engine = name, link, ""
        self.health, self.problem = theme.label(), Problem()
        self.health.setMinimumWidth(1)
        self.needed: Form | None = None
        self._with_swap: dict[str, Any] = {}
        self._layout = theme.column(self, theme.row(theme.label(name.capitalize(), "heading"), None, self.health))
        self._layout.setSpacing(3)
        if name in ROLES:
            self.engine = PartChoice(name, self._choose)
            self.swap_button = theme.button("Swap", self._swap, "Close the run, and go on with this engine.", "primary")
            self.window_button = theme.button(
                "Window", lambda: show_window(name), "Show or reopen its window.", "small"
            )
            line = theme.row(self.engine, self.swap_button, self.window_button)
            line.setStretch(0, 1)
            self._layout.addLayout(line)
            self._layout.addWidget(self.problem)
            self.swap_button.hide()

    def show_process(self, process: ProcessStatus) -> None:
        good, restarts = process["health"] == "good", process["restarts"]
        again = f", {restarts} restart{'s' * (restarts > 1)}" if restarts else ""
        self.health.setText(f"{'●' if good else '▲'} {process['health']}{again}")
        if self.health.property("good") != good:
            self.health.setProperty("good", good)
            self.health.setStyleSheet(f"color: {theme.FINE if good else theme.ERROR}")
        theme.set_help(self.health, f"Process {process['pid']} on {process['host'] or 'the launcher’s host'}")
        if self._name in ROLES and process["engine"] != self._engine:
            self._engine = process["engine"]
            self.engine.show_reference(self._engine)
            self._settle()

    def _settle(self) -> None:
        self.swap_button.hide()
        self.window_button.show()
        self.problem.say()
        self._with_swap = {}
        self._ask_for("")

    def _choose(self, reference: str) -> None:
        self._settle()
        # Swapping a file for itself takes up its edits.
        self.swap_button.setVisible(reference != self._engine or ".py" in reference)
        self.window_button.setVisible(reference == self._engine)

    def _swap(self) -> None:
        if self.needed:
            next(iter(self.needed.fields.values())).editor.commit()
        reference, changes = self.engine.currentData(), dict(self._with_swap)
        self.swap_button.setEnabled(False)

        def ended(error: Any) -> None:
            self.swap_button.setEnabled(True)
            if isinstance(error, CraniuxError):
                self.problem.say(str(error))
                self._ask_for(error.key)
            else:
                self._settle()

        self._link.requests.run(lambda: self._link.client.swap(self._name, reference, changes), ended, ended)

    def _ask_for(self, key: str) -> None:
        """The new engine has no window yet, so the parameter that it refused gets a field here."""
        if self.needed:
            theme.discard(self.needed)
            self.needed = None
        role, _, name = key.partition(".")
        if role in ROLES and name and name != "engine":
            declared = {name: {"help": f"{key}, which is set with the next swap."}}
            self.needed = Form(declared, lambda _, text: self._with_swap.update({key: text}), eager=True)
            self.needed.show_values({name: self._with_swap.get(key, "")})
            self._layout.addWidget(self.needed)
