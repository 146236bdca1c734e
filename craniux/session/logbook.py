"""The log of a session's processes on all hosts: in order, in a file, and for clients."""

import datetime
import logging
import threading
from collections import deque
from contextlib import suppress
from pathlib import Path

from craniux.messages.status import LogLine

_LEVELS = {"INFO": logging.INFO, "WARNING": logging.WARNING, "ERROR": logging.ERROR}
_MAX_FILE_BYTES = 20_000_000

log = logging.getLogger("craniux.session")


class Logbook(logging.Handler):
    """It takes what the thread that made it logs, so that two sessions of one program stay apart."""

    def __init__(self, path: Path) -> None:
        super().__init__(logging.INFO)
        self._path, self._owner = path, threading.get_ident()
        self._lines: deque[LogLine] = deque(maxlen=1000)
        self._count = 0
        self._last_levels: dict[str, int] = {}
        log.setLevel(min(log.level or logging.INFO, logging.INFO))
        log.addHandler(self)

    def relay(self, role: str, line: str) -> None:
        """Log a process's line. One with no level of its own, as in a traceback, keeps the last."""
        word, _, rest = line.partition(" ")
        if word in _LEVELS:
            self._last_levels[role], line = _LEVELS[word], rest
        log.log(self._last_levels.get(role, logging.INFO), "%s", line, extra={"source": role})

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread != self._owner:
            return
        self._count += 1
        when = datetime.datetime.fromtimestamp(record.created).isoformat(" ", "seconds")
        source, level, text = getattr(record, "source", "session"), record.levelname.lower(), record.getMessage()
        self._lines.append({"number": self._count, "time": when, "level": level, "source": source, "text": text})
        with suppress(OSError):
            if self._path.exists() and self._path.stat().st_size > _MAX_FILE_BYTES:
                self._path.replace(self._path.with_suffix(".old.log"))
            with self._path.open("a", encoding="utf-8", errors="replace") as file:
                file.write(f"{when} {level} {source}: {text}\n")

    def lines_after(self, number: int) -> list[LogLine]:
        return [line for line in list(self._lines) if line["number"] > number]

    def close(self) -> None:
        log.removeHandler(self)
        super().close()
