"""The shortcut past ZeroMQ between two processes of one Linux host: a Unix socket, and the caller's shared memory.

A ZeroMQ hop wakes two network threads as well as the receiver, and copies and encrypts all that it carries.
"""

import hmac
import mmap
import os
import socket
from contextlib import suppress

from craniux.messages.request import Shortcut
from craniux.system import system
from craniux.transport.shared_memory import SharedMemory, map_shared

AVAILABLE = system.is_linux
# As `epoll` numbers it.
READABLE = 1
# Within the buffer that Linux gives a socket by default.
MAX_MESSAGE_BYTES = 65_536
_SECRET_BYTES = 16
_MOST_UNPROVEN = 16


def new_shared_memory() -> SharedMemory | None:
    """None where the system has none to give, and so no shortcut."""
    with suppress(OSError):
        return SharedMemory() if AVAILABLE else None
    return None


def connect(shortcut: Shortcut, shared: SharedMemory) -> socket.socket | None:
    """A connection that never waits, or None. Nothing goes to a stranger who took the name of a dead process."""
    connection = system.local_socket(socket.SOCK_SEQPACKET)
    connection.setblocking(False)
    with suppress(OSError):
        connection.connect(shortcut[0])
        if system.is_own_user(connection):
            system.send_descriptor(connection, shortcut[1], shared.descriptor)
            return connection
    connection.close()
    return None


class Caller:
    """One who has connected. Its `memory` comes with the proof that it knows the secret."""

    memory: mmap.mmap

    def __init__(self, connection: socket.socket) -> None:
        self.connection = connection
        self.is_proven = False


class Listener:
    """`shortcut` is a name and a secret, which only holders of the session's key are told.

    `callers` are by their descriptors, oldest first. `poller` has those and the listener's own.
    """

    def __init__(self) -> None:
        self.shortcut: Shortcut = (b"\0craniux-" + os.urandom(12).hex().encode(), os.urandom(_SECRET_BYTES))
        self._socket = system.local_socket(socket.SOCK_SEQPACKET)
        self._socket.setblocking(False)
        self._socket.bind(self.shortcut[0])
        self._socket.listen()
        self.callers: dict[int, Caller] = {}
        self.poller = system.new_poller()
        self.poller.register(self._socket, READABLE)

    def receive(self, descriptor: int) -> bytes:
        """The next message at a descriptor that the poller has named; empty if that had something else to tell."""
        caller = self.callers.get(descriptor)
        try:
            if not caller:
                self._accept()
            elif not caller.is_proven:
                self._admit(caller)
            elif message := caller.connection.recv(MAX_MESSAGE_BYTES):
                return message
            else:
                self._dismiss(caller)
        except (BlockingIOError, ConnectionResetError):
            # The second comes once from a caller that died with answers unread. What it had sent is still there.
            pass
        return b""

    def _accept(self) -> None:
        connection, _ = self._socket.accept()
        if not system.is_own_user(connection):
            connection.close()
            return
        for caller in [each for each in self.callers.values() if not each.is_proven][:-_MOST_UNPROVEN]:
            self._dismiss(caller)
        connection.setblocking(False)
        self.callers[connection.fileno()] = Caller(connection)
        self.poller.register(connection, READABLE)

    def _admit(self, caller: Caller) -> None:
        secret, descriptors = system.receive_descriptors(caller.connection, _SECRET_BYTES + 1)
        with suppress(OSError, ValueError):
            if descriptors and hmac.compare_digest(secret, self.shortcut[1]):
                caller.memory, caller.is_proven = map_shared(descriptors[0]), True
        for descriptor in descriptors:
            os.close(descriptor)
        if not caller.is_proven:
            self._dismiss(caller)

    def _dismiss(self, caller: Caller) -> None:
        self.poller.unregister(caller.connection)
        del self.callers[caller.connection.fileno()]
        caller.connection.close()

    def close(self) -> None:
        for caller in list(self.callers.values()):
            self._dismiss(caller)
        self.poller.close()
        self._socket.close()
