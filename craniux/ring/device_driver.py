"""One device on its thread: it is kept connected, and each command is recorded as what is known of it."""

import queue
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Protocol

from craniux.engine.roles import Device
from craniux.engine.slot import Slot
from craniux.errors import explain

# The pauses before each repeat of a safe command whose delivery nothing confirms.
REPEAT_SECONDS = (0.02, 0.04, 0.08)

_LOOK_SECONDS = 0.05
_REOPEN_SECONDS = 0.5
# Hosts refuse a datagram no more than once a second, so a quicker probe could seem to be taken.
_PROBE_SECONDS = 1.1
_MAX_QUEUED = 256
_BLOCKED_SECONDS = 2.0
_SAFE, _CLOSE = object(), object()
_WENT_SAFE = "the devices went safe first"

# The kind, source, text and data of an event.
Report = Callable[[str, str, str, dict[str, Any]], None]


class Hub(Protocol):
    stall_seconds: float
    tripped: bool
    report: Report

    def must_stop(self) -> bool: ...

    def beat(self) -> None: ...


@dataclass
class _Command:
    text: str
    block: int
    given_at: float
    generation: int


def brief(error: Exception) -> str:
    return str(error) if isinstance(error, OSError) else explain(error)


class DeviceDriver:
    """`may_move` is set from the queueing of a command, and `moved` from its sending until a safe one has been sent.

    `settled` is set once the first attempt to connect has ended, either way.
    """

    def __init__(self, slot: Slot, hub: Hub) -> None:
        self._device: Device = slot.component
        self.key, self._hub = slot.key, hub
        self._queue: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self.may_move = self.moved = False
        self.is_safe, self.settled = threading.Event(), threading.Event()
        self.problem = ""
        # It takes commands once it is open, has booted, and has not been found unheard.
        self._open = self._taking = False
        self._sending_since = 0.0
        # The ring's thread queues commands while this one may go safe. Neither must see half of the other's work.
        self._lock = threading.RLock()
        self._reopen_at = self._booted_at = self._probe_at = self._heartbeat_at = 0.0
        self._repeats_at: list[float] = []
        # Raised at each safe command, which voids the commands that still wait before it.
        self._generation = 0
        self.thread = threading.Thread(target=self._run, name=slot.key, daemon=True)

    def enqueue(self, text: str, block: int) -> None:
        with self._lock:
            if self._queue.qsize() >= _MAX_QUEUED:
                self.report_unsent(text, block, "too many commands waited")
                self.trip()
            else:
                self.may_move = True
                self._queue.put(_Command(text, block, time.monotonic(), self._generation))

    def go_safe(self) -> None:
        with self._lock:
            self._generation += 1
            self.may_move = False
            self.is_safe.clear()
            if self._queue.qsize() <= _MAX_QUEUED:
                self._queue.put(_SAFE)

    def trip(self) -> None:
        """Go safe without the application's knowledge."""
        self._hub.tripped = True
        self.go_safe()

    def close(self) -> None:
        self.go_safe()
        self._queue.put(_CLOSE)

    def report_unsent(self, text: str, block: int, cause: str) -> None:
        self._hub.report("unsent", self.key, text, {"block": block, "cause": cause})

    def blockage(self) -> str:
        since = self._sending_since
        blocked = since and time.monotonic() - since > _BLOCKED_SECONDS
        return f"{self.key} is stuck in a command, and takes no other, not even the safe one." if blocked else ""

    def _run(self) -> None:
        while True:
            self._connect()
            try:
                item = self._queue.get(timeout=self._seconds_free())
            except queue.Empty:
                item = None
            if item is _CLOSE:
                break
            if item is _SAFE:
                self._send_safe()
                self.is_safe.set()
            elif item:
                self._send_command(item)
            if self.may_move and self._hub.must_stop():
                self.trip()
            self._repeat_safe()
            self._beat()
        self._take_leave()

    def _seconds_free(self) -> float:
        due = self._repeats_at[0] - time.monotonic() if self._repeats_at else _LOOK_SECONDS
        return max(0.0, min(due, _LOOK_SECONDS, self._device.heartbeat_seconds or 1))

    def _take_leave(self) -> None:
        # One last try for a device that could not be told to stop.
        self._reopen_at = self._probe_at = 0.0
        self._connect()
        while self._repeats_at:
            time.sleep(self._seconds_free())
            self._repeat_safe()
        with suppress(Exception):
            self._device.close()

    # Connecting

    def _connect(self) -> None:
        device = self._device
        try:
            if not self._open and time.monotonic() >= self._reopen_at:
                device.open()
                self._open, self._booted_at = True, time.monotonic() + device.seconds_to_boot()
                if device.seconds_to_boot():
                    # For a board that does not reset after all, and may be moving.
                    device.send(device.safe_command)
            if self._open and time.monotonic() >= self._booted_at:
                if self._is_heard() and not self._taking:
                    self._begin_taking()
                elif not self._taking and time.monotonic() >= self._probe_at:
                    self._probe_at = time.monotonic() + _PROBE_SECONDS
                    device.send(device.safe_command)
                self.settled.set()
        except Exception as error:
            self._fail(error)

    def _is_heard(self) -> bool:
        if cause := self._device.why_unheard():
            self._stop_taking(f"{self.key} takes no commands: {cause}")
        return not cause

    def _begin_taking(self) -> None:
        self._taking = True
        if self.problem or self._device.seconds_to_boot():
            # The application must not believe in what it commanded meanwhile.
            with self._lock:
                self._hub.tripped = True
                self._generation += 1
        if self.problem:
            self.problem = ""
            self._hub.report("note", self.key, "The device is connected again.", {})
        self._send_safe()

    def _stop_taking(self, problem: str) -> None:
        self._taking, self._repeats_at = False, []
        if not self.problem:
            self.problem = problem
            self._hub.report("fault", self.key, problem, {})

    def _fail(self, error: Exception) -> None:
        with suppress(Exception):
            self._device.close()
        self._open, self._reopen_at = False, time.monotonic() + _REOPEN_SECONDS
        self._stop_taking(f"{self.key} takes no commands, and is tried again: {brief(error)}")
        self.settled.set()

    # Sending

    def _send_command(self, command: _Command) -> None:
        if command.generation == self._generation and (
            time.monotonic() - command.given_at > self._hub.stall_seconds or self._hub.must_stop()
        ):
            self.trip()
        if command.generation != self._generation:
            self.report_unsent(command.text, command.block, _WENT_SAFE)
            return
        if self._taking:
            self._repeats_at = []
            if not self.moved:
                self.moved = True
                self._hub.beat()
        self._send_and_report("sent", command.text, {"block": command.block})

    def _send_safe(self) -> None:
        if self._send_and_report("safe", self._device.safe_command, {}):
            self._repeats_at, due = [], time.monotonic()
            for pause in () if self._device.confirms_commands else REPEAT_SECONDS:
                self._repeats_at.append(due := due + pause)
            self.moved = self.moved and bool(self._repeats_at)

    def _repeat_safe(self) -> None:
        if self._repeats_at and time.monotonic() >= self._repeats_at[0]:
            del self._repeats_at[0]
            if self._send_and_report("safe", self._device.safe_command, {"repeat": True}) and not self._repeats_at:
                self.moved = False

    def _beat(self) -> None:
        if self._taking and self._device.heartbeat_seconds and time.monotonic() >= self._heartbeat_at:
            self._heartbeat_at = time.monotonic() + self._device.heartbeat_seconds
            self._send(self._device.heartbeat_command)

    def _send_and_report(self, kind: str, text: str, data: dict[str, Any]) -> bool:
        """True if it was handed over, and nothing speaks against its arrival."""
        if not self._taking:
            self._hub.report("unsent", self.key, text, {**data, "cause": self.problem or "the device was booting"})
        elif self._send(text):
            delivery = "confirmed" if self._device.confirms_commands else "unconfirmed"
            self._hub.report(kind, self.key, text, {**data, "delivery": delivery})
            return True
        else:
            # A device that raised may still have had the command, as when only its answer was lost.
            self._hub.report("unsent" if self._open else "failed", self.key, text, {**data, "cause": self.problem})
        return False

    def _send(self, text: str) -> bool:
        self._sending_since = time.monotonic()
        try:
            self._device.send(text)
            return self._is_heard()
        except Exception as error:
            self._fail(error)
            return False
        finally:
            self._sending_since = 0.0
