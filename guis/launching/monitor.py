"""The launcher's second page: how a session is doing, and the buttons that record, suspend, swap and stop it."""

import re
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from pyqtgraph.Qt import QtWidgets

from craniux import CraniuxError
from craniux.engine import verdicts
from craniux.engine.roles import ROLES
from craniux.errors import listing
from craniux.messages import to_session
from craniux.messages.status import SessionStatus

from .. import theme, widgets
from ..controls import progress_bar
from ..forms import Problem
from ..link import SessionLink, state_text
from ..notes import NoteBox
from .log_view import LogView
from .process_row import ProcessRow
from .steering import Steering

_MOST_RESULTS = 8


def results_text(results: dict[str, Any]) -> list[tuple[str, str]]:
    """The names and values of the first results that are numbers."""
    numbers = [(name, value) for name, value in results.items() if isinstance(value, int | float)]
    # Cues of training are not scored, and "Cues 0" would deny that there were any.
    numbers = [each for each in numbers if each != ("cues", 0)]
    return [
        (theme.words(name), f"{value:.3g}" if isinstance(value, float) else str(value))
        for name, value in numbers[:_MOST_RESULTS]
    ]


def _doubtful_channels(status: SessionStatus) -> dict[str, str]:
    return {name.strip(" ."): verdict for name, verdict in status["channels"].items() if verdict not in verdicts.FINE}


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


class MonitorPage(QtWidgets.QWidget):
    def __init__(self, link: SessionLink, show_window: Callable[[str], None]) -> None:
        super().__init__()
        self.link, self._show_window = link, show_window
        self._wants_keyboard = False
        # The reason for a bad mark, while it is being typed.
        self.unfinished_reason = ""
        self.state, self.clock = theme.label("Connecting", "title"), theme.label(look="muted")
        self.who, self.alarms = theme.label(look="muted", wrap=True), theme.label(look="alarm", wrap=True)
        self.problem, self.notes = Problem(), NoteBox(link, self)
        self.steering = Steering(link, self.problem)
        self.record_button = widgets.command(
            "Record", "F5", self._record, "Open a run, and let the task go on.", "primary"
        )
        self.suspend_button = widgets.command("Suspend", "F6", self._suspend, "Stop the devices, and close the run.")
        self.stop_button = widgets.command(
            "Stop", "", self.stop, f"Stop the devices, and end the session.\n\nKey: {widgets.STOP_KEY}", "stop"
        )
        widgets.StopKey(self, self.stop)
        self.note_button = widgets.command(
            "Note (F2)", "", self.notes.begin, "Mark this moment, and then say why.", "small"
        )
        self.bad_button = widgets.command(
            "Bad run…", "", self._mark_bad, "Mark this run, or the last, as bad.", "small"
        )
        self.display_button = theme.button("Window", lambda: show_window("display"), "Show or reopen it.", "small")
        self.reopen_button = widgets.command("Open the display", "", self._reopen, "", "primary")
        self.without_button = widgets.command(
            "Go on without", "", self._resume, "The task runs, though nobody sees it."
        )
        self._no_display = QtWidgets.QWidget()
        theme.column(self._no_display, theme.row(self.reopen_button, self.without_button))
        self.electrodes, self.loop, self.disk = Gauge("Electrodes"), Gauge("Loop"), Gauge("On disk")
        self.rows = {name: ProcessRow(name, link, show_window) for name in (*ROLES, "recorder")}
        self.result_names, self.result_values = theme.label(look="muted"), theme.label()
        self.result_values.setAlignment(theme.Qt.AlignmentFlag.AlignRight)
        self.result_words = theme.label(wrap=True)
        self._results = theme.card(self.result_words, theme.row(self.result_names, None, self.result_values))
        self.log = LogView()
        for widget in (self.alarms, self.record_button, self._results, self._no_display):
            widget.hide()
        for label in (self.who, self.alarms, self.result_names, self.result_words):
            label.setMinimumWidth(1)
        display = theme.row(theme.label("Subject’s display", "heading"), None, self.display_button)
        cards = [
            theme.card(self.steering),
            theme.card(self.electrodes, self.loop, self.disk),
            self._results,
            theme.card(*self.rows.values(), display),
        ]
        for card in cards:
            card.layout().setSpacing(7)
        body = QtWidgets.QWidget()
        # The protocol comes before the alarms, so that its buttons stay where they are while those come and go.
        parts = [cards[0], self.alarms, self._no_display, self.problem, *cards[1:-1], self.log, cards[-1]]
        theme.column(body, *parts).setStretchFactor(self.log, 1)
        head = [theme.row(self.state, None, self.clock), self.who]
        head += [theme.row(self.record_button, self.suspend_button, self.stop_button)]
        head += [theme.row(self.note_button, self.bad_button), self.notes]
        theme.column(self, *head, theme.scrolling(body), margin=8)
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

    def _reopen(self) -> None:
        self._wants_keyboard = True
        self._show_window("display")

    def _record(self) -> None:
        assert self.link.status
        doubtful = _doubtful_channels(self.link.status)
        wrong_rate = self.link.status["source"].get("rate_problem", "")
        if not (doubtful or wrong_rate):
            self._resume()
            return
        text = f"These electrodes are not good: {listing((f'{name} ({why})' for name, why in doubtful.items()), 12)}."
        advice = "Mend them, or exclude those that you can do without."
        if all(why == verdicts.UNKNOWN for why in doubtful.values()):
            text, advice = "The electrodes have not been judged.", "No signal comes, or less than a second has come."
        if wrong_rate:
            text, advice = wrong_rate, text * bool(doubtful)
        widgets.ask(self, "Record", text, advice, {"Record anyway": self._resume, "Cancel": None})

    def _mark_bad(self) -> None:
        def mark(reason: str) -> None:
            self.link.request(lambda: self.link.client.mark_bad(reason))

        question = widgets.ask_text(self, "Mark as bad", "Why is this run bad?", mark)
        question.textValueChanged.connect(partial(setattr, self, "unfinished_reason"))
        question.finished.connect(lambda: setattr(self, "unfinished_reason", ""))

    def stop(self) -> None:
        """The devices stop at once. A protocol that is under way is only suspended until the user has said more."""
        protocol = self.link.status["protocol"] if self.link.status else {}
        if not (protocol.get("step") and self.link.state in ("running", "suspended")):
            self.end()
            return
        self.problem.say()
        self.link.halt()
        text = f"The devices are stopped, and nothing is recorded. The protocol is at '{protocol['step']}'."
        answers = {"End the session": self.end, "Stay connected": None}
        widgets.ask(self, "Stop", text, "If you stay, Record goes on from there.", answers)

    def end(self) -> None:
        self.notes.finish()
        client, notes = self.link.client, self.link.notes
        # A note that is still on its way gets a moment, and no more.
        deadline = time.monotonic() + 1

        def stop() -> None:
            client.connection.call(to_session.Halt(), 3.0)
            while notes.pending and time.monotonic() < deadline:
                time.sleep(0.02)
            client.stop()

        self.link.urgent.run(stop, refused=self.problem.say)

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
        self.state.setText(state_text(status))
        minutes, seconds = divmod(int(status["seconds"]), 60)
        self.clock.setText(f"{minutes}:{seconds:02}")
        # The file's number, which goes on from the runs that the folder had.
        number = re.search(r"R0*(\d+)\.h5$", status["disk"].get("path", "")) if state == "running" else None
        who = [
            status["name"],
            status["subject"],
            f"session {status['session']}",
            number and f"recording run {number[1]}",
        ]
        self.who.setText(" · ".join(filter(None, who)))
        self.suspend_button.setVisible(state != "suspended")
        self.suspend_button.setEnabled(state == "running")
        self.record_button.setVisible(state == "suspended")
        self.bad_button.setEnabled(bool(status["run"]))
        self._no_display.setVisible(status["paused"] == "no display")
        if self._wants_keyboard and status["paused"] != "no display":
            self._wants_keyboard = False
            self.activateWindow()
        self.steering.show_status(status)
        self._show_alarms([*status["alarms"], *([status["cause"]] if status["cause"] and state == "suspended" else [])])
        self._show_gauges(status)
        for name, process in status["processes"].items():
            self.rows[name].show_process(process)
        self._show_results(status["results"])
        self.link.polls.run(lambda: self.link.client.log(self.log.newest), self.log.add)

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
        loop, disk, judged = status["loop"], status["disk"], [*status["channels"].values()]
        doubtful = _doubtful_channels(status)
        unknown = bool(doubtful) and all(why == verdicts.UNKNOWN for why in doubtful.values())
        self.electrodes.show_reading("unknown" if unknown else f"{judged.count(verdicts.GOOD)} of {len(judged)} good")
        theme.set_look(self.electrodes.reading, "error" if doubtful else "")
        if status["state"] != "running":
            self.loop.show_reading("at rest")
        elif loop:
            self.loop.show_reading(
                f"{loop['median_ms']:.2f} of {loop['budget_ms']:.3g} ms",
                loop["median_ms"] / loop["budget_ms"],
                f"worst {loop['worst_ms']:.1f} ms · {loop['overruns']} late · {status['lost_samples']} lost",
            )
            theme.set_help(self.loop, "The median time of a block against its budget; late blocks; lost samples.")
        if status["state"] != "running" or not disk.get("path"):
            runs = status["runs"]
            saved = f"{len(runs)} run{'s' * (len(runs) > 1)} saved" if runs else "nothing yet"
            closing = status["state"] != "running" and disk.get("path")
            self.disk.show_reading("closing the run" if closing else saved, None, Path(runs[-1]).name if runs else "")
        else:
            self.disk.show_reading(
                f"{disk['blocks']} blocks · {disk['bytes'] / 1e6:.1f} MB", None, Path(disk["path"]).name
            )
            theme.set_help(self.disk, f"{disk['path']}\n\n{(disk['free_bytes'] or 0) / 1e9:.1f} GB are free.")
