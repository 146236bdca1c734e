"""A device that takes each command as one datagram."""

import socket
import time

from craniux import Device, Param

# A host's refusal of a datagram is back within this time.
_REFUSAL_SECONDS = 0.1
_ANSWERS_READ = 16


class UdpDevice(Device):
    """Sends each command as a UDP datagram of UTF-8 text. It raises an alarm if the device's host refuses them."""

    address = Param("127.0.0.1", "The device's name or address.")
    port = Param(5005, "The device's port.", minimum=1, maximum=65535)
    ending = Param("", "Added to each command, such as a line end.")

    _socket: socket.socket | None = None

    def open(self) -> None:
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        # Only a connected socket is told of a refusal.
        self._socket.connect((socket.gethostbyname(self.address), self.port))
        self._socket.setblocking(False)
        self._refusal, self._tried_at = "", float("inf")

    def send(self, command: str) -> None:
        assert self._socket is not None
        # A refusal that has not been read would take the place of this datagram.
        self.why_unheard()
        self._socket.send((command + self.ending).encode())
        self._tried_at = min(self._tried_at, time.monotonic())

    def why_unheard(self) -> str:
        assert self._socket is not None
        try:
            for _ in range(_ANSWERS_READ):
                self._socket.recv(1 << 16)
        except BlockingIOError:
            pass
        except OSError:
            self._tried_at = float("inf")
            self._refusal = f"nothing listens on {self.address}, UDP port {self.port}. Start it, or check the address."
        if time.monotonic() > self._tried_at + _REFUSAL_SECONDS:
            self._refusal = ""
        return self._refusal

    def close(self) -> None:
        if self._socket:
            self._socket.close()
