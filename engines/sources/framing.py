"""Finds frames in a stream of bytes that may hold noise."""

import binascii
import operator
from collections.abc import Callable, Iterator
from functools import reduce

# Each checksum's bytes, and how it is computed over all between the sync bytes and itself.
CHECKSUMS: dict[str, tuple[int, Callable[[bytes], int]]] = {
    "none": (0, lambda packet: 0),
    "sum8": (1, lambda packet: sum(packet) % 256),
    "xor8": (1, lambda packet: reduce(operator.xor, packet, 0)),
    "crc16": (2, lambda packet: binascii.crc_hqx(packet, 0xFFFF)),
}


class Framer:
    """A frame is `sync`, a packet of `size` bytes, and its checksum.

    Samples can look like the sync bytes, and a short checksum can match by chance. So without a checksum, and after
    noise unless it is a CRC, a frame counts only once the next one's sync bytes follow it.
    """

    def __init__(self, sync: bytes, size: int, checksum: str, big_endian: bool) -> None:
        self._sync, self._size, self._big_endian = sync, size, big_endian
        self._checksum_bytes, self._checksum = CHECKSUMS[checksum]
        self.frame_bytes = len(sync) + size + self._checksum_bytes
        self._pending = bytearray()
        self._skipped = 0
        self._in_step = False

    def feed(self, content: bytes) -> Iterator[tuple[bytes, int]]:
        """Each whole packet, with the number of bytes that were skipped before it."""
        pending = self._pending
        pending += content
        while True:
            start = pending.find(self._sync)
            self._skip(start if start >= 0 else max(0, len(pending) - len(self._sync) + 1))
            trusted = self._checksum_bytes > 1 or (self._checksum_bytes and self._in_step)
            if start < 0 or len(pending) < self.frame_bytes + (0 if trusted else len(self._sync)):
                return
            packet = bytes(pending[len(self._sync) : len(self._sync) + self._size])
            stated = pending[self.frame_bytes - self._checksum_bytes : self.frame_bytes]
            sound = int.from_bytes(stated, "big" if self._big_endian else "little") == self._checksum(packet)
            if sound and (trusted or pending.startswith(self._sync, self.frame_bytes)):
                del pending[: self.frame_bytes]
                skipped, self._skipped, self._in_step = self._skipped, 0, True
                yield packet, skipped
            else:
                self._skip(1)

    def _skip(self, count: int) -> None:
        if count:
            del self._pending[:count]
            self._skipped += count
            self._in_step = False
