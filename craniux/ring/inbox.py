"""How blocks and requests reach an engine's process: over ZeroMQ, and within one Linux host by a shortcut.

A ZeroMQ hop wakes two network threads as well as the receiver, which costs more than a decoder does. The shortcut is a
Unix datagram, which wakes the receiver alone. Whatever it cannot carry goes over ZeroMQ.
"""

import hmac
import os
import select
import socket
import sys
import threading
from contextlib import suppress

import zmq

from craniux import wire
from craniux.messages.request import Address, Shortcut
from craniux.transport.calls import Link
from craniux.transport.network import DONT_WAIT, Network

# Within the buffer that Linux gives a socket by default.
_MAX_SHORTCUT_BYTES = 200_000
_SECRET_BYTES = 16


class Inbox:
    """`shortcut` is a name and a secret, which only holders of the session's key are told."""

    def __init__(self, network: Network, with_shortcut: bool) -> None:
        self.router, self.port = network.listen(zmq.ROUTER, rcvhwm=64, sndhwm=256)
        self.router.bind("inproc://wake")
        self._waker, self._waker_lock = network.context.socket(zmq.DEALER), threading.Lock()
        self._waker.connect("inproc://wake")
        self.shortcut: Shortcut | None = None
        # ZeroMQ's descriptor signals only a change, so the router is read until it is empty.
        self._unread = True
        if sys.platform == "linux" and with_shortcut:
            self.shortcut = (b"\0craniux-" + os.urandom(12).hex().encode(), os.urandom(_SECRET_BYTES))
            self._datagrams = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
            self._datagrams.bind(self.shortcut[0])
            self._buffer = memoryview(bytearray(_MAX_SHORTCUT_BYTES))
            self._router_descriptor = self.router.fileno()
            self._poller = select.poll()
            for descriptor in (self._datagrams.fileno(), self._router_descriptor):
                self._poller.register(descriptor, select.POLLIN)

    def wake(self) -> None:
        """End a wait with an empty message. Any thread may call it."""
        with self._waker_lock, suppress(zmq.ZMQError):
            self._waker.send(b"", DONT_WAIT)

    def receive(self, timeout_ms: int) -> tuple[bytes, bytes] | None:
        """The sender, which is empty on the shortcut, and the message; None if none came."""
        if not self.shortcut:
            return self._from_router() if self.router.poll(timeout_ms) else None
        while not (self._unread and (found := self._from_router())):
            ready = self._poller.poll(timeout_ms)
            if not ready:
                return None
            self._unread = len(ready) > 1 or ready[0][0] == self._router_descriptor
            if not self._unread:
                size = self._datagrams.recv_into(self._buffer)
                admitted = size > _SECRET_BYTES and hmac.compare_digest(self._buffer[:_SECRET_BYTES], self.shortcut[1])
                return b"", bytes(self._buffer[_SECRET_BYTES:size]) if admitted else b""
        return found

    def _from_router(self) -> tuple[bytes, bytes] | None:
        try:
            peer = self.router.recv(DONT_WAIT)
        except zmq.Again:
            self._unread = False
            return None
        frame = self.router.recv(copy=False)
        if frame.more:
            self.router.recv_multipart()
            raise wire.MalformedMessageError("A message has more than one part.")
        return peer, frame.bytes

    def close(self) -> None:
        with self._waker_lock:
            self._waker.close(linger=0)
        if self.shortcut:
            self._datagrams.close()


class NextRole:
    """Where a role's blocks go."""

    def __init__(self, network: Network, address: Address, shortcut: Shortcut | None) -> None:
        self._link = Link(network, address, "the next engine")
        self._datagrams: socket.socket | None = None
        if sys.platform == "linux" and shortcut:
            # Connected once, so that nothing goes to a stranger who takes the name after that process has died.
            datagrams, self._secret = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM), shortcut[1]
            datagrams.setblocking(False)
            if datagrams.connect_ex(shortcut[0]):
                datagrams.close()
            else:
                self._datagrams = datagrams

    def send(self, payload: bytes) -> None:
        """It never waits. A block that is lost is sent again by acquisition."""
        if self._datagrams and len(payload) + _SECRET_BYTES <= _MAX_SHORTCUT_BYTES:
            try:
                self._datagrams.send(self._secret + payload)
                return
            except OSError:
                pass
        self._link.send(payload)

    def close(self) -> None:
        self._link.close()
        if self._datagrams:
            self._datagrams.close()
