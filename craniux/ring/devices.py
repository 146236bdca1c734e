"""Drives an application's devices, and keeps up the pulse that tells the other processes of its host so."""

import threading
import time
from contextlib import suppress

import psutil

from craniux.engine.slot import Slot
from craniux.ring.device_driver import DeviceDriver, Report
from craniux.transport.pulse import Pulse

_BEAT_SECONDS = 0.04
# No shorter, or a busy host would pass for a frozen application.
_LEAST_PATIENCE_SECONDS = 0.25
_PARENT_LATE_SECONDS = 0.15
_SETTLE_SECONDS = 0.25
CLOSE_SECONDS = 2.0


class DeviceHub:
    """Sends the safe command when told to, and by itself when no block has come for `stall_seconds`.

    Another process does so if this one stands still for `patience` seconds.
    """

    def __init__(
        self, slots: list[Slot], stall_seconds: float, report: Report, pulse: Pulse | None = None, patience: float = 0
    ) -> None:
        self.stall_seconds, self.report = stall_seconds, report
        self.last_block = time.monotonic()
        # Set when a device went safe without the application's knowledge. The process clears it, and tells it.
        self.tripped = False
        # Whether the launcher is stopped or silent, so that nobody could press Stop.
        self.unattended = False
        self._pulse, self._patience = pulse, max(patience, _LEAST_PATIENCE_SECONDS)
        self._minded_until = float("inf")
        self._beat_lock, self._closed = threading.Lock(), threading.Event()
        self._drivers = {slot.id: DeviceDriver(slot, self) for slot in slots}
        for driver in self._drivers.values():
            driver.thread.start()
        if pulse:
            threading.Thread(target=self._keep_pulse, args=(pulse,), name="pulse", daemon=True).start()

    def stalled(self) -> bool:
        return time.monotonic() - self.last_block > self.stall_seconds

    def must_stop(self) -> bool:
        return self.unattended or self.stalled() or time.monotonic() > self._minded_until

    def drive(self, commands: list[list[str]], block: int, invalid: str = "") -> None:
        """Pass on one block's commands, or go safe if it is invalid or took too long."""
        if not invalid and self.must_stop():
            self.tripped, invalid = True, "unattended" if self.unattended else "stale"
        for device, text in commands:
            if driver := self._drivers.get(device):
                if invalid:
                    driver.report_unsent(text, block, invalid)
                else:
                    driver.enqueue(text, block)
        if invalid:
            self.halt()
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

    @property
    def connecting(self) -> bool:
        return not all(driver.settled.is_set() for driver in self._drivers.values())

    def problems(self) -> list[str]:
        return [problem for driver in self._drivers.values() if (problem := driver.problem or driver.blockage())]

    def beat(self) -> None:
        """Any thread may call it."""
        with self._beat_lock:
            if not self._pulse:
                return
            now, drivers = time.monotonic(), self._drivers.values()
            if now > self._minded_until and any(driver.moved for driver in drivers):
                # Another process may have stopped the devices, so nothing that was commanded before still holds.
                seconds = now - self._minded_until + self._patience
                self.report("warning", "application", f"It stood still for {seconds:.1f} s, so devices went safe.", {})
                for driver in drivers:
                    driver.trip()
            self._pulse.minded_until = self._minded_until = now + self._patience
            self._pulse.may_move = any(driver.moved for driver in drivers)

    def _keep_pulse(self, pulse: Pulse) -> None:
        while not self._closed.wait(_BEAT_SECONDS):
            self.beat()
            unattended = bool(pulse.launcher_is_silent) or _parent_is_stopped(pulse)
            if unattended and not self.unattended:
                text = "The launcher is stopped, as by Ctrl+Z, or cut off. Devices stay safe until it is back."
                self.report("fault", "application", text, {})
            self.unattended = unattended

    def close(self) -> None:
        """Send the safe command, whatever was sent before, and disconnect."""
        for driver in self._drivers.values():
            driver.close()
        deadline = time.monotonic() + CLOSE_SECONDS
        for driver in self._drivers.values():
            driver.thread.join(max(0.0, deadline - time.monotonic()))
        self._closed.set()
        self.beat()
        with self._beat_lock:
            self._pulse = None


def _parent_is_stopped(pulse: Pulse) -> bool:
    """A parent that is merely late, such as a busy notebook, stops nothing."""
    if time.monotonic() - pulse.parent_seen_at > _PARENT_LATE_SECONDS:
        with suppress(psutil.Error):
            return bool(psutil.Process(int(pulse.parent_pid)).status() == psutil.STATUS_STOPPED)
    return False
