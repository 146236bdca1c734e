"""The agent of a remote host: it keeps the processes that a launcher with the lab's key asks for."""

import logging
import os
import threading
import time
from dataclasses import dataclass, field
from pathlib import Path

import zmq
from msgspec.structs import replace

from craniux.engine import registry
from craniux.errors import CraniuxError, listing
from craniux.messages import to_agent
from craniux.messages.request import Clock
from craniux.messages.setup import Placement, RecorderSetup
from craniux.session.children import ChildProcesses
from craniux.session.hosts import versions
from craniux.session.links import PROCESSES
from craniux.transport.calls import Answerer, Handlers
from craniux.transport.network import Network

_FORGET_SECONDS = 24 * 3600.0
# A launcher asks ten times a second. After this long, nobody could press Stop.
_UNATTENDED_SECONDS = 1.5

log = logging.getLogger("craniux.agent")


@dataclass
class _HostedSession:
    children: ChildProcesses
    heard_at: float = field(default_factory=time.monotonic)
    closing: threading.Thread | None = None
    stop_seconds: float = 0.0


class Agent:
    """Engine files are loaded from `folders` only. Runs are recorded beneath `data` only."""

    def __init__(self, key: str, address: str, port: int, folders: list[Path], data: Path, silence: float) -> None:
        self._key, self._address, self._data, self._silence = key, address, data.resolve(), silence
        self._folders = [str(folder.resolve()) for folder in folders]
        registry.restrict_files(self._folders)
        self._network = Network(key, address)
        router, self.port = self._network.listen(zmq.ROUTER, port)
        self._answerer = Answerer(router, Handlers(self))
        self._identity = os.urandom(8)
        self._sessions: dict[str, _HostedSession] = {}

    def serve(self) -> None:
        try:
            while True:
                self._answerer.serve_next(200)
                for session, hosted in list(self._sessions.items()):
                    silent = time.monotonic() - hosted.heard_at
                    hosted.children.pulse.launcher_is_silent = silent > _UNATTENDED_SECONDS
                    if silent > _FORGET_SECONDS:
                        del self._sessions[session]
                    elif silent > self._silence and not hosted.closing:
                        log.warning(
                            "The launcher of session %s is silent. Its processes close their run and exit.", session
                        )
                        self._close(session)
        finally:
            for session in self._sessions:
                self._close(session)
            for hosted in self._sessions.values():
                if hosted.closing:
                    hosted.closing.join()
            self._network.close()

    def on_versions(self, request: to_agent.Versions) -> dict[str, str]:
        return versions()

    def on_clock(self, request: Clock) -> int:
        return time.perf_counter_ns()

    def on_start(self, request: to_agent.Start) -> bytes:
        session, setup = request.session, replace(request.setup, as_thread=False)
        if setup.role not in PROCESSES or (setup.role == "recorder") != isinstance(setup, RecorderSetup):
            raise CraniuxError(f"An agent starts only {listing(PROCESSES)}, each with its own kind of set-up.")
        if isinstance(setup, RecorderSetup):
            setup.out = str(self._recording_folder(setup.out))
        if session not in self._sessions or self._sessions[session].closing:
            count = self._sessions[session].children.report(0, float("inf")).after if session in self._sessions else 0
            placement = Placement(self._key, self._address, request.ports, self._folders)
            self._sessions[session] = _HostedSession(ChildProcesses(placement, count))
        if isinstance(setup, RecorderSetup):
            self._sessions[session].stop_seconds = setup.stop_seconds
        self._sessions[session].children.start(request.life, setup)
        log.info("Session %s: %s is started.", session, setup.role)
        return self._identity

    def _recording_folder(self, out: str) -> Path:
        """A launcher's folder that does not lie beneath ours gives only its last name."""
        folder = (self._data / out).resolve()
        if folder.is_relative_to(self._data):
            return folder
        name = out.replace("\\", "/").rstrip("/").rpartition("/")[2]
        return self._data / (name if name.strip(".") and ":" not in name else "runs")

    def on_report(self, request: to_agent.Report) -> to_agent.AgentReport:
        if not (hosted := self._sessions.get(request.session)):
            return to_agent.AgentReport(self._identity)
        hosted.heard_at = time.monotonic()
        return to_agent.AgentReport(self._identity, hosted.children.report(request.after))

    def on_release(self, request: to_agent.Release) -> None:
        if hosted := self._sessions.get(request.session):
            hosted.children.release(request.role)

    def on_close(self, request: to_agent.Close) -> None:
        self._close(request.session)

    def _close(self, session: str) -> None:
        hosted = self._sessions.get(session)
        if hosted and not hosted.closing:
            hosted.closing = threading.Thread(
                target=hosted.children.close, args=(hosted.stop_seconds + 5,), daemon=True
            )
            hosted.closing.start()
            log.info("Session %s is closed.", session)
