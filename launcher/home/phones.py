"""The service's side of the phone protocol, the same over every link. docs/home-protocols.md describes it."""

import json
import logging
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from craniux import wire
from craniux.errors import CraniuxError, explain

from .pairing import Pairing
from .wording import plain_words

VERSION = 1
# The page pings every two seconds.
_SILENT_SECONDS = 5.0

Message = dict[str, Any]
Answer = Callable[[str], None]

log = logging.getLogger("craniux.home")


@dataclass
class _Connection:
    phone: str = ""
    known: Message = field(default_factory=dict)
    # None for a phone that never says whether its page is on show.
    is_visible: bool | None = None
    heard_at: float = 0.0


def text_of(message: Message, name: str) -> str:
    if not isinstance(value := message.get(name, ""), str):
        raise CraniuxError(f"`{name}` must be text.")
    return value


class Phones:
    """Any thread may call it. Only a paired phone's requests reach `serve`, which answers each with an error or ''."""

    def __init__(
        self, pairing: Pairing, send: Callable[[int, str | None], None], serve: Callable[[Message, Answer], None]
    ) -> None:
        self._pairing, self._send_text, self._serve = pairing, send, serve
        self._connections: dict[int, _Connection] = {}
        self._state: Message = {}
        self._lock = threading.RLock()

    def _send(self, number: int, /, **message: Any) -> None:
        if message.get("error"):
            message["error"] = plain_words(message["error"])
        self._send_text(number, json.dumps(message, separators=(",", ":")))

    def heard(self, number: int, text: str | None) -> None:
        received_ns = time.perf_counter_ns()
        with self._lock:
            if text is None:
                self._connections.pop(number, None)
                return
            connection, message = self._connections.setdefault(number, _Connection()), {}
            try:
                message, connection.heard_at = _parse(text), time.monotonic()
                if isinstance(message.get("visible"), bool):
                    connection.is_visible = message["visible"]
                self._take(number, connection, {**message, "received_ns": received_ns})
            except Exception as error:
                if not isinstance(error, CraniuxError):
                    log.error("A phone's message failed. %s", explain(error))
                cause = str(error) if isinstance(error, CraniuxError) else "That failed. The lab's log says why."
                self._send(number, type="done" if connection.phone else "refused", id=message.get("id"), error=cause)

    def _take(self, number: int, connection: _Connection, message: Message) -> None:
        if message["type"] in ("pair", "hello"):
            connection.phone, connection.known = "", {}
            if message.get("version") != VERSION:
                raise CraniuxError("The app and the computer are of different versions. Load the page again.")
            token = text_of(message, "token")
            if message["type"] == "pair":
                token = self._pairing.pair(text_of(message, "code"), text_of(message, "name"))
            connection.phone = self._pairing.identify(token)
            if connection.phone:
                self._send(number, type="welcome", token=token, phone=connection.phone)
                self._update(number, connection)
                return
        if not self._pairing.is_paired(connection.phone):
            self._shut_out(number, connection)
        elif message["type"] == "ping":
            self._send(number, type="pong", text=text_of(message, "text"))
        else:
            self._serve(message, lambda error: self._send(number, type="done", id=message.get("id"), error=error))

    def _shut_out(self, number: int, connection: _Connection) -> None:
        connection.phone = ""
        self._send(number, type="refused", error="This phone is not paired.", unpaired=True)

    def _paired(self) -> dict[int, _Connection]:
        for number, connection in self._connections.items():
            if connection.phone and not self._pairing.is_paired(connection.phone):
                self._shut_out(number, connection)
        return {number: connection for number, connection in self._connections.items() if connection.phone}

    def is_any_at_hand(self) -> bool:
        """Whether some phone has its Stop button on show."""
        with self._lock:
            since = time.monotonic() - _SILENT_SECONDS
            return any(
                each.is_visible is None or (each.is_visible and each.heard_at > since)
                for each in self._paired().values()
            )

    def _update(self, number: int, connection: _Connection) -> None:
        changes = {name: part for name, part in self._state.items() if connection.known.get(name, ...) != part}
        connection.known = self._state
        if changes:
            self._send(number, type="state", state=changes)

    def publish(self, state: Message) -> None:
        """Send each phone the parts that have changed, since Bluetooth is slow."""
        with self._lock:
            self._state = {**self._state, **state}
            for number, connection in self._paired().items():
                self._update(number, connection)

    def broadcast(self, message: Message) -> None:
        with self._lock:
            for number in self._paired():
                self._send(number, **message)


def _parse(text: str) -> Message:
    def refuse(constant: str) -> None:
        raise ValueError(constant)

    try:
        message = json.loads(text, parse_constant=refuse)
    except (ValueError, RecursionError):
        message = None
    wire.check_nesting(message, "The message")
    if not (isinstance(message, dict) and isinstance(message.get("type"), str)):
        raise CraniuxError("A message must be a JSON object with a `type`.")
    return message
