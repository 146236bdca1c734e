"""A window's line to a session. Every call that may wait runs on another thread, and answers on Qt's."""

import json
import os
import queue
import subprocess
import sys
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from pyqtgraph.Qt import QtCore

from craniux import Client, CraniuxError, wire
from craniux.errors import explain
from craniux.messages import to_session
from craniux.messages.parts import PartDescription, Settings
from craniux.messages.states import SessionState
from craniux.messages.status import SessionStatus

_POLL_MS = 200
_STATE_WORDS = {"": "Recording", "waiting": "Waiting for you", "resting": "Measuring rest"}


def state_text(status: SessionStatus) -> str:
    if status["state"] == "running":
        return _STATE_WORDS.get(status["paused"], f"Paused: {status['paused']}")
    return "Not recording" if status["state"] == "suspended" else status["state"].capitalize()


def _fits(part: PartDescription, settings: Settings) -> bool:
    """The settings may be of a newer installation than the status has told of."""
    now = settings[part["id"]]["parameters"] if part["id"] in settings else {}
    return all(now.get(name) == part["values"][name] for name, each in part["parameters"].items() if not each["live"])


def run_command(*arguments: str | Path) -> dict[str, Any]:
    """What `craniux ARGUMENTS --json` prints. In a process of its own, a vendor's library cannot take a window down."""
    command = [sys.executable, "-P", "-m", "craniux", str(arguments[0]), "--json", *map(str, arguments[1:])]
    environment = {**os.environ, "PYTHONIOENCODING": "utf-8"}
    done = subprocess.run(command, capture_output=True, encoding="utf-8", errors="replace", env=environment)
    for line in reversed(done.stdout.splitlines()):
        with suppress(ValueError):
            if isinstance(answer := json.loads(line), dict):
                return answer
    said = done.stderr.rpartition("craniux: ")[2].strip()[-1500:]
    raise CraniuxError(said or f"It ended with code {done.returncode}, and did not say why.")


class Mailbox(QtCore.QObject):
    """Any thread may `post` a call, which is then made on Qt's."""

    _posted = QtCore.Signal(object)

    def __init__(self) -> None:
        super().__init__()
        self._posted.connect(self._deliver, QtCore.Qt.ConnectionType.QueuedConnection)

    def post(self, function: Callable[[Any], None], argument: Any) -> None:
        self._posted.emit((function, argument))

    def _deliver(self, letter: Any) -> None:
        letter[0](letter[1])


class Worker:
    """Does jobs in order on a thread of its own. `then` gets the result, or `refused` a `CraniuxError`."""

    def __init__(self) -> None:
        self.pending = 0
        self._closed = False
        self._mailbox = Mailbox()
        self._jobs: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._thread.start()

    def run(
        self,
        job: Callable[[], Any],
        then: Callable[[Any], Any] | None = None,
        refused: Callable[[CraniuxError], Any] | None = None,
    ) -> None:
        self.pending += 1
        self._jobs.put((job, then, refused))

    def _work(self) -> None:
        while (order := self._jobs.get()) and not self._closed:
            job, then, refused = order
            try:
                outcome = then, job()
            except CraniuxError as error:
                outcome = refused, error
            except Exception as error:
                outcome = refused, CraniuxError(explain(error))
            self._mailbox.post(self._finish, outcome)

    def _finish(self, outcome: Any) -> None:
        self.pending -= 1
        if outcome[0] and not self._closed:
            outcome[0](outcome[1])

    def close(self) -> None:
        """Drop the jobs that have not begun."""
        self._closed = True
        self._jobs.put(None)

    def join(self) -> None:
        self._thread.join()


class SessionLink(QtCore.QObject):
    """It polls the status, and after `follow` keeps a role's `parts` current: their descriptions, with `settings`."""

    status_changed = QtCore.Signal(object)
    parts_changed = QtCore.Signal(object)
    lost = QtCore.Signal(object)
    refused = QtCore.Signal(object)

    def __init__(self, client: Client) -> None:
        super().__init__()
        self.client = client
        self.status: SessionStatus | None = None
        # A slow request must hold up neither the status, a stop nor a note.
        self.polls, self.requests, self.urgent, self.notes = Worker(), Worker(), Worker(), Worker()
        self._role, self._fetching = "", False
        self._revision: list[int] | None = None
        self._described: tuple[list[int], list[PartDescription]] = ([], [])
        self._timer = QtCore.QTimer(self)
        self._timer.timeout.connect(self._poll)
        self._timer.start(_POLL_MS)
        self._poll()

    @classmethod
    def to(cls, session: wire.Message) -> Self:
        return cls(Client((session["address"][0], session["address"][1]), session["key"]))

    @property
    def state(self) -> SessionState:
        return self.status["state"] if self.status else "starting"

    def follow(self, role: str) -> None:
        self._role = role

    def _poll(self) -> None:
        if not self.polls.pending:
            self.polls.run(self.client.status, self._take_status, self.lost.emit)

    def _take_status(self, status: SessionStatus) -> None:
        self.status = status
        self.status_changed.emit(status)
        self._fetch_parts()

    def _fetch_parts(self) -> None:
        process = self.status["processes"].get(self._role) if self.status else None
        revision = process["revision"] if process else None
        if revision and revision != self._revision and not self._fetching:
            self._fetching, self._revision = True, revision
            self.requests.run(lambda: self._read_parts(revision[:2]), self._take_parts, self._miss_parts)

    def _read_parts(self, installation: list[int]) -> list[dict[str, Any]]:
        # A description is long, and changes only with a swap or a restart.
        settings = self.client.settings(self._role)
        if installation != self._described[0] or not all(_fits(part, settings) for part in self._described[1]):
            self._described = installation, self.client.describe(self._role)
        return [{**part, "settings": settings[part["id"]]} for part in self._described[1]]

    def _take_parts(self, parts: list[dict[str, Any]]) -> None:
        self._fetching = False
        self.parts_changed.emit(parts)

    def _miss_parts(self, error: CraniuxError) -> None:
        self._fetching, self._revision = False, None

    def request(self, job: Callable[[], Any], then: Callable[[Any], Any] | None = None, key: str = "") -> None:
        """Make a call that changes the session. A refusal that names no setting is given `key`."""

        def settle(answer: Any) -> None:
            if isinstance(answer, CraniuxError):
                self.refused.emit(CraniuxError(str(answer), answer.key or key))
            elif then:
                then(answer)
            self._revision = None
            self._fetch_parts()

        self.requests.run(job, settle, settle)

    def halt(self) -> None:
        """Stop the devices at once, and suspend."""
        self.urgent.run(lambda: self.client.connection.call(to_session.Halt(), 3.0))
        self.request(self.client.suspend)

    def set(self, changes: Mapping[str, Any]) -> None:
        self.request(lambda: self.client.set(changes), key=next(iter(changes), ""))

    def do(self, action: str, /, **arguments: Any) -> None:
        self.request(lambda: self.client.do(action, **arguments), key=action)

    def close(self) -> None:
        self._timer.stop()
        workers = (self.polls, self.requests, self.urgent, self.notes)
        for worker in workers:
            worker.close()

        def release() -> None:
            for worker in workers:
                worker.join()
            self.client.close()

        threading.Thread(target=release, daemon=True).start()
