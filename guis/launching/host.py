"""The process of `craniux gui`: it runs the sessions that the launcher window asks for. It loads no Qt."""

import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from craniux import Client, CraniuxError, Session, start_session
from craniux.engine.slot import Slot
from craniux.session.config import Part
from craniux.text import resolve_path
from craniux.transport.calls import NoAnswerError
from craniux.transport.network import LOOPBACK

from ..companions import Windows
from ..window_group import WINDOWS, WindowGroup
from .draft import Draft

# Windows outlast a short cut in the network. On this host, silence means the end.
_PATIENCE_SECONDS, _LOCAL_PATIENCE_SECONDS = 30.0, 5.0


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


class Host:
    """It lives until the launcher is closed and no session runs, or until `interrupted`."""

    def __init__(self, interrupted: Callable[[], bool]) -> None:
        self._interrupted = interrupted
        self.group = WindowGroup(Windows().options(), self._warn)

    def _warn(self, text: str) -> None:
        _say(f"warning: {text}")
        self.group.tell("launcher", kind="warning", text=text)

    def launch(self, source: str, out: Path) -> None:
        try:
            self.group.open(["launcher"], choice={"source": source, "out": str(out)})
            while "launcher" in self.group.windows and not self._interrupted():
                for request in self.group.serve(0.1):
                    self._run(Draft(**request["draft"]))
        finally:
            self.group.close()

    def _run(self, draft: Draft) -> None:
        try:
            config = draft.config()
            part = config.companions.get("windows", Part("windows"))
            windows = Slot("companions", {**part.config("windows", "companion"), "stand_in": Windows}, 0)
            session = start_session(config, out=resolve_path(draft.out), suspended=True, attended=True)
        except CraniuxError as error:
            self.group.tell("launcher", kind="refused", text=str(error), key=error.key)
            return
        with session:
            try:
                self._open_windows(session, windows.component)
            except CraniuxError as error:
                self.group.close(WINDOWS[1:])
                session.stop()
                self.group.tell("launcher", kind="refused", text=str(error), key=error.key)
                return
            self._attend(session)
            session.stop()
            self.group.close(WINDOWS[1:])
            self._report(session)

    def _open_windows(self, session: Session, windows: Windows) -> None:
        """The session stays suspended, with the signal on view, until the user presses Record."""
        self.group.options = windows.options()
        self.group.attach(session)
        self.group.open(name for name in windows.wanted(session) if name != "launcher")
        self.group.tell("launcher", kind="started", session=self.group.session, monitor=windows.monitor)

    def _attend(self, session: Session) -> None:
        had_launcher = True
        while session.status()["state"] != "stopped" and not self._interrupted():
            self.group.serve(0.1)
            if had_launcher and "launcher" not in self.group.windows and session.status()["state"] != "stopped":
                had_launcher = False
                _say("The session goes on. `craniux gui --attach` reopens the launcher, and Ctrl+C stops the session.")

    def _report(self, session: Session) -> None:
        status, changes = session.status(), [each["changes"] for each in session.changes()]
        outcome: dict[str, Any] = {"runs": status["runs"], "decoder": status["decoder"], "changes": changes}
        try:
            session.wait()
            failure = ""
        except CraniuxError as error:
            _say(failure := str(error))
        for path in outcome["runs"]:
            print(path, flush=True)
        self.group.tell("launcher", kind="ended", failure=failure, **outcome)

    def attach(self, client: Client, names: list[str], monitor: int) -> None:
        """Show a session that runs elsewhere, until it ends or its last window is closed."""
        self.group.options = Windows(monitor=monitor).options()
        self.group.attach(client)
        try:
            self.group.open(names)
            patience = _LOCAL_PATIENCE_SECONDS if client.address[0] == LOOPBACK else _PATIENCE_SECONDS
            heard_at, state = time.monotonic(), ""
            while self.group.windows and state != "stopped" and not self._interrupted():
                self.group.serve(0.2)
                try:
                    state, heard_at = client.status()["state"], time.monotonic()
                except NoAnswerError:
                    if state == "stopping" or time.monotonic() - heard_at > patience:
                        _say("The session has ended, or cannot be reached.")
                        return
        finally:
            self.group.close()
