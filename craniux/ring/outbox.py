"""An engine's records on their way to the recorder. Each is kept until the recorder says that it is on disk."""

import os
import time
from collections import deque
from pathlib import Path
from typing import Any

import zmq

from craniux import wire
from craniux.messages.records import Record
from craniux.messages.request import Address
from craniux.recording.journal import JournalWriter
from craniux.recording.records import (
    ACKNOWLEDGEMENT,
    DELIVERY,
    ENTRY_LENGTH,
    KIND_OF_RECORD,
    RECORD_KINDS,
    ROLE_NUMBERS,
    STAMP,
)
from craniux.transport.network import DONT_WAIT, Network, Socket
from craniux.transport.priority import with_deferred_threads

_PROBE_SECONDS = 0.5
_BATCH_BYTES = 256 * 1024
_MESSAGES_AT_ONCE = 64


class RecordOutbox:
    """Numbers the records of one process, and sends again from wherever the recorder says that it lacks one."""

    def __init__(self, key: str, role: str) -> None:
        # A network thread of its own, so that encrypting records never holds up a block.
        self._network, self._role = Network(key), ROLE_NUMBERS[role]
        with_deferred_threads(lambda: self._network.socket(zmq.DEALER).close())
        self._stream = os.urandom(8)
        self._socket: Socket | None = None
        self._held: deque[bytes] = deque()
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

    def connect(self, address: Address) -> None:
        if self._socket:
            self._socket.close()
        self._socket = self._network.connect(zmq.DEALER, address, sndhwm=_MESSAGES_AT_ONCE)
        self._rewind(self._oldest)

    def put(self, run: int, record: Record) -> None:
        number = self._oldest + len(self._held)
        stamp = STAMP.pack(self._stream, number, run, self._role, KIND_OF_RECORD[type(record)], record.block)
        entry = stamp + wire.pack(record)
        if len(entry) > wire.MAX_MESSAGE_BYTES - 1024:
            raise wire.MalformedMessageError(f"A record of {len(entry):,} bytes is over the limit of 256 MB.")
        now = time.monotonic()
        if not self._held:
            self._progress_at = now
        self._held.append(entry)
        self.held_bytes += len(entry)
        if now >= self._batch_due:
            self._batch_due = now + self.batch_seconds
            self._send_unsent()

    @property
    def waited(self) -> float:
        """Seconds since anything that is held reached the disk."""
        return time.monotonic() - self._progress_at if self._held else 0.0

    def service(self) -> None:
        """Read acknowledgements, and send what the socket had no room for."""
        if not self._socket:
            return
        now, self._jammed = time.monotonic(), False
        while self._socket.poll(0):
            synced, wanted, attempt, lacking = ACKNOWLEDGEMENT.unpack(self._socket.recv())
            while self._held and self._oldest < synced:
                self.held_bytes -= len(self._held.popleft())
                self._oldest += 1
                self._progress_at = now
            self._unsent = max(self._unsent, self._oldest)
            if lacking and attempt == self._attempt:
                self._rewind(max(wanted, self._oldest))
        self._send_unsent()
        if self.waited > _PROBE_SECONDS and now >= self._probe_at:
            # An empty record shows the recorder that the last ones were lost, and makes it acknowledge again.
            self._probe_at = now + _PROBE_SECONDS
            self._transmit([STAMP.pack(self._stream, self._unsent, 0, self._role, RECORD_KINDS["probe"], 0)])

    def _rewind(self, number: int) -> None:
        self._unsent, self._attempt = number, self._attempt + 1

    def _send_unsent(self) -> None:
        if self._jammed:
            return
        for _ in range(_MESSAGES_AT_ONCE):
            batch: list[bytes] = []
            size = 0
            # Counted from the end, where a deque is quick to reach.
            for position in range(self._unsent - self._oldest - len(self._held), 0):
                size += len(entry := self._held[position])
                if batch and size > _BATCH_BYTES:
                    break
                batch.append(entry)
            if not batch or not self._transmit(batch):
                return
            self._unsent += len(batch)

    def _transmit(self, entries: list[bytes]) -> bool:
        if not self._socket:
            return False
        parts = [DELIVERY.pack(self._oldest, self._attempt)]
        for entry in entries:
            parts += (ENTRY_LENGTH.pack(len(entry)), entry)
        try:
            self._socket.send(b"".join(parts), DONT_WAIT)
        except zmq.Again:
            self._jammed = True
            return False
        return True

    def rescue(self, path: Path, header: dict[str, Any]) -> None:
        """Write what the recorder never confirmed to a journal on this host."""
        path.parent.mkdir(parents=True, exist_ok=True)
        journal = JournalWriter.create(path, header)
        for entry in self._held:
            journal.append(entry)
        journal.sync()
        journal.close()

    def close(self) -> None:
        self._network.close()
