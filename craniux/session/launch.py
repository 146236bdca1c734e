"""Runs a session from Python."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from craniux.errors import CraniuxError
from craniux.messages import to_session
from craniux.messages.status import LogLine, SessionStatus
from craniux.messages.to_session import LiveChange
from craniux.session.client import Client
from craniux.session.config import SessionConfig
from craniux.session.files import load_session
from craniux.session.setups import LaunchOptions
from craniux.session.thread import SessionThread
from craniux.system import system

_HURRY_SECONDS = 2.0


@dataclass
class Outcome:
    """What a session left. `failure` is empty, or why it ended early."""

    runs: list[Path]
    blocks: int
    lost_samples: int
    results: dict[str, Any]
    seed: int
    failure: str = ""


class SessionFailedError(CraniuxError):
    """A session that had begun ended early. Its runs are whole. `faulted` if no setting was the cause."""

    def __init__(self, outcome: Outcome, faulted: bool) -> None:
        super().__init__(outcome.failure)
        self.outcome, self.faulted = outcome, faulted


class Session(Client):
    """A session that this program has started, and ends when it ends. Leaving a `with` block stops it."""

    def __init__(self, thread: SessionThread) -> None:
        assert thread.server is not None
        super().__init__(thread.server.address, thread.key)
        self._thread = thread

    def status(self) -> SessionStatus:
        return self._thread.status

    def log(self, after: int = 0) -> list[LogLine]:
        return self._thread.on_log(to_session.Log(after))

    def changes(self) -> list[LiveChange]:
        return self._thread.on_changes(to_session.Changes())

    def stop(self) -> None:
        self._thread.request_stop()
        self._join()

    def hurry(self) -> None:
        """Begin to stop, and give the run files only 2 s more. `craniux recover` builds any that is left."""
        self._thread.lifecycle.give_up_within(_HURRY_SECONDS)
        self._thread.request_stop()

    def close(self) -> None:
        """Stop the session."""
        self.stop()
        super().close()

    def _join(self) -> None:
        # In slices, since on Windows Ctrl+C does not end a wait without a timeout.
        try:
            while self._thread.is_alive():
                self._thread.join(0.2)
        except KeyboardInterrupt:
            if self._thread.lifecycle.stop_wanted.is_set():
                self.hurry()
            raise

    def wait(self) -> Outcome:
        """Wait until the session has ended. Raises `CraniuxError` if it failed."""
        self._join()
        if self._thread.error:
            raise self._thread.error
        status, lifecycle, runs = self.status(), self._thread.lifecycle, self._thread.runs
        unwritten = runs.errors
        if runs.run and runs.run not in runs.closed:
            unwritten.append(
                "The last run's file was not finished. Its journal holds what reached the disk. On the recorder's "
                f"host, run: craniux recover {system.quoted(self._thread.recording_folder)}"
            )
        outcome = Outcome(
            [Path(path) for path in status["runs"]],
            status["block"],
            status["lost_samples"],
            status["results"],
            status["seed"],
            failure="\n".join(filter(None, [lifecycle.failure, *unwritten])),
        )
        if outcome.failure:
            raise SessionFailedError(outcome, lifecycle.faulted or bool(unwritten))
        return outcome


def start_session(
    session: str | Path | SessionConfig,
    set: Mapping[str, Any] | None = None,
    *,
    out: str | Path = "runs",
    seconds: float | None = None,
    fast: bool = False,
    seed: int | None = None,
    windows: bool = False,
    suspended: bool = False,
    one_process: bool = False,
    attended: bool | None = None,
) -> Session:
    """Start a session file or a preset, and return once it has passed preflight and runs.

    `set` changes its keys. It ends with its protocol or its file, or after `seconds` of signal. `fast` is unpaced.
    With `suspended` it waits for `resume`. With `one_process` the engines are threads, where a debugger reaches them.
    An `attended` session waits for `next` where its protocol says so, and after a failed step. By default a session
    is attended if it has an amplifier and `windows`.
    """
    if seconds is not None and not (math.isfinite(seconds) and seconds > 0):
        raise CraniuxError(f"A session cannot last {seconds} seconds. Give a positive number.")
    config = load_session(session, {**(set or {}), **({} if seed is None else {"seed": seed})})
    thread = SessionThread(config, LaunchOptions(Path(out), seconds, fast, one_process, windows, suspended, attended))
    thread.start()
    try:
        while not thread.started.wait(0.2):
            pass
    except KeyboardInterrupt:
        thread.request_stop()
        thread.join()
        raise
    if thread.error:
        thread.join()
        raise thread.error
    return Session(thread)


def run_session(
    session: str | Path | SessionConfig,
    set: Mapping[str, Any] | None = None,
    *,
    out: str | Path = "runs",
    seconds: float | None = None,
    fast: bool = False,
    seed: int | None = None,
) -> Outcome:
    """Run a session to its end, without windows. The arguments are those of `start_session`."""
    with start_session(session, set, out=out, seconds=seconds, fast=fast, seed=seed) as running:
        return running.wait()
