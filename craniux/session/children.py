"""Starts and watches one session's processes on one host. Hangs are judged here, so a cut link is none."""

import os
import subprocess
import threading
import time
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field
from typing import IO, Any

from msgspec.structs import replace

from craniux import wire
from craniux.messages.setup import Placement
from craniux.messages.to_agent import AnySetup, HostReport, ProcessReport
from craniux.messages.to_parent import TO_PARENT, Beat, Piece, Ports, Refusal, Saved, SpareWanted, ToParent
from craniux.ring.main import serve
from craniux.ring.stand_in import StandIn
from craniux.session.kept import Kept
from craniux.system import system
from craniux.transport import child
from craniux.transport.awake import StayAwake
from craniux.transport.pulse import Pulse

_START_SECONDS = 120.0
_WATCH_SECONDS, _BUSY_SECONDS = 0.1, 2.5
_MAX_LOG_LINE = 8000
_REPORT_BYTES = 4_000_000
_SPARE_ROLE = "acquisition"
ENGINES_LEAVE_SECONDS = 6.0


@dataclass
class _Life:
    """One process, or in a one-process session one thread. `ended` says why it is no more."""

    role: str
    number: int
    process: "subprocess.Popen[bytes] | None" = None
    parent: child.Parent | None = None
    deadline: float = float("inf")
    ports: Ports | None = None
    # What was done for it after its death, for its next life to record.
    events: list[list[Any]] = field(default_factory=list)
    doing: str = ""
    busy_at: float = 0.0
    verdict: str = ""
    ended: str = ""
    done: threading.Event = field(default_factory=threading.Event)

    def report(self) -> ProcessReport:
        pid = self.process.pid if self.process else None
        busy = self.doing if time.monotonic() > self.busy_at and not self.ended else ""
        return ProcessReport(
            life=self.number, pid=pid, ports=self.ports, ended=self.ended, events=self.events, busy=busy
        )


class ChildProcesses:
    """It also holds what each engine would need for a restart, and stops the devices of an application that dies."""

    def __init__(self, placement: Placement, count: int = 0) -> None:
        self._placement = placement
        self._lives: dict[str, _Life] = {}
        self._lock = threading.Lock()
        # Numbers each log line and checkpoint.
        self._count = count
        self._kept = Kept()
        self._spare: subprocess.Popen[bytes] | None = None
        self._closing = False
        self._awake: StayAwake | None = None
        self._log: deque[tuple[int, str, str]] = deque(maxlen=2000)
        self._closed = threading.Event()
        self.pulse = Pulse()
        self.pulse.parent_pid = os.getpid()
        self._stand_in = StandIn(self.pulse, lambda line: self._note("application", line), is_parent=True)
        threading.Thread(target=self._watch, name="watchdog", daemon=True).start()

    def start(self, life: int, setup: AnySetup) -> None:
        role = setup.role
        if setup.header.paced and not self._awake:
            self._awake = StayAwake(screens=False)
            system.stay_prompt()
        if old := self._lives.get(role):
            self._kill(old, "it was replaced")
            old.done.wait(5)
        new = _Life(role, life)
        packed = wire.pack(replace(setup, placement=self._placement))
        if setup.as_thread:
            new.parent = child.Parent(lambda message: self._hear(new, message))
            threading.Thread(target=self._run_thread, args=(new, packed), name=role, daemon=True).start()
        else:
            new.process = (role == _SPARE_ROLE and self._take_spare()) or self._spawn(role)
            new.deadline = time.monotonic() + _START_SECONDS
            threading.Thread(target=self._attend, args=(new, packed), name=role, daemon=True).start()
        self._lives[role] = new

    def _spawn(self, role: str) -> "subprocess.Popen[bytes]":
        environment = child.RETURN_MEMORY if role == "recorder" else child.KEEP_MEMORY
        return child.spawn("craniux.ring.main", role, capture_log=True, environment=environment, pulse=self.pulse)

    def _take_spare(self) -> "subprocess.Popen[bytes] | None":
        with self._lock:
            spare, self._spare = self._spare, None
        if spare and (spare.poll() is not None or self._closing):
            spare.kill()
            spare.communicate()
            return None
        return spare

    def release(self, role: str) -> None:
        """Have a process close its part of the run and exit."""
        if life := self._lives.get(role):
            if life.parent:
                life.parent.has_let_go = True
                life.parent.gone.set()
            elif life.process and life.process.stdin:
                with suppress(OSError):
                    life.process.stdin.close()

    def close(self, recorder_seconds: float) -> None:
        """End every process: the engines first, so that the recorder gets their last records."""
        self._closing = True
        self._take_spare()
        engines = [life for life in self._lives.values() if life.role != "recorder"]
        recorder = [life for life in self._lives.values() if life.role == "recorder"]
        for lives, seconds in ((engines, ENGINES_LEAVE_SECONDS), (recorder, recorder_seconds)):
            deadline = time.monotonic() + seconds
            for life in lives:
                self.release(life.role)
            for life in lives:
                life.done.wait(max(0.0, deadline - time.monotonic()))
            for life in lives:
                self._kill(life, "it did not exit")
        # No longer than this, since a process that waits for a dead disk cannot even be killed.
        deadline = time.monotonic() + 1
        for life in self._lives.values():
            life.done.wait(max(0.0, deadline - time.monotonic()))
        if self._awake:
            self._awake.release()
        self._stand_in.close()
        self.pulse.close()
        self._closed.set()

    def report(self, after: int, most_bytes: float = _REPORT_BYTES) -> HostReport:
        """The state of each process, and the log lines and checkpoints that are newer than `after`.

        If those are many, it is the oldest of them. No death is reported until all have been.
        """
        with self._lock:
            saved, size, last = [], 0, self._count
            for count, item in self._kept.newer_than(after):
                if size > most_bytes:
                    last = count - 1
                    break
                saved.append(item)
                size += item.array.nbytes if isinstance(item, Piece) else len(item.packed)
            reports = {role: life.report() for role, life in list(self._lives.items())}
            return HostReport(
                after=last,
                log=[(role, line) for number, role, line in self._log if after < number <= last],
                saved=saved,
                processes={role: each for role, each in reports.items() if last == self._count or not each.ended},
            )

    def _note(self, role: str, line: str) -> None:
        with self._lock:
            self._count += 1
            self._log.append((self._count, role, line))

    def _hear(self, life: _Life, message: ToParent) -> None:
        match message:
            case Beat():
                life.deadline = time.monotonic() + message.allowance
                life.busy_at, life.doing = time.monotonic() + _BUSY_SECONDS, message.doing
            case Ports():
                life.ports = message
            case Refusal():
                life.verdict = message.text
                self.release(life.role)
            case SpareWanted():
                with self._lock:
                    if not self._spare and not self._closing:
                        self._spare = self._spawn(_SPARE_ROLE)
            case Saved() | Piece():
                with self._lock:
                    self._count += 1
                    self._kept.add(message, self._count)

    def _run_thread(self, life: _Life, setup: bytes) -> None:
        assert life.parent is not None
        try:
            serve(life.role, setup, life.parent)
        finally:
            life.ended = life.verdict or "it ended"
            life.done.set()

    def _attend(self, life: _Life, setup: bytes) -> None:
        process = life.process
        assert process and process.stdin and process.stdout and process.stderr
        gathering = threading.Thread(target=self._gather_log, args=(life.role, process.stderr), daemon=True)
        gathering.start()
        with suppress(OSError, ValueError):
            wire.write_frame(process.stdin, setup)
        with process.stdout:
            while frame := wire.read_frame(process.stdout):
                self._hear(life, TO_PARENT.decode(frame))
        code = process.wait()
        if code and life.role == "application" and self.pulse.devices:
            self._stop_devices(life)
        with suppress(OSError):
            process.stdin.close()
        gathering.join(0.5)
        life.ended = life.verdict or system.describe_exit(code)
        life.done.set()

    def _stop_devices(self, life: _Life) -> None:
        commands = {f"application.{each['id']}": each["parameters"]["safe_command"] for each in self.pulse.devices}
        for key, failure in self._stand_in.stop_devices().items():
            sent = ["safe", key, commands.get(key, ""), {"delivery": "unconfirmed", "by": "host"}]
            life.events.append(["fault", key, failure] if failure else sent)

    def _gather_log(self, role: str, stream: IO[bytes]) -> None:
        with stream:
            while line := stream.readline(_MAX_LOG_LINE):
                self._note(role, line.decode(errors="replace").rstrip())

    def _watch(self) -> None:
        last = time.monotonic()
        while not self._closed.wait(_WATCH_SECONDS):
            now = time.monotonic()
            # If this thread was itself held up, as when a laptop sleeps, so were the processes.
            held_up, last = now - last - _WATCH_SECONDS, now
            for life in list(self._lives.values()):
                if held_up > 0.25:
                    life.deadline += held_up
                elif now > life.deadline:
                    if life.doing:
                        life.verdict = f"{life.doing} took longer than limits.action_seconds, and it was killed"
                    self._show_stack(life)
                    self._kill(life, "it hung, and was killed")

    @staticmethod
    def _show_stack(life: _Life) -> None:
        """Have a hung process write to the log where it is."""
        if life.process and life.process.poll() is None:
            life.verdict = life.verdict or "it hung, and was killed"
            system.have_stack_dumped(life.process.pid)

    @staticmethod
    def _kill(life: _Life, verdict: str) -> None:
        if life.process and life.process.poll() is None:
            life.verdict = life.verdict or verdict
            life.process.kill()
