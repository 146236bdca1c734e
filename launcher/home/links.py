"""The process that carries messages to and from phones. It knows no token, and the service outlives its faults."""

import logging
import queue
import subprocess
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import IO, TYPE_CHECKING

from craniux import wire
from craniux.errors import CraniuxError, require
from craniux.transport import child

from .settings import Home

if TYPE_CHECKING:
    from .certificates import Certificates

_MODULE = "craniux.guis.phone"
_RESTART_SECONDS, _RENEW_SECONDS = 3.0, 3.0
_MAX_QUEUED = 1000

log = logging.getLogger("craniux.home")


class Links(threading.Thread):
    """`heard` gets each connection's number and text, and None when it has closed. Numbers are never used twice."""

    def __init__(self, home: Home, heard: Callable[[int, str | None], None]) -> None:
        super().__init__(name="links", daemon=True)
        files = {name: str(home.path(typed)) for name in ("certificate", "key") if (typed := getattr(home.phone, name))}
        self._setup = {**home.phone.model_dump(), **files, "seed": str(home.folder)}
        self._home, self._heard = home, heard
        self._certificates: Certificates | None = None
        self._renew_at = 0.0
        self._outbox: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self._closing = threading.Event()
        self._next_number = 1
        self.problems: dict[str, str] = {}
        if home.has_own_authority:
            # Without the file the server offers no link at all, and never a plain one.
            self._setup |= dict.fromkeys(("certificate", "key"), str(home.own_certificate))
            self.renew_certificate()

    def renew_certificate(self) -> None:
        """Call it regularly."""
        if self._home.has_own_authority and time.monotonic() >= self._renew_at:
            self._renew_at = time.monotonic() + _RENEW_SECONDS
            try:
                require("cryptography", "home")
                from .certificates import Certificates

                self._certificates = self._certificates or Certificates(self._home)
                self._setup["authority"] = self._certificates.authority_text
                self._certificates.renew()
                self._take("certificate", "", set())
            except (CraniuxError, OSError, ValueError) as error:
                self._take("certificate", f"The private link has no new certificate. {error}", set())

    def send(self, connection: int, text: str | None) -> None:
        """Never waits. None hangs up."""
        if self._outbox.qsize() < _MAX_QUEUED:
            self._outbox.put(wire.pack([connection, text]))

    def run(self) -> None:
        while not self._closing.is_set():
            self._outbox, connections = queue.SimpleQueue(), set[int]()
            self._outbox.put(wire.pack({**self._setup, "first_number": self._next_number}))
            with suppress(OSError), child.spawn(_MODULE) as process:
                assert process.stdin and process.stdout
                self._process = process
                threading.Thread(target=_write, args=(self._outbox, process.stdin), daemon=True).start()
                if self._closing.is_set():
                    self._outbox.put(None)
                while frame := wire.read_frame(process.stdout):
                    source, text = wire.unpack(frame)
                    self._take(source, text, connections)
                self._outbox.put(None)
            for connection in connections:
                self._heard(connection, None)
            if not self._closing.wait(_RESTART_SECONDS):
                log.warning("The phone's server ended, and is started again.")

    def _take(self, source: int | str, text: str | None, connections: set[int]) -> None:
        if isinstance(source, str):
            if text and text != self.problems.get(source):
                log.error("%s", text)
            self.problems = {**self.problems, source: text or ""}
            return
        self._next_number = max(self._next_number, source + 1)
        (connections.discard if text is None else connections.add)(source)
        self._heard(source, text)

    def close(self) -> None:
        self._closing.set()
        self._outbox.put(None)
        self.join(5)
        if self.is_alive():
            self._process.kill()
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(5)


def _write(outbox: "queue.SimpleQueue[bytes | None]", pipe: IO[bytes]) -> None:
    with suppress(OSError, ValueError), pipe:
        while (frame := outbox.get()) is not None:
            wire.write_frame(pipe, frame)
