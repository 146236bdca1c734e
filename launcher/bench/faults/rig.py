"""One `craniux run` between the amplifier and a hand, with all that it takes to do it harm. It needs a POSIX system."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, Self

import psutil

from craniux import Client, CraniuxError
from craniux.messages.status import SessionStatus
from craniux.session.directory import live_session
from craniux.session.encryption import write_key
from craniux.system import system
from craniux.transport.calls import NoAnswerError
from craniux.transport.network import LOOPBACK, new_key

from .hardware import Amplifier, Hand, free_port

# Windows lacks these, and loads this module only to list the case.
SIGKILL, SIGSTOP, SIGCONT = (getattr(signal, name, signal.SIGTERM) for name in ("SIGKILL", "SIGSTOP", "SIGCONT"))

_STEP_SECONDS = 2.5
_ROUNDS = 40
# Root would write into a read-only folder. This gives that right up, for all that is started from there.
_WITHOUT_OVERRIDE = "import ctypes, os, sys; ctypes.CDLL(None).prctl(24, 1); os.execv(sys.argv[1], sys.argv[1:])"

_SESSION = """
[processing]
engine = "linear"
collect = true

[application]
engine = "engines.py:Counter"

[companions.{companion}]
"""
_ROUND = """
[[protocol]]
name = "gathering"
seconds = {seconds}

[[protocol]]
name = "fitting"
do = ["processing.train"]
on_failure = "continue"
"""


def wait_until(condition: Callable[[], object], seconds: float, what: str) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise CraniuxError(f"It took over {seconds:g} s until {what}.")
        time.sleep(0.01)


class Rig:
    """The decoder gathers examples throughout, and trains every few seconds. The `hosted` processes run on an agent.

    `frozen` has the stretches of time in which every process was stopped, and `unattended` those of the launcher alone.
    """

    def __init__(
        self,
        folder: Path,
        hand: Hand,
        has_counter: bool = True,
        hosted: Collection[str] = (),
        changes: Mapping[str, Any] | None = None,
        environment: Mapping[str, str] | None = None,
    ) -> None:
        self.folder, self.out, self.home = folder.absolute(), folder.absolute() / "runs", folder.absolute() / "home"
        self.hand, self.amplifier, self.hosted = hand, Amplifier(has_counter), hosted
        self._changes = changes or {}
        self.environment = {
            **os.environ,
            **(environment or {}),
            "CRANIUX_HOME": str(self.home),
            "TMPDIR": str(self.folder / "temporary"),
            "PYTHONPATH": os.pathsep.join(filter(None, [str(self.folder / "site"), os.environ.get("PYTHONPATH")])),
        }
        self.frozen: list[tuple[float, float]] = []
        self.unattended: list[tuple[float, float]] = []
        self.agent: subprocess.Popen[bytes] | None = None
        self._agent_address = f"{LOOPBACK}:{free_port(socket.SOCK_STREAM)}"
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        with self._cleanup as cleanup:
            for each in (self.hand.close, self.amplifier.close, self._kill_all):
                cleanup.callback(each)
            self._write_files()
            if self.hosted:
                self.start_agent()
            changes = (f"--set={key}={value}" for key, value in self._settings().items())
            self.launcher = self._start("run", "session.toml", "--headless", "--json", "--out", str(self.out), *changes)
            wait_until(lambda: live_session(self.out) or self.launcher.poll() is not None, 60, "it started")
            if not (found := live_session(self.out)):
                raise CraniuxError(f"The session did not start. {self.log}")
            self.client = cleanup.enter_context(Client((found["address"][0], found["address"][1]), found["key"]))
            wait_until(self._answers, 180, "it answered")
            self.client.wait_for(lambda status: status["state"] == "running", 180)
            self._cleanup = cleanup.pop_all()
        return self

    def _answers(self) -> bool:
        """On a busy computer, a session that is starting can take longer than a client waits."""
        try:
            return self.client.status()["state"] != "starting"
        except NoAnswerError:
            return False

    def __exit__(self, *exception: object) -> None:
        self._cleanup.close()

    def _write_files(self) -> None:
        for name in ("site", "temporary"):
            (self.folder / name).mkdir(parents=True)
        shutil.copy(Path(__file__).with_name("engines.py"), self.folder)
        shutil.copy(Path(__file__).with_name("failing_disk.py"), self.folder / "site" / "sitecustomize.py")
        write_key(self.home / "lab.key", new_key())
        text = _SESSION.format(companion=json.dumps(f"{self.folder / 'engines.py'}:Bystander"))
        (self.folder / "session.toml").write_text(text + _ROUND.format(seconds=_STEP_SECONDS) * _ROUNDS, "utf-8")

    def _settings(self) -> dict[str, Any]:
        return {
            **{f"acquisition.{name}": value for name, value in self.amplifier.settings().items()},
            "acquisition.stages": "ar-spectrum",
            **{f"application.hand.{name}": value for name, value in self.hand.settings().items()},
            **{f"{role}.host": self._agent_address for role in self.hosted},
            **self._changes,
        }

    def _start(self, *arguments: str) -> "subprocess.Popen[bytes]":
        command = [sys.executable, "-P", "-m", "craniux", *arguments]
        if system.user_number() == 0:
            command = [sys.executable, "-S", "-c", _WITHOUT_OVERRIDE, *command]
        with (self.folder / f"{arguments[0]}.out").open("wb") as out, (self.folder / "log").open("ab") as log:
            return subprocess.Popen(command, cwd=self.folder, env=self.environment, stdout=out, stderr=log)

    def start_agent(self) -> None:
        listening = self.log.count("Listening on")
        folder = str(self.folder)
        self.agent = self._start("host", "--listen", self._agent_address, "--allow", folder, "--data", folder)
        wait_until(lambda: self.log.count("Listening on") > listening, 60, "the agent listened")

    @property
    def log(self) -> str:
        with suppress(FileNotFoundError):
            return (self.folder / "log").read_text("utf-8", "replace")
        return ""

    def processes(self) -> list[psutil.Process]:
        """All that it has started, and all that those have, whoever their parent is by now."""
        found = []
        for process in psutil.process_iter():
            with suppress(psutil.Error):
                if process.environ().get("CRANIUX_HOME") == str(self.home):
                    found.append(process)
        return found

    def process(self, name: str, status: SessionStatus | None = None) -> psutil.Process:
        """A role, or `recorder`, `companion` or `launcher`."""
        if name == "launcher":
            return psutil.Process(self.launcher.pid)
        status = status or self.client.status()
        if name == "companion":
            return psutil.Process(next(iter(status["companions"].values()))["pid"])
        if not (pid := status["processes"][name]["pid"]):
            raise psutil.NoSuchProcess(0)
        return psutil.Process(pid)

    @contextmanager
    def stopped(
        self, processes: list[psutil.Process], noted_in: list[tuple[float, float]] | None = None
    ) -> Iterator[None]:
        began = time.monotonic()
        try:
            signal_all(processes, SIGSTOP)
            yield
        finally:
            signal_all(processes, SIGCONT)
            if noted_in is not None:
                noted_in.append((began, time.monotonic()))

    def await_health(self, seconds: float = 30.0) -> SessionStatus:
        """Until every process is well, and the hand is being driven again."""

        def is_well(status: SessionStatus) -> bool:
            everyone: list[Any] = [*status["processes"].values(), *status["companions"].values()]
            alive = all(each["health"] == "good" and psutil.pid_exists(each["pid"]) for each in everyone)
            commands = [text for text in self.hand.texts[known:] if text.startswith("go")]
            return alive and status["state"] == "running" and len(commands) >= 3

        known = len(self.hand.heard)
        return self.client.wait_for(is_well, seconds)

    def await_end(self, seconds: float = 90.0) -> dict[str, Any] | None:
        """What the launcher printed, unless it was killed. The agent is stopped afterwards."""
        wait_until(lambda: self.launcher.poll() is not None, seconds, "the launcher ended")
        if self.agent:
            self.agent.terminate()
            self.agent.wait(seconds)
        printed = (self.folder / "run.out").read_text("utf-8")
        return json.loads(printed) if printed else None

    def stop(self) -> dict[str, Any] | None:
        self.launcher.send_signal(signal.SIGINT)
        return self.await_end()

    def orphans(self, seconds: float = 15.0) -> list[psutil.Process]:
        deadline = time.monotonic() + seconds
        while (left := self.processes()) and time.monotonic() < deadline:
            time.sleep(0.1)
        return left

    def _kill_all(self) -> None:
        signal_all(self.processes(), SIGKILL)
        for each in filter(None, (getattr(self, "launcher", None), self.agent)):
            each.wait()
        for path in self.folder.glob("runs*"):
            path.chmod(0o755)


def signal_all(processes: list[psutil.Process], number: int) -> None:
    for process in processes:
        with suppress(psutil.Error):
            process.send_signal(number)
