"""An engine's records on their way to the recorder. Each is kept until the recorder says that it is on disk."""

import os
import socket
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import zmq

from craniux import wire
from craniux.messages.records import Record
from craniux.messages.request import Address, Shortcut
from craniux.recording.journal import JournalWriter
from craniux.recording.records import (
    ACKNOWLEDGEMENT,
    DELIVERY,
    ENTRY_LENGTH,
    KIND_OF_RECORD,
    RECORD_KINDS,
    ROLE_NUMBERS,
    SHARED_ENTRY,
    STAMP,
)
from craniux.system import system
from craniux.transport import shortcut
from craniux.transport.network import DONT_WAIT, Network, Socket
from craniux.transport.shared_memory import SharedMemory

_PROBE_SECONDS = 0.5
_BATCH_BYTES = 256 * 1024
_MESSAGES_AT_ONCE = 64
_STRETCH_BYTES = 256 * 1024
_SHARED_AT_ONCE = (shortcut.MAX_MESSAGE_BYTES - DELIVERY.size) // SHARED_ENTRY.size


def _with_deferred_threads(start_threads: Callable[[], object]) -> None:
    def run() -> None:
        system.defer_new_threads()
        start_threads()

    starter = threading.Thread(target=run)
    starter.start()
    starter.join()


class RecordOutbox:
    """Numbers the records of one process, and sends again from wherever the recorder says that it lacks one.

    With the shortcut they are held in shared memory, and the recorder is told only where.
    """

    def __init__(self, key: str, role: str) -> None:
        # A network thread of its own, so that encrypting records never holds up a block.
        self._network, self._role = Network(key), ROLE_NUMBERS[role]
        _with_deferred_threads(lambda: self._network.socket(zmq.DEALER).close())
        self._stream = os.urandom(8)
        self._pack = wire.PartsEncoder().encode
        self._socket: Socket | None = None
        self._shared: SharedMemory | None = None
        self._connection: socket.socket | None = None
        # Each is an entry, or its start and length in shared memory.
        self._held: deque[bytes | tuple[int, int]] = deque()
        # The start of each stretch of shared memory with the number of its first record, and the last one's free part.
        self._stretches: deque[tuple[int, int]] = deque()
        self._free_start = self._free_end = 0
        # The numbers of the oldest record held and of the next to send.
        self._oldest = self._unsent = 0
        # Counts rewinds, so that complaints about records sent before the last one are ignored.
        self._attempt = 0
        self._progress_at = self._probe_at = time.monotonic()
        self.held_bytes = 0
        # How long a record may wait for others to share its message.
        self.batch_seconds = 0.0
        self._batch_due = 0.0
        # Once the socket is full, only `service` tries again, so that a slow disk costs a block nothing.
        self._jammed = False

    def connect(self, address: Address, way: Shortcut | None = None) -> None:
        if self._socket:
            self._socket.close()
        self._socket = self._network.connect(zmq.DEALER, address, sndhwm=_MESSAGES_AT_ONCE)
        self._leave_shortcut()
        if way and (shared := self._shared or shortcut.new_shared_memory()):
            self._shared = shared
            # One that was held elsewhere would have to overtake the others.
            if all(type(entry) is tuple for entry in self._held):
                self._connection = shortcut.connect(way, shared)

    def _leave_shortcut(self) -> None:
        if self._connection:
            self._connection.close()
        self._connection = None
        self._rewind(self._oldest)

    def put(self, run: int, record: Record) -> None:
        number = self._oldest + len(self._held)
        stamp = STAMP.pack(self._stream, number, run, self._role, KIND_OF_RECORD[type(record)], record.block)
        parts = self._pack(record)
        parts[0] = stamp + parts[0]
        length = len(parts[0]) if len(parts) == 1 else sum(map(len, parts))
        if length > wire.MAX_MESSAGE_BYTES - 1024:
            raise wire.MalformedMessageError(f"A record of {length:,} bytes is over the limit of 256 MB.")
        now = time.monotonic()
        if not self._held:
            self._progress_at = now
        if self._shared and (self._free_start + length <= self._free_end or self._take_stretch(number, length)):
            self._shared.write(self._free_start, parts)
            self._held.append((self._free_start, length))
            self._free_start += length
        else:
            self._held.append(b"".join(parts))
        self.held_bytes += length
        if now < self._batch_due or self._jammed:
            return
        self._batch_due = now + self.batch_seconds
        if self._connection and number == self._unsent:
            # The usual case, and for raw samples a part of every block's time.
            self._unsent += self._transmit([SHARED_ENTRY.pack(stamp, self._free_start - length, length)])
        else:
            self._send_unsent()

    def _take_stretch(self, number: int, length: int) -> bool:
        assert self._shared is not None
        # With room for the small records that follow a large one.
        size = length + _STRETCH_BYTES
        if (start := self._shared.take(size)) is None:
            if self._connection:
                self._leave_shortcut()
            return False
        self._stretches.append((start, number))
        self._free_start, self._free_end = start, start + size
        return True

    def _entry(self, held: bytes | tuple[int, int]) -> bytes:
        if isinstance(held, bytes):
            return held
        assert self._shared is not None
        return self._shared.memory[held[0] : held[0] + held[1]]

    @property
    def waited(self) -> float:
        """Seconds since anything that is held reached the disk."""
        return time.monotonic() - self._progress_at if self._held else 0.0

    def service(self) -> None:
        """Read acknowledgements, and send what the socket had no room for."""
        if not self._socket:
            return
        now, self._jammed = time.monotonic(), False
        while answer := self._next_answer(self._socket):
            synced, wanted, attempt, lacking = ACKNOWLEDGEMENT.unpack(answer)
            if self._held and self._oldest < synced:
                self._progress_at = now
                self._let_go(synced)
            if lacking and attempt == self._attempt:
                self._rewind(max(wanted, self._oldest))
        self._send_unsent()
        if self.waited > _PROBE_SECONDS and now >= self._probe_at:
            # An empty record shows the recorder that the last ones were lost, and makes it acknowledge again.
            self._probe_at = now + _PROBE_SECONDS
            probe = STAMP.pack(self._stream, self._unsent, 0, self._role, RECORD_KINDS["probe"], 0)
            self._transmit(
                [SHARED_ENTRY.pack(probe, 0, 0)] if self._connection else [ENTRY_LENGTH.pack(len(probe)), probe]
            )

    def _next_answer(self, over_network: Socket) -> bytes:
        if not self._connection:
            return over_network.recv() if over_network.poll(0) else b""
        with suppress(OSError):
            return self._connection.recv(ACKNOWLEDGEMENT.size)
        return b""

    def _let_go(self, synced: int) -> None:
        for _ in range(min(len(self._held), synced - self._oldest)):
            held = self._held.popleft()
            self.held_bytes -= len(held) if isinstance(held, bytes) else held[1]
            self._oldest += 1
        self._unsent = max(self._unsent, self._oldest)
        if self._shared:
            while len(self._stretches) > 1 and self._stretches[1][1] <= self._oldest:
                self._shared.give_back(self._stretches.popleft()[0])
            self._shared.trim()

    def _rewind(self, number: int) -> None:
        self._unsent, self._attempt = number, self._attempt + 1

    def _send_unsent(self) -> None:
        for _ in range(_MESSAGES_AT_ONCE):
            # Counted from the end, where a deque is quick to reach.
            first = self._unsent - self._oldest - len(self._held)
            if self._jammed or not first or not self._socket:
                return
            count, parts = self._places_from(first) if self._connection else self._entries_from(first)
            if self._transmit(parts):
                self._unsent += count

    def _places_from(self, first: int) -> tuple[int, list[bytes]]:
        assert self._shared is not None
        memory, parts = self._shared.memory, []
        for position in range(first, min(0, first + _SHARED_AT_ONCE)):
            start, length = self._held[position]
            parts.append(SHARED_ENTRY.pack(memory[start : start + STAMP.size], start, length))
        return len(parts), parts

    def _entries_from(self, first: int) -> tuple[int, list[bytes]]:
        parts: list[bytes] = []
        size = 0
        for position in range(first, 0):
            size += len(entry := self._entry(self._held[position]))
            if parts and size > _BATCH_BYTES:
                break
            parts += (ENTRY_LENGTH.pack(len(entry)), entry)
        return len(parts) // 2, parts

    def _transmit(self, parts: list[bytes]) -> bool:
        message = b"".join([DELIVERY.pack(self._oldest, self._attempt), *parts])
        try:
            if self._connection:
                self._connection.send(message)
                return True
            if self._socket:
                self._socket.send(message, DONT_WAIT)
                return True
        except (zmq.Again, BlockingIOError):
            pass
        except OSError:
            self._leave_shortcut()
        self._jammed = True
        return False

    def rescue(self, path: Path, header: dict[str, Any]) -> None:
        """Write what the recorder never confirmed to a journal on this host."""
        path.parent.mkdir(parents=True, exist_ok=True)
        journal = JournalWriter.create(path, header)
        for held in self._held:
            journal.append(self._entry(held))
        journal.sync()
        journal.close()

    def close(self) -> None:
        self._leave_shortcut()
        if self._shared:
            self._shared.close()
        self._network.close()
