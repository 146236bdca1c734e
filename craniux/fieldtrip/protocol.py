"""Messages of the FieldTrip buffer. `order` is `<` or `>`: a client writes in its own byte order."""

import socket
import struct
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, Self

import numpy as np

from craniux.engine.block import Array

DEFAULT_PORT = 1972
MAX_MESSAGE_BYTES = 64 << 20
NEVER = 0xFFFFFFFF
CHANNEL_NAMES, RESOLUTIONS = 1, 3
# In the order of their codes. The first is text.
_TYPES = ("S1", "u1", "u2", "u4", "u8", "i1", "i2", "i4", "i8", "f4", "f8")


class Command(IntEnum):
    """The answer to a command has the same high byte, and 4 for success or 5 for failure in the low one."""

    PUT_HEADER = 0x101
    PUT_SAMPLES = 0x102
    PUT_EVENTS = 0x103
    GET_HEADER = 0x201
    GET_SAMPLES = 0x202
    GET_EVENTS = 0x203
    FLUSH_HEADER = 0x301
    FLUSH_SAMPLES = 0x302
    FLUSH_EVENTS = 0x303
    WAIT = 0x402


class RefusedError(Exception):
    """A request that is malformed, or that the buffer cannot meet."""


def answer_code(command: int, success: bool) -> int:
    return command & 0xFF00 | (4 if success else 5)


def unpack(layout: str, payload: bytes, offset: int = 0) -> tuple[Any, ...]:
    try:
        return struct.unpack_from(layout, payload, offset)
    except struct.error:
        raise RefusedError("a message is too short") from None


def message(command: int, payload: bytes = b"", order: str = "<") -> bytes:
    return struct.pack(order + "HHI", 1, command, len(payload)) + payload


def receive(link: socket.socket) -> tuple[int, bytes, str]:
    """The next message's command, payload and byte order."""
    prefix = _exactly(link, 8)
    order = {b"\1\0": "<", b"\0\1": ">"}.get(prefix[:2])
    if not order:
        raise ConnectionError("the other side does not speak version 1 of the FieldTrip buffer's protocol")
    _, command, size = struct.unpack(order + "HHI", prefix)
    if size > MAX_MESSAGE_BYTES:
        raise ConnectionError(f"a message is over the limit of {MAX_MESSAGE_BYTES >> 20} MB")
    return command, _exactly(link, size), order


def _exactly(link: socket.socket, size: int) -> bytes:
    content = bytearray()
    while len(content) < size:
        if not (piece := link.recv(min(size - len(content), 1 << 20))):
            raise ConnectionError("the connection was closed")
        content += piece
    return bytes(content)


def sample_type(code: int) -> np.dtype[Any]:
    if code >= len(_TYPES):
        raise RefusedError(f"there is no data type {code}")
    return np.dtype(_TYPES[code])


def _code(kind: np.dtype[Any]) -> int:
    return _TYPES.index(kind.str[1:])


def _values(payload: bytes, offset: int, code: int, count: int, order: str) -> Array:
    kind = sample_type(code)
    if offset + count * kind.itemsize > len(payload):
        raise RefusedError("a message is too short")
    return np.frombuffer(payload, order + kind.str[1:], count, offset).astype(kind)


def _bytes(values: Array, order: str) -> bytes:
    return values.astype(order + values.dtype.str[1:], copy=False).tobytes()


@dataclass
class Header:
    """`chunks` holds each chunk's type and content. Resolutions are kept little-endian."""

    channels: int
    rate: float
    kind: np.dtype[Any]
    chunks: list[tuple[int, bytes]] = field(default_factory=list)
    samples: int = field(default=0, compare=False)
    events: int = field(default=0, compare=False)

    @classmethod
    def unpack(cls, payload: bytes, order: str) -> Self:
        channels, samples, events, rate, code, size = unpack(order + "IIIfII", payload)
        header, offset = cls(channels, rate, sample_type(code), [], samples, events), 24
        while offset < 24 + size and len(header.chunks) < 1000:
            kind, length = unpack(order + "II", payload, offset)
            header.chunks.append((kind, _swapped(kind, unpack(f"{length}s", payload, offset + 8)[0], order)))
            offset += 8 + length
        if offset != len(payload):
            raise RefusedError("a header's sizes disagree")
        return header

    def pack(self, order: str) -> bytes:
        chunks = b"".join(
            struct.pack(order + "II", kind, len(each)) + _swapped(kind, each, order) for kind, each in self.chunks
        )
        counts = (self.channels, self.samples & NEVER, self.events & NEVER)
        return struct.pack(order + "IIIfII", *counts, self.rate, _code(self.kind), len(chunks)) + chunks

    @property
    def names(self) -> list[str]:
        given = dict(self.chunks).get(CHANNEL_NAMES, b"").decode(errors="replace").split("\0")
        given += [""] * (self.channels - len(given))
        return [name or f"ch{number}" for number, name in enumerate(given[: self.channels], 1)]

    @property
    def resolutions(self) -> list[float]:
        given = dict(self.chunks).get(RESOLUTIONS, b"")
        return list(struct.unpack(f"<{self.channels}d", given)) if len(given) == 8 * self.channels else []


def _swapped(kind: int, content: bytes, order: str) -> bytes:
    if kind != RESOLUTIONS or order == "<" or len(content) % 8:
        return content
    return np.frombuffer(content, "u8").byteswap().tobytes()


def unpack_samples(payload: bytes, order: str) -> Array:
    channels, count, code, size = unpack(order + "IIII", payload)
    if not channels or not size == len(payload) - 16 == channels * count * sample_type(code).itemsize:
        raise RefusedError("the sizes of a block of samples disagree")
    return _values(payload, 16, code, channels * count, order).reshape(count, channels)


def pack_samples(rows: Array, order: str) -> bytes:
    return struct.pack(order + "IIII", rows.shape[1], len(rows), _code(rows.dtype), rows.nbytes) + _bytes(rows, order)


@dataclass
class Event:
    type: Array
    value: Array
    sample: int
    offset: int = 0
    duration: int = 0

    def pack(self, order: str) -> bytes:
        content = _bytes(self.type, order) + _bytes(self.value, order)
        described = (_code(self.type.dtype), len(self.type), _code(self.value.dtype), len(self.value))
        return (
            struct.pack(order + "IIIIiiiI", *described, self.sample, self.offset, self.duration, len(content)) + content
        )


def unpack_events(payload: bytes, order: str, most: int) -> list[Event]:
    events: list[Event] = []
    start = 0
    while start < len(payload):
        type_code, type_count, value_code, value_count, *timing, size = unpack(order + "IIIIiiiI", payload, start)
        kind = _values(payload, start + 32, type_code, type_count, order)
        value = _values(payload, start + 32 + kind.nbytes, value_code, value_count, order)
        start += 32 + size
        if kind.nbytes + value.nbytes > size or start > len(payload) or len(events) == most:
            raise RefusedError("an event's sizes disagree, or there are too many")
        events.append(Event(kind, value, *timing))
    return events
