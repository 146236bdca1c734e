"""A FieldTrip buffer on a TCP port. The protocol has no authentication."""

import socket
import socketserver
import threading
from contextlib import suppress

from craniux.errors import CraniuxError
from craniux.fieldtrip import protocol
from craniux.fieldtrip.buffer import Buffer
from craniux.system import system

MAX_CLIENTS = 32
_PUTS_WITHOUT_ANSWER = range(0x501, 0x504)


class BufferServer(socketserver.ThreadingTCPServer):
    """Call `serve_forever`. Each client has a thread."""

    daemon_threads = True
    # On Windows this option would let two servers share a port.
    allow_reuse_address = system.is_posix

    def __init__(self, address: str, port: int, buffer: Buffer) -> None:
        self.buffer, self.seats = buffer, threading.Semaphore(MAX_CLIENTS)
        try:
            super().__init__((address, port), _Connection)
        except OSError as error:
            raise CraniuxError(
                f"Cannot listen on {address}, port {port} ({error}). Give an address of this host, and a free port."
            ) from error


class _Connection(socketserver.BaseRequestHandler):
    server: BufferServer

    def handle(self) -> None:
        if not self.server.seats.acquire(blocking=False):
            return
        try:
            with suppress(OSError):
                self.request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self.request.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
                while True:
                    self._serve(*protocol.receive(self.request))
        finally:
            self.server.seats.release()

    def _serve(self, command: int, payload: bytes, order: str) -> None:
        silent = command in _PUTS_WITHOUT_ANSWER
        try:
            answer, success = self.server.buffer.answer(command - 0x400 * silent, payload, order), True
        except protocol.RefusedError:
            answer, success = b"", False
        if not silent:
            self.request.sendall(protocol.message(protocol.answer_code(command, success), answer, order))
