"""The launcher's second page: how a session is doing, and the buttons that suspend, swap, resume and stop it."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from pyqtgraph.Qt import QtGui, QtWidgets

from craniux import CraniuxError
from craniux.engine.roles import ROLES
from craniux.messages.status import ProcessStatus, SessionStatus

from .. import theme
from ..controls import progress_bar
from ..forms import Form, Problem
from ..link import SessionLink
from .role_editor import PartChoice

_LOG_LINES = 1000
_MOST_RESULTS = 8
_LOG_COLOURS = {"warning": theme.YELLOW, "error": theme.ERROR}


def results_text(results: dict[str, Any]) -> list[tuple[str, str]]:
    """The names and values of the first results that are numbers."""
    numbers = [(name, value) for name, value in results.items() if isinstance(value, int | float)]
    return [
        (theme.words(name), f"{value:.3g}" if isinstance(value, float) else str(value))
        for name, value in numbers[:_MOST_RESULTS]
    ]


class Gauge(QtWidgets.QWidget):
    """A name and a reading, over a bar or a line of detail."""

    def __init__(self, name: str) -> None:
        super().__init__()
        self.reading, self.detail, self.bar = theme.label(), theme.label(look="muted"), progress_bar()
        for label in (self.reading, self.detail):
            label.setMinimumWidth(1)
        theme.column(self, theme.row(theme.label(name, "muted"), None, self.reading), self.bar, self.detail).setSpacing(
            3
        )
        self.show_reading("")

    def show_reading(self, reading: str, fraction: float | None = None, detail: str = "") -> None:
        self.reading.setText(reading)
        self.bar.setVisible(fraction is not None)
        self.bar.setValue(round(1000 * min(1.0, fraction or 0.0)))
        self.detail.setText(detail)
        self.detail.setVisible(bool(detail))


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
            self.health.setStyleSheet(f"color: {'#3fc49b' if good else theme.ERROR}")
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


class MonitorPage(QtWidgets.QWidget):
    def __init__(self, link: SessionLink, show_window: Callable[[str], None]) -> None:
        super().__init__()
        self.link, self._logged = link, 0
        self.state, self.clock = theme.label("Connecting", "title"), theme.label(look="muted")
        self.who, self.alarms = theme.label(look="muted", wrap=True), theme.label(look="alarm", wrap=True)
        self.problem = Problem()
        self.suspend_button = theme.button("Suspend", self._suspend, "Stop the devices, and close the run.")
        self.resume_button = theme.button("Resume", self._resume, "Go on in a new run.", "primary")
        self.stop_button = theme.button("Stop", self.stop, "End the session. Its runs are kept.")
        self.display_button = theme.button("Window", lambda: show_window("display"), "Show or reopen it.", "small")
        self.protocol, self.loop, self.disk = Gauge("Protocol"), Gauge("Loop"), Gauge("On disk")
        self.rows = {name: ProcessRow(name, link, show_window) for name in (*ROLES, "recorder")}
        self.result_names, self.result_values = theme.label(look="muted"), theme.label()
        self.result_values.setAlignment(theme.Qt.AlignmentFlag.AlignRight)
        self.result_words = theme.label(wrap=True)
        self._results = theme.card(self.result_words, theme.row(self.result_names, None, self.result_values))
        self.log = QtWidgets.QPlainTextEdit(readOnly=True, maximumBlockCount=_LOG_LINES, placeholderText="Log")
        self.log.setMinimumHeight(70)
        self.log.setSizePolicy(*[QtWidgets.QSizePolicy.Policy.Ignored] * 2)
        for widget in (self.alarms, self.resume_button, self._results):
            widget.hide()
        for label in (self.who, self.alarms, self.result_names, self.result_words):
            label.setMinimumWidth(1)
        display = theme.row(theme.label("Subject’s display", "heading"), None, self.display_button)
        cards = [
            theme.card(self.protocol, self.loop, self.disk),
            theme.card(*self.rows.values(), display),
            self._results,
        ]
        for card in cards:
            card.layout().setSpacing(9)
        body = QtWidgets.QWidget()
        theme.column(body, self.alarms, self.problem, *cards, self.log).setStretchFactor(self.log, 1)
        buttons = theme.row(self.suspend_button, self.resume_button, self.stop_button)
        theme.column(self, theme.row(self.state, None, self.clock), self.who, buttons, theme.scrolling(body), margin=8)
        self.setMinimumWidth(266)
        link.status_changed.connect(self._take_status)
        link.lost.connect(self._lose)
        link.refused.connect(self.problem.say)

    def _suspend(self) -> None:
        self.problem.say()
        self.link.request(self.link.client.suspend)

    def _resume(self) -> None:
        self.problem.say()
        self.link.request(self.link.client.resume)

    def stop(self) -> None:
        self.link.urgent.run(self.link.client.stop, refused=self.problem.say)

    def _lose(self, error: CraniuxError) -> None:
        if self.link.state not in ("stopping", "stopped"):
            self.state.setText("No answer")
            self._show_alarms([f"{error} The figures below are old."])

    def _show_alarms(self, alarms: list[str]) -> None:
        self.alarms.setText(
            "\n\n".join(alarm if len(alarm) < 500 else f"{alarm[:150]}\n…\n{alarm[-300:]}" for alarm in alarms)
        )
        self.alarms.setVisible(bool(alarms))

    def _take_status(self, status: SessionStatus) -> None:
        state = status["state"]
        self.state.setText(state.capitalize())
        minutes, seconds = divmod(int(status["seconds"]), 60)
        self.clock.setText(f"{minutes}:{seconds:02}")
        self.who.setText(f"{status['name']} · {status['subject']} · session {status['session']} · run {status['run']}")
        self.suspend_button.setVisible(state != "suspended")
        self.suspend_button.setEnabled(state == "running")
        self.resume_button.setVisible(state == "suspended")
        self._show_alarms([*status["alarms"], *([status["cause"]] if status["cause"] and state == "suspended" else [])])
        self._show_gauges(status)
        for name, process in status["processes"].items():
            self.rows[name].show_process(process)
        self._show_results(status["results"])
        self.link.polls.run(lambda: self.link.client.log(self._logged), self._take_log)

    def _show_results(self, results: dict[str, Any]) -> None:
        numbers = results_text(results)
        texts = [
            f"{theme.words(name)}: {text[-200:]}" for name, text in results.items() if isinstance(text, str) and text
        ]
        self._results.setVisible(bool(numbers or texts))
        self.result_words.setVisible(bool(texts))
        self.result_words.setText("\n".join(texts[:_MOST_RESULTS]))
        self.result_names.setText("\n".join(name for name, _ in numbers))
        self.result_values.setText("\n".join(value for _, value in numbers))

    def _show_gauges(self, status: SessionStatus) -> None:
        protocol, loop, disk = status["protocol"], status["loop"], status["disk"]
        if protocol.get("step"):
            known = [each for each in (protocol["fraction"], *status["actions"].values()) if each is not None]
            self.protocol.show_reading(
                f"{protocol['step']} ({protocol['number']} of {protocol['steps']})", [*known, 0][0]
            )
        else:
            self.protocol.show_reading("not begun" if protocol.get("steps") and not status["block"] else "none")
        if loop:
            self.loop.show_reading(
                f"{loop['median_ms']:.2f} of {loop['budget_ms']:.3g} ms",
                loop["median_ms"] / loop["budget_ms"],
                f"worst {loop['worst_ms']:.1f} ms · {loop['overruns']} late · {status['lost_samples']} lost",
            )
            theme.set_help(self.loop, "The median time of a block against its budget; late blocks; lost samples.")
        if disk:
            self.disk.show_reading(
                f"{disk['blocks']} blocks · {disk['bytes'] / 1e6:.1f} MB", None, Path(disk["path"]).name
            )
            theme.set_help(self.disk, f"{disk['path']}\n\n{(disk['free_bytes'] or 0) / 1e9:.1f} GB are free.")

    def _take_log(self, lines: list[dict[str, Any]]) -> None:
        for line in lines:
            self._logged = line["number"]
            style = QtGui.QTextCharFormat()
            style.setForeground(QtGui.QColor(_LOG_COLOURS.get(line["level"], theme.MUTED)))
            self.log.setCurrentCharFormat(style)
            source = "" if line["source"] == "session" else f"{line['source']}: "
            self.log.appendPlainText(f"{line['time'][11:]}  {source}{line['text']:.2000}")
