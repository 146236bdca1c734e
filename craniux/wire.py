"""The message format of every socket, pipe and journal: msgpack, with arrays as raw buffers."""

import struct
from functools import lru_cache
from typing import IO, Any

import msgpack
import numpy as np

from craniux.errors import CraniuxError

MAX_MESSAGE_BYTES = 256 * 1024 * 1024
MAX_NESTING = 32

Message = dict[str, Any]

_ARRAY = 1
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
def _array_layout(header: bytes) -> tuple[np.dtype[Any], tuple[int, ...]]:
    return _NUMBER_TYPES[header[:4]], struct.unpack(f"<{header[4]}I", header[5:])


def _encode(value: object) -> object:
    if isinstance(value, np.ndarray):
        if value.dtype.kind == "U":
            return value.tolist()
        payload = _array_header(value.dtype, value.shape) + value.tobytes()
        # ExtType's own constructor checks its arguments in Python, which doubles the cost of a small array.
        return tuple.__new__(msgpack.ExtType, (_ARRAY, payload))
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"a {type(value).__name__} is not an array, a number, text, or a list or dict of those")


def _decode(code: int, payload: bytes) -> Any:
    if code != _ARRAY:
        raise ValueError(f"unknown extension type {code}")
    start = 5 + 4 * payload[4]
    dtype, shape = _array_layout(payload[:start])
    # The copy is aligned and writable, as compiled kernels expect.
    return np.frombuffer(payload, dtype, -1, start).reshape(shape).copy()


def pack(value: object) -> bytes:
    """Encode a value. Tuples come back as lists, and NumPy scalars as Python's."""
    packed: bytes = msgpack.Packer(default=_encode, buf_size=8192).pack(value)
    return packed


def unpack(packed: bytes) -> Any:
    """Decode what `pack` made. Nothing in a message can run code."""
    if len(packed) > MAX_MESSAGE_BYTES:
        raise MalformedMessageError(f"A message of {len(packed)} bytes is over the limit of {MAX_MESSAGE_BYTES}.")
    try:
        return msgpack.unpackb(packed, ext_hook=_decode, strict_map_key=False)
    except msgpack.StackError as error:
        raise MalformedMessageError(f"A message is nested deeper than the limit of {MAX_NESTING}.") from error
    except (ValueError, TypeError, KeyError, IndexError, struct.error, msgpack.UnpackException) as error:
        raise MalformedMessageError(f"A message is malformed ({error!r:.100}).") from error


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
