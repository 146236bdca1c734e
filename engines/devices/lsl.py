"""Commands as a stream of the Lab Streaming Layer."""

import socket
import threading
import time
from typing import Any

from craniux import CraniuxError, Device, Param

from ..sources.lsl_library import load_pylsl

_LISTENER_SECONDS = 1.7
_LINGER_SECONDS = 0.15


class LslDevice(Device):
    """An LSL outlet of text markers, one for each command.

    LSL keeps nothing for a listener that comes later, so the safe command is sent again when the first one connects.
    """

    stream = Param("craniux-commands", "The stream's name.")
    type = Param("Markers", "The stream's type.")

    _outlet: Any = None

    def configure(self) -> None:
        self._lsl = load_pylsl()

    def open(self) -> None:
        # With the same source id, a listener finds the stream again by itself after a restart.
        source_id = f"craniux {socket.gethostname()} {self.stream}".replace("'", "")
        info = self._lsl.StreamInfo(self.stream, self.type, 1, self._lsl.IRREGULAR_RATE, "string", source_id)
        self._outlet = self._lsl.StreamOutlet(info)
        self._heard, self._lock, self._closing = False, threading.Lock(), threading.Event()
        self._greeter = threading.Thread(target=self._greet_listeners, name="lsl listeners", daemon=True)
        self._greeter.start()

    def _greet_listeners(self) -> None:
        while not self._closing.wait(0.02):
            self._greet()

    def _greet(self) -> None:
        with self._lock:
            before, self._heard = self._heard, bool(self._outlet.have_consumers())
            if self._heard and not before:
                self._outlet.push_sample([self.safe_command])

    def send(self, command: str) -> None:
        self._greet()
        if self._heard:
            self._outlet.push_sample([command])

    def close(self) -> None:
        if not self._outlet:
            return
        self._closing.set()
        self._greeter.join()
        # After a crash this outlet is new, and its listener is still on the way.
        heard = self._outlet.wait_for_consumers(_LISTENER_SECONDS)
        if heard:
            self._greet()
            time.sleep(_LINGER_SECONDS)
        self._outlet = None
        if not heard:
            raise CraniuxError(f"Nobody listens to the LSL stream '{self.stream}'.")
