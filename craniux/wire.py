"""The encoding on every socket, pipe and journal: MessagePack, with arrays as raw buffers."""

import math
import os
import struct
from functools import lru_cache
from typing import IO, Any, Generic, TypeVar

import msgspec
import numpy as np
from numpy.typing import NDArray

from craniux.errors import CraniuxError

MAX_MESSAGE_BYTES = 256 * 1024 * 1024
MAX_NESTING = 32

Array = NDArray[Any]
T = TypeVar("T")
Part = bytes | memoryview
# A message of a wing's own, as between its windows.
Message = dict[str, Any]

_ARRAY = 1
# From this size on, an array is worth not copying.
_LARGE_BYTES = 32 * 1024
_LONG_EXTENSION = struct.Struct(">BIb")
_NUMBER_TYPES = {
    np.dtype(order + code).str.encode().ljust(4): np.dtype(order + code)
    for order in "<>"
    for code in ("b1", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f2", "f4", "f8", "c8", "c16")
}
_FRAME_LENGTH = struct.Struct("<Q")


class MalformedMessageError(CraniuxError):
    """Bytes that are not a message, or a message beyond the limits."""


@lru_cache(maxsize=256)
def _array_header(dtype: np.dtype[Any], shape: tuple[int, ...]) -> bytes:
    code = dtype.str.encode().ljust(4)
    if code not in _NUMBER_TYPES:
        raise TypeError(f"an array of {dtype} is neither numbers nor text")
    return code + struct.pack(f"<B{len(shape)}I", len(shape), *shape)


@lru_cache(maxsize=256)
def _array_layout(header: bytes) -> tuple[np.dtype[Any], tuple[int, ...], int]:
    dtype, shape = _NUMBER_TYPES[header[:4]], struct.unpack(f"<{header[4]}I", header[5:])
    return dtype, shape, dtype.itemsize * math.prod(shape)


def _encode(value: object) -> object:
    if isinstance(value, np.ndarray):
        if value.dtype.kind == "U":
            return value.tolist()
        return msgspec.msgpack.Ext(_ARRAY, _array_header(value.dtype, value.shape) + value.tobytes())
    if isinstance(value, np.generic):
        return value.item()
    if dump := getattr(value, "model_dump", None):
        # One of the session file's tables.
        return dump()
    if isinstance(value, bytes):
        return bytes(value)
    for kind in (str, int, float):
        if isinstance(value, kind):
            return kind(value)
    raise _not_plain(value)


def _not_plain(value: object) -> TypeError:
    return TypeError(f"a {type(value).__name__} is not an array, a number, text, or a list or dict of those")


def _decode_array(code: int, payload: memoryview) -> Array:
    if code != _ARRAY:
        raise ValueError(f"unknown extension type {code}")
    start = 5 + 4 * payload[4]
    dtype, shape, size = _array_layout(bytes(payload[:start]))
    if size != len(payload) - start:
        raise ValueError("an array does not fit its shape")
    # Compiled kernels expect it aligned and writable. Only a message that was lent to this process is writable.
    if size < _LARGE_BYTES:
        return np.ndarray(shape, dtype, bytearray(payload[start:]))
    array: Array = np.ndarray(shape, dtype, payload, start)
    return array if array.flags.writeable and array.flags.aligned else array.copy()


def _decode_table(kind: Any, value: object) -> object:
    return kind.model_validate(value) if type(value) is dict and hasattr(kind, "model_validate") else value


pack = msgspec.msgpack.Encoder(enc_hook=_encode).encode
"""Encode a message or a value. Tuples come back as lists, and NumPy scalars as Python's."""


class PartsEncoder:
    """For one thread. Joined, its parts decode as `pack`'s would. Each large array is a part as it is, not a copy."""

    def __init__(self) -> None:
        self._encode = msgspec.msgpack.Encoder(enc_hook=self._set_aside).encode
        self._stand_in = msgspec.msgpack.Ext(_ARRAY, os.urandom(16))
        self._large: list[Array] = []

    def _set_aside(self, value: object) -> object:
        if type(value) is np.ndarray and value.dtype.kind in "iuf":
            if value.nbytes < _LARGE_BYTES:
                return msgspec.msgpack.Ext(_ARRAY, _array_header(value.dtype, value.shape) + value.tobytes())
            self._large.append(value)
            return self._stand_in
        return _encode(value)

    def encode(self, value: object) -> list[Part]:
        large: list[Array] = []
        self._large = large
        packed = self._encode(value)
        if not large:
            return [packed]
        self._large = []
        parts: list[Part] = []
        *before, last = packed.split(pack(self._stand_in))
        for rest, array in zip(before, large, strict=True):
            header = _array_header(array.dtype, array.shape)
            parts.append(rest + _LONG_EXTENSION.pack(0xC9, len(header) + array.nbytes, _ARRAY) + header)
            parts.append(array.ravel().view(np.uint8).data)
        return [*parts, last]


class Decoder(Generic[T]):
    """Decodes what `pack` made, and refuses what is not of this `kind`. Nothing in a message can run code.

    The large arrays of a writable message are views of it.
    """

    def __init__(self, kind: object, strict: bool = True) -> None:
        self._decoder = msgspec.msgpack.Decoder(kind, strict=strict, ext_hook=_decode_array, dec_hook=_decode_table)

    def decode(self, packed: bytes | memoryview) -> T:
        if len(packed) > MAX_MESSAGE_BYTES:
            raise MalformedMessageError(f"A message of {len(packed)} bytes is over the limit of {MAX_MESSAGE_BYTES}.")
        try:
            decoded: T = self._decoder.decode(packed)
        except RecursionError as error:
            raise MalformedMessageError(f"A message is nested deeper than the limit of {MAX_NESTING}.") from error
        except (ValueError, TypeError, LookupError, OverflowError, struct.error, msgspec.MsgspecError) as error:
            raise MalformedMessageError(f"A message is malformed ({error!s:.200}).") from error
        return decoded


unpack = Decoder[Any](Any).decode
"""Decode a value of no declared type."""


def is_table(packed: Part) -> bool:
    """Whether it is a map of under 16 entries, as a request is. A block is a list."""
    return len(packed) > 0 and 0x80 <= packed[0] <= 0x8F


def unpack_as(kind: type[T], packed: bytes | memoryview) -> T:
    return Decoder[T](kind).decode(packed)


def convert(value: object, kind: type[T]) -> T:
    """What `unpack` gave, as a declared type."""
    try:
        return msgspec.convert(value, kind, dec_hook=_decode_table, builtin_types=[bytes])
    except msgspec.ValidationError as error:
        raise MalformedMessageError(f"A message is malformed ({error!s:.200}).") from error


def plain_copy(value: object) -> Any:
    """A user's value as it would come back from a file. `TypeError` if any of it would change its kind."""
    waiting, packed = [value], pack(value)
    while waiting:
        item = waiting.pop()
        if isinstance(item, dict | list | tuple):
            waiting += item.values() if isinstance(item, dict) else item
        elif not isinstance(item, np.ndarray | np.generic | str | bytes | bytearray | int | float | None):
            raise _not_plain(item)
    return unpack(packed)


def check_nesting(value: object, what: str = "A message") -> None:
    """Refuse lists and dicts that are nested deeper than `MAX_NESTING`."""
    level = [value]
    for _ in range(MAX_NESTING + 1):
        containers = [item for item in level if isinstance(item, dict | list | tuple)]
        if not containers:
            return
        level = [item for each in containers for item in (each.values() if isinstance(each, dict) else each)]
    raise MalformedMessageError(f"{what} is nested deeper than the limit of {MAX_NESTING}.")


def write_frame(pipe: IO[bytes], payload: bytes | memoryview) -> None:
    """Write one length-prefixed frame to a buffered pipe."""
    pipe.write(_FRAME_LENGTH.pack(len(payload)))
    pipe.write(payload)
    pipe.flush()


def read_frame(pipe: IO[bytes]) -> bytes | None:
    """The next frame of a buffered pipe, or None once its other end has closed."""
    prefix = pipe.read(_FRAME_LENGTH.size)
    if len(prefix) < _FRAME_LENGTH.size:
        return None
    (length,) = _FRAME_LENGTH.unpack(prefix)
    payload = pipe.read(length)
    return payload if len(payload) == length else None
