"""The launcher window. The session lives in another process, so closing or killing this one ends no run."""

from dataclasses import asdict
from typing import Any

from pyqtgraph.Qt import QtWidgets

from craniux import CraniuxError, wire

from .. import theme
from ..link import SessionLink
from ..window import Tell, Window
from .draft import Draft
from .monitor import MonitorPage, results_text
from .setup import SetupPage


class LauncherWindow(Window):
    """With a `session` it watches that one. With a `choice` of source and folder it sets sessions up."""

    def __init__(self, tell: Tell, session: wire.Message | None, monitor: int, choice: dict[str, Any] | None) -> None:
        super().__init__("launcher", tell, monitor)
        self.setWindowTitle("Craniux")
        self._layout = theme.column(self)
        self.setup: SetupPage | None = None
        self.watch: MonitorPage | None = None
        self.question: Any = None
        self._leaving = False
        if choice:
            self.setup = SetupPage(Draft(**choice), lambda draft: tell({"kind": "start", "draft": asdict(draft)}))
            self._layout.addWidget(self.setup)
        elif session:
            self._watch(session)

    def place(self, tile: str) -> None:
        self._layout.activate()
        super().place("launcher" if self.watch else "setup")

    def _watch(self, session: wire.Message) -> None:
        self.watch = MonitorPage(SessionLink.to(session), lambda name: self.tell({"kind": "show", "name": name}))
        self._layout.addWidget(self.watch)

    def hear(self, message: wire.Message) -> None:
        match message["kind"]:
            case "started" if self.setup:
                self.setup.hide()
                self.monitor = message["monitor"]
                self._watch(message["session"])
                self.place(self.name)
            case "refused" if self.setup:
                self.setup.set_busy("")
                self.setup.show_error(CraniuxError(message["text"], message["key"]))
            case "ended" if self.setup:
                self._return_to_setup(self.setup, message)
            case "warning" if self.watch:
                self.watch.problem.say(message["text"])
        super().hear(message)

    def _return_to_setup(self, setup: SetupPage, outcome: wire.Message) -> None:
        if self.watch:
            self.watch.link.close()
            theme.discard(self.watch)
            self.watch = None
        setup.set_busy("")
        runs, results = outcome["runs"], results_text(outcome["results"])
        saved = (
            f"Saved {runs[-1]}" + f" and {len(runs) - 1} before it" * (len(runs) > 1) if runs else "No run was saved"
        )
        setup.note.setText("\n".join(filter(None, [f"{saved}.", " · ".join(" ".join(each) for each in results)])))
        setup.problem.say(outcome["failure"])
        setup.show()
        self.place(self.name)

    def closeEvent(self, event: Any) -> None:
        if self.watch and self.watch.link.state in ("running", "suspended") and not self._leaving:
            event.ignore()
            self._ask(self.watch)
            return
        if self.watch:
            self.watch.link.close()
        if self.setup:
            self.setup.worker.close()

    def _ask(self, watch: MonitorPage) -> None:
        box = self.question = QtWidgets.QMessageBox(self, text="The session is still on.")
        box.setWindowTitle("Close the launcher")
        box.setInformativeText("If you leave it running, `craniux gui --attach` brings the launcher back.")
        roles = QtWidgets.QMessageBox.ButtonRole

        def leave(answer: Any = None) -> None:
            self._leaving = True
            self.close()

        box.addButton("Leave it running", roles.AcceptRole).clicked.connect(leave)
        box.addButton("Stop it", roles.DestructiveRole).clicked.connect(
            lambda: watch.link.urgent.run(watch.link.client.stop, leave, leave)
        )
        box.setDefaultButton(box.addButton("Cancel", roles.RejectRole))
        box.open()
