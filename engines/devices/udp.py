"""A device that takes each command as one datagram."""

import socket

from craniux import Device, Param


class UdpDevice(Device):
    """Sends each command as a UDP datagram of UTF-8 text."""

    address = Param("127.0.0.1", "The device's name or address.")
    port = Param(5005, "The device's port.", minimum=1, maximum=65535)
    ending = Param("", "Added to each command, such as a line end.")

    _socket: socket.socket | None = None

    def open(self) -> None:
        self._peer = (socket.gethostbyname(self.address), self.port)
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)

    def send(self, command: str) -> None:
        assert self._socket is not None
        self._socket.sendto((command + self.ending).encode(), self._peer)

    def close(self) -> None:
        if self._socket:
            self._socket.close()
