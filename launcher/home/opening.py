"""Opens the hand on request, with no decoder and no session, since those may be what has failed."""

import logging
import threading
import time
from contextlib import closing, suppress
from typing import Any

from craniux import Device
from craniux.engine import registry
from craniux.errors import explain

from .devices import Entry

# The slowest speed and the longest delay are over by then.
_SECONDS = 10.0
_TRIES, _SECONDS_BETWEEN_TRIES = 6, 0.4

log = logging.getLogger("craniux.home")


class HandOpener(threading.Thread):
    """No session may have the device meanwhile. `is_confirmed` once the device has taken the command."""

    def __init__(self, entry: Entry, parameters: dict[str, Any]) -> None:
        super().__init__(name="opening", daemon=True)
        self._entry, self._parameters = entry, parameters
        self.cancelled, self.has_answered = threading.Event(), threading.Event()
        self.is_confirmed = False

    def _open(self, device: Device) -> None:
        """The session may not quite have let go of the port."""
        for _ in range(_TRIES - 1):
            with suppress(OSError):
                return device.open()
            device.close()
            self.cancelled.wait(_SECONDS_BETWEEN_TRIES)
        return device.open()

    def run(self) -> None:
        device = None
        try:
            device = registry.load("device", self._entry.reference)(**self._parameters)
            device.configure()
            self._open(device)
            if not self.cancelled.wait(device.seconds_to_boot()):
                device.send("open")
                log.info("%s is opened, as the phone has asked.", self._entry.title)
                self.is_confirmed = True
            self.has_answered.set()
            until = time.monotonic() + _SECONDS
            while not self.cancelled.wait(device.heartbeat_seconds or 0.5) and time.monotonic() < until:
                if device.heartbeat_seconds:
                    device.send(device.heartbeat_command)
        except Exception as error:
            self.is_confirmed = False
            log.error("%s could not be opened. %s", self._entry.title, explain(error))
        finally:
            self.has_answered.set()
            if device:
                with suppress(Exception), closing(device):
                    device.send(device.safe_command)
