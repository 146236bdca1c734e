"""What a FieldTrip buffer holds, and its answer to each request."""

import dataclasses
import struct
import threading
import time
from collections import deque
from itertools import islice

import numpy as np

from craniux.engine.block import Array
from craniux.fieldtrip import protocol
from craniux.fieldtrip.protocol import NEVER, Command, Event, Header, RefusedError

MAX_EVENTS = 10_000
MAX_EVENT_BYTES = 4096


class Buffer:
    """A ring of at most `most_samples` and `most_bytes`. A writer never waits: the oldest samples are overwritten."""

    def __init__(self, most_samples: int = 600_000, most_bytes: int = 256 << 20) -> None:
        self._most_samples, self._most_bytes = most_samples, most_bytes
        self._changed = threading.Condition()
        self._header: Header | None = None
        self._ring: Array = np.empty((0, 0))
        self._events: deque[Event] = deque(maxlen=MAX_EVENTS)
        self._written_at = 0.0

    def answer(self, command: int, payload: bytes, order: str) -> bytes:
        """The payload of the answer, or `RefusedError`. Any thread may call it."""
        with self._changed:
            if command == Command.PUT_HEADER:
                self._begin(Header.unpack(payload, order))
            header = self._require_header()
            match command:
                case Command.GET_HEADER:
                    return header.pack(order)
                case Command.GET_SAMPLES:
                    return self._get_samples(self._selection(payload, order, header.samples, len(self._ring)), order)
                case Command.GET_EVENTS:
                    wanted = self._selection(payload, order, header.events, len(self._events))
                    oldest = header.events - len(self._events)
                    events = islice(self._events, wanted.start - oldest, wanted.stop - oldest)
                    return b"".join(event.pack(order) for event in events)
                case Command.WAIT if len(payload) == 12:
                    return self._wait(order, *struct.unpack(order + "III", payload))
                case Command.PUT_SAMPLES:
                    self._put_samples(header, protocol.unpack_samples(payload, order))
                case Command.PUT_EVENTS:
                    self._put_events(header, protocol.unpack_events(payload, order, MAX_EVENTS))
                case Command.FLUSH_HEADER:
                    self._header = None
                case Command.FLUSH_SAMPLES:
                    header.samples = 0
                case Command.FLUSH_EVENTS:
                    header.events = 0
                    self._events.clear()
                case other if other != Command.PUT_HEADER:
                    raise RefusedError("there is no such command")
            self._changed.notify_all()
            return b""

    def _require_header(self) -> Header:
        if not self._header:
            raise RefusedError("there is no header")
        return self._header

    def _begin(self, header: Header) -> None:
        if not 0 < (row_bytes := header.channels * header.kind.itemsize) <= self._most_bytes:
            raise RefusedError("a sample does not fit")
        self._ring = np.empty((min(self._most_samples, self._most_bytes // row_bytes), header.channels), header.kind)
        self._events.clear()
        self._header, self._written_at = dataclasses.replace(header, samples=0, events=0), time.monotonic()

    def _put_samples(self, header: Header, rows: Array) -> None:
        if rows.shape[1] != header.channels or rows.dtype != header.kind or len(rows) > len(self._ring):
            raise RefusedError("the samples do not fit the header")
        self._ring[(header.samples + np.arange(len(rows))) % len(self._ring)] = rows
        header.samples += len(rows)
        self._written_at = time.monotonic()

    def _put_events(self, header: Header, events: list[Event]) -> None:
        if not events or any(event.type.nbytes + event.value.nbytes > MAX_EVENT_BYTES for event in events):
            raise RefusedError("there is no event, or one is too large")
        for event in events:
            if event.sample == -1:
                since = header.rate * (time.monotonic() - self._written_at)
                event.sample = (header.samples + (int(since) if 0 < since < 1e9 else 0)) % 2**31
        self._events += events
        header.events += len(events)

    @staticmethod
    def _selection(payload: bytes, order: str, count: int, capacity: int) -> range:
        oldest = max(0, count - capacity)
        first, last = protocol.unpack(order + "II", payload) if payload else (oldest, NEVER)
        last = count - 1 if last == NEVER else last
        if not oldest <= first <= last < count:
            raise RefusedError("that is not held")
        return range(first, last + 1)

    def _get_samples(self, wanted: range, order: str) -> bytes:
        if len(wanted) * self._ring[0].nbytes + 16 > protocol.MAX_MESSAGE_BYTES:
            raise RefusedError("that is too much for one message")
        return protocol.pack_samples(self._ring.take(np.arange(wanted.start, wanted.stop), 0, mode="wrap"), order)

    def _wait(self, order: str, samples: int, events: int, milliseconds: int) -> bytes:
        def reached() -> bool:
            return not self._header or self._header.samples > samples or self._header.events > events

        self._changed.wait_for(reached, milliseconds / 1000)
        header = self._require_header()
        return struct.pack(order + "II", header.samples & NEVER, header.events & NEVER)
