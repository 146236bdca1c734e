"""Drives an application's devices, each on a thread with a wall-clock watchdog."""

import queue
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from craniux.engine.roles import Device
from craniux.engine.slot import Slot
from craniux.errors import explain
from craniux.messages.parts import PartConfig

_REOPEN_SECONDS = 0.5
_MAX_QUEUED = 256
_BLOCKED_SECONDS = 2.0
_SETTLE_SECONDS = 0.25
_SAFE, _CLOSE = object(), object()

Report = Callable[[str, str, str], None]


class DeviceHub:
    """Sends the safe command when told to, and by itself when no block has come for `stall_seconds`."""

    def __init__(self, slots: list[Slot], stall_seconds: float, report: Report) -> None:
        self.stall_seconds, self.report = stall_seconds, report
        self.last_block = time.monotonic()
        # Set when a device went safe without the application's knowledge. The process clears it, and tells it.
        self.tripped = False
        self._drivers = {slot.id: _Driver(slot, self) for slot in slots}

    def stalled(self) -> bool:
        return time.monotonic() - self.last_block > self.stall_seconds

    def drive(self, commands: list[list[str]], valid: bool) -> None:
        """Pass on one block's commands, or go safe if it is invalid or took too long."""
        if not valid or self.stalled():
            self.tripped = self.tripped or valid
            self.halt()
        else:
            for device, text in commands:
                if device in self._drivers:
                    self._drivers[device].enqueue(text)
        self.last_block = time.monotonic()

    def halt(self, again: bool = False) -> None:
        """Stop each device that has had a command since its last safe one; with `again`, every device."""
        for driver in self._drivers.values():
            if driver.may_move or again:
                driver.go_safe()
        if again:
            # The run is about to close, and its record should end with the safe command.
            deadline = time.monotonic() + _SETTLE_SECONDS
            for driver in self._drivers.values():
                driver.is_safe.wait(max(0.0, deadline - time.monotonic()))

    def problems(self) -> list[str]:
        return [problem for driver in self._drivers.values() if (problem := driver.problem or driver.blockage())]

    def close(self) -> None:
        """Send the safe command, whatever was sent before, and disconnect."""
        for driver in self._drivers.values():
            driver.go_safe()
            driver.queue.put(_CLOSE)
        for driver in self._drivers.values():
            driver.thread.join(2)


class _Driver:
    def __init__(self, slot: Slot, hub: DeviceHub) -> None:
        self._device: Device = slot.component
        self._key, self._hub = slot.key, hub
        self.queue: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self.may_move = False
        self.is_safe = threading.Event()
        self.problem = ""
        self._open = False
        self._sending_since = 0.0
        # The ring's thread queues commands while this one may go safe. Neither must see half of the other's work.
        self._lock = threading.RLock()
        self._reopen_at = self._heartbeat_at = 0.0
        # Raised at each safe command, which voids the commands that still wait before it.
        self._generation = 0
        self.thread = threading.Thread(target=self._run, name=slot.key, daemon=True)
        self.thread.start()

    def enqueue(self, text: str) -> None:
        with self._lock:
            if self.queue.qsize() >= _MAX_QUEUED:
                self._trip()
            else:
                self.may_move = True
                self.queue.put((text, time.monotonic(), self._generation))

    def go_safe(self) -> None:
        with self._lock:
            self._generation += 1
            self.may_move = False
            self.is_safe.clear()
            if self.queue.qsize() <= _MAX_QUEUED:
                self.queue.put(_SAFE)

    def blockage(self) -> str:
        since = self._sending_since
        blocked = since and time.monotonic() - since > _BLOCKED_SECONDS
        return f"{self._key} is stuck in a command, and takes no other, not even the safe one." if blocked else ""

    def _run(self) -> None:
        while True:
            self._connect()
            try:
                item = self.queue.get(timeout=min(0.05, self._device.heartbeat_seconds or 1))
            except queue.Empty:
                item = None
            if item is _CLOSE:
                # One last try for a device that could not be told to stop.
                self._reopen_at = 0.0
                self._connect()
                break
            if item is _SAFE:
                self._send(self._device.safe_command, "safe")
                self.is_safe.set()
            elif item and item[2] == self._generation:
                if time.monotonic() - item[1] > self._hub.stall_seconds:
                    self._trip()
                else:
                    self._send(item[0], "sent")
            if self.may_move and self._hub.stalled():
                self._trip()
            self._beat()
        with suppress(Exception):
            self._device.close()

    def _trip(self) -> None:
        self._hub.tripped = True
        self.go_safe()

    def _connect(self) -> None:
        if self._open or time.monotonic() < self._reopen_at:
            return
        try:
            self._device.open()
        except Exception as error:
            self._fail(error)
            return
        self._open = True
        if self.problem:
            self.problem = ""
            self._hub.report("note", self._key, "The device is connected again.")
            with self._lock:
                self._hub.tripped = True
                self._generation += 1
        self._send(self._device.safe_command, "safe")

    def _beat(self) -> None:
        if self._device.heartbeat_seconds and time.monotonic() >= self._heartbeat_at:
            self._heartbeat_at = time.monotonic() + self._device.heartbeat_seconds
            self._send(self._device.heartbeat_command, "")

    def _send(self, text: str, event_kind: str) -> None:
        if not self._open:
            return
        self._sending_since = time.monotonic()
        try:
            self._device.send(text)
        except Exception as error:
            self._fail(error)
        else:
            if event_kind:
                self._hub.report(event_kind, self._key, text)
        self._sending_since = 0.0

    def _fail(self, error: Exception) -> None:
        with suppress(Exception):
            self._device.close()
        self._open, self._reopen_at = False, time.monotonic() + _REOPEN_SECONDS
        if not self.problem:
            self.problem = f"{self._key} takes no commands, and is tried again: {_brief(error)}"
            self._hub.report("fault", self._key, self.problem)


def _brief(error: Exception) -> str:
    return str(error) if isinstance(error, OSError) else explain(error)


def send_safe_commands(configs: list[PartConfig]) -> list[str]:
    """For the host of an application that has died: stop each of its devices. Returns what failed."""
    failures = []

    def stop(config: PartConfig) -> None:
        try:
            device = Slot("application", config, 0).component
            device.configure()
            try:
                device.open()
                device.send(device.safe_command)
            finally:
                device.close()
        except Exception as error:
            failures.append(f"application.{config['id']} could not be sent its safe command: {_brief(error)}")

    threads = [threading.Thread(target=stop, args=(config,), daemon=True) for config in configs]
    for thread in threads:
        thread.start()
    deadline = time.monotonic() + 3
    for thread, config in zip(threads, configs, strict=True):
        thread.join(max(0.0, deadline - time.monotonic()))
        if thread.is_alive():
            failures.append(f"application.{config['id']} may not have had its safe command: it does not answer.")
    return failures
