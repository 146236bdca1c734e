"""The launcher window. The session lives in another process, so closing or killing this one ends no run."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from craniux import CraniuxError, wire
from craniux.errors import listing

from .. import theme, widgets
from ..link import SessionLink
from ..window import Tell, Window
from .draft import Draft
from .monitor import MonitorPage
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
                # The other windows took the keyboard as they opened.
                self.activateWindow()
            case "refused" if self.setup:
                self.setup.set_busy("")
                self.setup.show_error(CraniuxError(message["text"], message["key"]))
            case "ended" if self.setup:
                self._return_to_setup(self.setup, message)
            case "warning" if self.watch:
                self.watch.problem.say(message["text"])
        super().hear(message)

    def _return_to_setup(self, setup: SetupPage, outcome: wire.Message) -> None:
        reason = self.watch.unfinished_reason if self.watch else ""
        if self.watch:
            self.watch.link.close()
            theme.discard(self.watch)
            self.watch = None
        runs = [Path(path).name for path in outcome["runs"]]
        saved = f"Saved {listing(runs, 3)}." if runs else "Nothing was recorded."
        setup.show_outcome(
            saved + " The decoder is kept." * bool(outcome["decoder"]), outcome["failure"], outcome["changes"]
        )
        setup.show()
        self.place(self.name)
        if reason and runs:
            setup.runs.ask_why_bad(Path(outcome["runs"][-1]), reason)

    def closeEvent(self, event: Any) -> None:
        if self.watch and self.watch.link.state in ("running", "suspended") and not self._leaving:
            event.ignore()
            self._ask(self.watch)
            return
        if self.setup and not self.watch and not self._leaving and self.setup.ask_to_save(self._leave):
            event.ignore()
            return
        if self.watch:
            self.watch.link.close()
        if self.setup:
            self.setup.close_workers()

    def _leave(self, answer: Any = None) -> None:
        self._leaving = True
        self.close()

    def _ask(self, watch: MonitorPage) -> None:
        answers = {
            "Leave it running": self._leave,
            "Stop it": lambda: watch.link.urgent.run(watch.link.client.stop, self._leave, self._leave),
            "Cancel": None,
        }
        advice = "If you leave it running, `craniux gui --attach` brings the launcher back."
        self.question = widgets.ask(self, "Close the launcher", "The session is still on.", advice, answers)
