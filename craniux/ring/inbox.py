"""How blocks and requests reach an engine's process: over ZeroMQ, and within one Linux host by the shortcut.

A large block is written once into the sender's shared memory, and the receiver's arrays are views of that.
Whatever the shortcut cannot carry goes over ZeroMQ.
"""

import mmap
import socket
import struct
import threading
import weakref
from contextlib import suppress

import numpy as np
import zmq

from craniux import wire
from craniux.messages.request import Address, Shortcut
from craniux.system import system
from craniux.transport import shortcut
from craniux.transport.calls import Link
from craniux.transport.network import DONT_WAIT, Network

# A message in shared memory: a byte that begins no other, its stretch, and its own start and length. The first byte
# of the stretch is 1 until the receiver has let go of it.
_IN_MEMORY, _PLACE = 0xC1, struct.Struct("<BQQQ")
_CACHE_LINE = 64
# An engine that keeps more blocks than this gets copies, or it would fill the sender's memory.
_MOST_BORROWED = 8


class Inbox:
    """`shortcut` is what a sender on this host needs in order to take it."""

    def __init__(self, network: Network, with_shortcut: bool) -> None:
        self.router, self.port = network.listen(zmq.ROUTER, rcvhwm=64, sndhwm=256)
        self.router.bind("inproc://wake")
        self._waker, self._waker_lock = network.context.socket(zmq.DEALER), threading.Lock()
        self._waker.connect("inproc://wake")
        self._listener = shortcut.Listener() if with_shortcut and shortcut.AVAILABLE else None
        self.shortcut = self._listener.shortcut if self._listener else None
        # ZeroMQ's descriptor signals only a change, so the router is read until it is empty.
        self._unread = True
        self._borrowed: set[object] = set()
        if self._listener:
            self._router_descriptor = self.router.fileno()
            self._listener.poller.register(self._router_descriptor, shortcut.READABLE)

    def wake(self) -> None:
        """End a wait with an empty message. Any thread may call it."""
        with self._waker_lock, suppress(zmq.ZMQError):
            self._waker.send(b"", DONT_WAIT)

    def note_reply(self) -> None:
        """Call it after sending on the router, which swallows the descriptor's signal of whatever came before."""
        self._unread = True

    def has_news_within(self, seconds: float) -> bool:
        """A wait that is finer than the whole milliseconds of `receive`. Where there is none such, False at once."""
        if self._unread if self._listener else self.router.poll(0):
            return True
        return system.wait_finely(self._listener.poller.fileno() if self._listener else self.router.fileno(), seconds)

    def receive(self, timeout_ms: int) -> tuple[bytes, wire.Part] | None:
        """The sender, which is empty on the shortcut, and the message, which may be empty; None if none came."""
        if not (listener := self._listener):
            return self._from_router() if self.router.poll(timeout_ms) else None
        while not (self._unread and (found := self._from_router())):
            ready = listener.poller.poll(timeout_ms / 1000, 1)
            if not ready:
                return None
            descriptor = ready[0][0]
            if descriptor == self._router_descriptor:
                self._unread = True
                continue
            message = listener.receive(descriptor)
            if len(message) == _PLACE.size and message[0] == _IN_MEMORY:
                return b"", self._borrow(listener.callers[descriptor].memory, *_PLACE.unpack(message)[1:])
            return b"", message
        return found

    def _borrow(self, memory: mmap.mmap, stretch: int, start: int, length: int) -> wire.Part:
        if not stretch < start <= len(memory) - length:
            raise wire.MalformedMessageError("A message lies outside its shared memory.")
        loan = object()

        def give_back() -> None:
            memory[stretch] = 0
            self._borrowed.discard(loan)

        if len(self._borrowed) >= _MOST_BORROWED:
            copy = memory[start : start + length]
            give_back()
            return copy
        # Every array that is decoded from this keeps it alive.
        message = np.frombuffer(memory, np.uint8, length, start)
        self._borrowed.add(loan)
        weakref.finalize(message, give_back)
        return message.data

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
        if self._listener:
            self._listener.close()


class NextRole:
    """Where a role's blocks go."""

    def __init__(self, network: Network, address: Address, way: Shortcut | None) -> None:
        self._link = Link(network, address, "the next engine")
        self._shared = shortcut.new_shared_memory() if way else None
        self._connection = shortcut.connect(way, self._shared) if way and self._shared else None
        self._lent: list[int] = []

    def send(self, *parts: wire.Part) -> None:
        """One message. It never waits: a block that is lost is sent again by acquisition."""
        if connection := self._connection:
            try:
                if len(parts) == 1 and len(parts[0]) <= shortcut.MAX_MESSAGE_BYTES:
                    connection.send(parts[0])
                    return
                if self._lend(connection, parts):
                    return
            except OSError:
                pass
        self._link.send(b"".join(parts))

    def _lend(self, connection: socket.socket, parts: tuple[wire.Part, ...]) -> bool:
        shared = self._shared
        assert shared is not None
        for stretch in [each for each in self._lent if not shared.memory[each]]:
            self._lent.remove(stretch)
            shared.give_back(stretch)
        length = sum(map(len, parts))
        if (found := shared.take(_CACHE_LINE + length)) is None:
            return False
        # So that the first large array, which follows the first part, starts on a cache line.
        start = found + _CACHE_LINE - len(parts[0]) % _CACHE_LINE
        shared.write(start, parts)
        shared.memory[found] = 1
        try:
            connection.send(_PLACE.pack(_IN_MEMORY, found, start, length))
        except OSError:
            shared.give_back(found)
            raise
        self._lent.append(found)
        return True

    def close(self) -> None:
        self._link.close()
        if self._connection:
            self._connection.close()
        if self._shared:
            self._shared.close()
