"""The protocol on the launcher's second page: where it stands, and Next, Repeat and wait-for-me."""

from functools import partial
from typing import Any

from pyqtgraph.Qt import QtWidgets

from craniux.errors import listing
from craniux.messages import to_session
from craniux.messages.states import Move
from craniux.messages.status import ProtocolStatus, SessionStatus

from .. import theme, widgets
from ..controls import progress_bar
from ..forms import Choice, Problem
from ..link import SessionLink

_SECONDS_TO_ANSWER = 600.0


class Steering(QtWidgets.QWidget):
    def __init__(self, link: SessionLink, problem: Problem) -> None:
        super().__init__()
        self._link, self._problem = link, problem
        self._protocol: ProtocolStatus = {}
        self.step, self.count = theme.label(look="heading"), theme.label(look="muted")
        self.bar, self.detail = progress_bar(), theme.label(look="muted", wrap=True)
        for label in (self.step, self.detail):
            label.setMinimumWidth(1)
        self.next_button = widgets.command("Next", "F8", self._next, "End the wait, or this step.")
        self.repeat_button = widgets.command("Repeat", "F7", self._repeat, "Start the last step again.")
        self.jump = Choice()
        self.jump.setAccessibleName("Go to")
        self.jump.setFocusPolicy(theme.Qt.FocusPolicy.NoFocus)
        self.jump.activated.connect(self._jump)
        self.wait_box = QtWidgets.QCheckBox("Wait for me before every step", focusPolicy=theme.Qt.FocusPolicy.NoFocus)
        self.wait_box.clicked.connect(lambda wanted: self._steer("wait for me" if wanted else "do not wait"))
        self._buttons = QtWidgets.QWidget()
        theme.column(self._buttons, theme.row(self.next_button, self.repeat_button, self.jump), self.wait_box)
        theme.column(self, theme.row(self.step, None, self.count), self.bar, self.detail, self._buttons)

    def show_status(self, status: SessionStatus) -> None:
        protocol = self._protocol = status["protocol"]
        names = protocol.get("names", [])
        step, waiting = protocol.get("step", ""), protocol.get("waiting", False)
        self.step.setText(step or ("The last step is done" if waiting else "Not begun" if names else "No protocol"))
        self.count.setText(f"{protocol['number']} of {protocol['steps']}" if step else "")
        known = [each for each in (protocol.get("fraction"), *status["actions"].values()) if each is not None]
        self.bar.setVisible(bool(step))
        self.bar.setValue(round(1000 * known[0]) if known and not waiting else 0)
        self.detail.setText(self._explain(status))
        self.detail.setVisible(bool(self.detail.text()))
        self._buttons.setVisible(bool(names) and status["paced"])
        self.next_button.setEnabled(bool(waiting or protocol.get("last")))
        theme.set_look(self.next_button, "primary" if waiting and not protocol.get("failure") else "")
        self.repeat_button.setEnabled(bool(protocol.get("last")))
        if not self._link.requests.pending:
            self.wait_box.setChecked(protocol.get("wait_for_me", False))
        if [self.jump.itemData(index) for index in range(1, self.jump.count())] != names:
            self.jump.clear()
            for text, name in [("Go to…", ""), *zip(names, names, strict=True)]:
                self.jump.addItem(text, name)
            self.jump.view().setMinimumWidth(160)

    def _explain(self, status: SessionStatus) -> str:
        protocol = status["protocol"]
        if protocol.get("failure"):
            return "It failed, and the examples are kept. Repeat tries again, Go to… can gather more."
        if status["state"] == "suspended" and status["actions"]:
            return f"This goes on once you press Record: {listing(status['actions'])}."
        if status["paused"] == "resting":
            return "The subject is asked to rest, while a baseline is measured."
        if protocol.get("ending"):
            return f"It ends once this is done: {listing(status['actions'])}."
        if not protocol.get("waiting"):
            return f"{status['examples']} examples for training" * bool(status["examples"])
        reads = f"The subject reads: “{protocol['instructions']:.200}” " * bool(protocol["instructions"])
        return f"{reads}Next {'begins it' if protocol['step'] else 'ends the session'}."

    def _steer(self, move: Move, step: str = "", afresh: bool = False, turn: int | None = None) -> None:
        self._problem.say()
        request = to_session.Steer(move, step, afresh, turn)
        self._link.request(lambda: self._link.client.connection.call(request, _SECONDS_TO_ANSWER))

    def _next(self) -> None:
        protocol = self._protocol
        go_on = partial(self._steer, "next", turn=protocol["turn"])
        if (protocol["waiting"] or protocol["step"] != protocol["last"]) and not protocol["failure"]:
            go_on()
            return
        text = (
            f"Go on although '{protocol['step']}' has failed?"
            if protocol["failure"]
            else f"End '{protocol['step']}' now?"
        )
        words = "Go on without it" if protocol["failure"] else "End the step"
        last = "It is the last step, so the session ends." * (protocol["number"] == protocol["steps"])
        widgets.ask(self, "Next", text, last, {words: go_on, "Cancel": None})

    def _jump(self) -> None:
        name = self.jump.currentData()
        self.jump.setCurrentIndex(0)
        if name:
            self._repeat(name)

    def _repeat(self, name: str = "") -> None:
        protocol = self._protocol
        start = partial(self._steer, "repeat", name, turn=protocol["turn"])
        if not name and protocol["failure"]:
            start()
            return
        step, answers, detail = name or protocol["last"], dict[str, Any]({"Start it": start}), ""
        if step in protocol["gathered"]:
            answers = {"Start it, and keep them": start, "Forget them first": partial(start, afresh=True)}
            detail = "It has gathered examples."
        elif step == protocol["names"][-1]:
            detail = "It is the last step, so the session ends after it."
        text = f"Start '{step}' from its beginning?"
        widgets.ask(self, "Repeat", text, detail, {**answers, "Cancel": None})
