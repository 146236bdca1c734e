"""The agent of a remote host: it keeps the processes that a launcher with the lab's key asks for."""

import logging
import os
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import zmq

from craniux import wire
from craniux.engine import registry
from craniux.errors import CraniuxError, listing
from craniux.ring.network import Answers, Network
from craniux.session.crew import PROCESSES
from craniux.session.hosts import versions
from craniux.session.keeper import Keeper

_FORGET_SECONDS = 24 * 3600.0
_READING_REQUESTS = ("report", "clock", "versions")

log = logging.getLogger("craniux.agent")


@dataclass
class _Guest:
    keeper: Keeper
    heard_at: float = field(default_factory=time.monotonic)
    closing: threading.Thread | None = None


class Agent:
    """Engine files are loaded from `folders` only. Runs are recorded beneath `data` only."""

    def __init__(self, key: str, address: str, port: int, folders: list[Path], data: Path, silence: float) -> None:
        self._key, self._address, self._data, self._silence = key, address, data.resolve(), silence
        self._folders = [str(folder.resolve()) for folder in folders]
        registry.restrict_files(self._folders)
        self._network = Network(key, address)
        self._router, self.port = self._network.listen(zmq.ROUTER, port)
        self._answers = Answers(self._router, self, _READING_REQUESTS)
        self._identity = os.urandom(8)
        self._guests: dict[str, _Guest] = {}

    def serve(self) -> None:
        try:
            while True:
                if self._router.poll(200):
                    peer, *parts = self._router.recv_multipart()
                    with suppress(wire.MalformedMessageError):
                        self._answers.serve(peer, wire.unpack(parts[0]))
                for session, guest in list(self._guests.items()):
                    silent = time.monotonic() - guest.heard_at
                    if silent > _FORGET_SECONDS:
                        del self._guests[session]
                    elif silent > self._silence and not guest.closing:
                        log.warning(
                            "The launcher of session %s is silent. Its processes close their run and exit.", session
                        )
                        self.on_close(session)
        finally:
            for session, guest in self._guests.items():
                self.on_close(session)
                if guest.closing:
                    guest.closing.join()
            self._network.close()

    def on_versions(self) -> dict[str, str]:
        return versions()

    def on_clock(self) -> int:
        return time.perf_counter_ns()

    def on_start(self, session: str, role: str, life: int, setup: dict[str, Any], ports: list[int]) -> None:
        if role not in PROCESSES:
            raise CraniuxError(f"An agent starts only {listing(PROCESSES)}.")
        if role == "recorder":
            setup["out"] = str(self._recording_folder(setup["out"]))
        if session not in self._guests or self._guests[session].closing:
            count = self._guests[session].keeper.report(0)["after"] if session in self._guests else 0
            self._guests[session] = _Guest(Keeper(self._key, self._address, ports, self._folders, count))
        self._guests[session].keeper.start(role, life, {**setup, "threads": False})
        log.info("Session %s: %s is started.", session, role)

    def _recording_folder(self, out: str) -> Path:
        """A launcher's folder that does not lie beneath ours gives only its last name."""
        folder = (self._data / out).resolve()
        if folder.is_relative_to(self._data):
            return folder
        name = out.replace("\\", "/").rstrip("/").rpartition("/")[2]
        return self._data / (name if name.strip(".") and ":" not in name else "runs")

    def on_report(self, session: str, after: int) -> dict[str, Any]:
        if session not in self._guests:
            return {"agent": self._identity}
        self._guests[session].heard_at = time.monotonic()
        return {"agent": self._identity, **self._guests[session].keeper.report(after)}

    def on_release(self, session: str, role: str) -> None:
        if session in self._guests:
            self._guests[session].keeper.release(role)

    def on_close(self, session: str) -> None:
        guest = self._guests.get(session)
        if guest and not guest.closing:
            guest.closing = threading.Thread(target=guest.keeper.close, daemon=True)
            guest.closing.start()
            log.info("Session %s is closed.", session)
