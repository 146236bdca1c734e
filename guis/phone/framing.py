"""Cuts a message into pieces that fit Bluetooth's MTU, and joins them again. `page/links.js` does the same.

A piece starts with one byte: 0x80 on a message's first, 0x40 on its last, and its place modulo 64.
"""

MAX_MESSAGE_BYTES = 65_536
_FIRST, _LAST, _PLACES = 0x80, 0x40, 64


def split(message: bytes, size: int) -> list[bytes]:
    """Pieces of at most `size` bytes."""
    parts = [message[start : start + size - 1] for start in range(0, len(message) or 1, size - 1)]
    return [
        bytes([_FIRST * (place == 0) | _LAST * (place == len(parts) - 1) | place % _PLACES]) + part
        for place, part in enumerate(parts)
    ]


class Joiner:
    """Raises `ValueError` if a piece is missing or a message too long. The link should then start afresh."""

    def __init__(self) -> None:
        self._held, self._count = bytearray(), 0

    def take(self, piece: bytes) -> bytes | None:
        """The message, once this piece completes it."""
        if not piece or bool(piece[0] & _FIRST) != (self._count == 0) or piece[0] % _PLACES != self._count % _PLACES:
            raise ValueError("A piece is missing.")
        self._held += piece[1:]
        self._count += 1
        if len(self._held) > MAX_MESSAGE_BYTES:
            raise ValueError(f"A message is over the limit of {MAX_MESSAGE_BYTES} bytes.")
        if not piece[0] & _LAST:
            return None
        message, self._held, self._count = bytes(self._held), bytearray(), 0
        return message
