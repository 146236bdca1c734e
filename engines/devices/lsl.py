"""Commands as a stream of the Lab Streaming Layer."""

import socket
import time
from typing import Any

from craniux import Device, Param

from ..sources.lsl_library import load_pylsl

_LISTENER_SECONDS = 1.7
_LINGER_SECONDS = 0.15


class LslDevice(Device):
    """An LSL outlet of text markers, one for each command.

    LSL keeps nothing for a listener that comes later. Until there is one, there is an alarm and nothing is sent.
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
        if self.standing_in:
            # This outlet is new, and its listener is still on the way.
            self._outlet.wait_for_consumers(_LISTENER_SECONDS)

    def send(self, command: str) -> None:
        self._outlet.push_sample([command])

    def why_unheard(self) -> str:
        if self._outlet.have_consumers():
            return ""
        return f"nobody listens to the LSL stream '{self.stream}'. Start the device's program, or check the name."

    def close(self) -> None:
        if self._outlet and self._outlet.have_consumers():
            time.sleep(_LINGER_SECONDS)
        self._outlet = None
