"""A little memory that a session's processes on one host share, so that each can see whether the devices are minded.

Pipes would not do: they all lead to the parent, which may be the one that is dead or stopped.
"""

import os
import struct
import zlib
from contextlib import suppress

from craniux import wire
from craniux.errors import CraniuxError
from craniux.messages.parts import PartConfig
from craniux.system import system

VARIABLE = "CRANIUX_PULSE"

_NUMBER = struct.Struct("d")
_LENGTH_AND_CHECKSUM = struct.Struct("II")
_DEVICES_AT = 128
_BYTES = 1 << 20
_CONFIGS: wire.Decoder[list[PartConfig]] = wire.Decoder(list[PartConfig])


class _Number:
    def __init__(self, place: int) -> None:
        self._offset = place * _NUMBER.size

    def __get__(self, pulse: "Pulse", owner: type) -> float:
        return float(_NUMBER.unpack_from(pulse.memory, self._offset)[0])

    def __set__(self, pulse: "Pulse", value: float) -> None:
        # Not `pack_into`, which clears the place first, and another process could read that.
        pulse.memory[self._offset : self._offset + _NUMBER.size] = _NUMBER.pack(value)


class Pulse:
    """Without a `handle` it makes new memory. Times are those of `time.monotonic`, which a host's processes share."""

    # The application renews `minded_until` while it runs, and sets `may_move` before it sends a command.
    minded_until = _Number(0)
    may_move = _Number(1)
    # Whoever stands in for it renews `claimed_at` meanwhile, and then notes the `minded_until` that it has answered.
    claimed_at = _Number(2)
    answered = _Number(3)
    # The parent's own.
    parent_pid = _Number(4)
    parent_seen_at = _Number(5)
    launcher_is_silent = _Number(6)

    def __init__(self, handle: str = "") -> None:
        # `descriptors` are what a child must inherit.
        self.handle, self.memory, self.descriptors = system.shared_page(handle, _BYTES)
        self._checksum = 0
        self._devices: list[PartConfig] = []

    @classmethod
    def inherited(cls) -> "Pulse | None":
        """In a child that was given one. Its own children are not."""
        handle = os.environ.pop(VARIABLE, "")
        return cls(handle) if handle else None

    @property
    def devices(self) -> list[PartConfig]:
        """The application's. The list is the same object for as long as they are the same."""
        length, checksum = _LENGTH_AND_CHECKSUM.unpack_from(self.memory, _DEVICES_AT - _LENGTH_AND_CHECKSUM.size)
        if (
            checksum != self._checksum
            and zlib.crc32(packed := self.memory[_DEVICES_AT : _DEVICES_AT + length]) == checksum
        ):
            self._checksum, self._devices = checksum, _CONFIGS.decode(packed)
        return self._devices

    @devices.setter
    def devices(self, configs: list[PartConfig]) -> None:
        if len(packed := wire.pack(configs)) > _BYTES - _DEVICES_AT:
            raise CraniuxError("The devices' parameters take over 1 MB together. Keep large tables in a file.")
        content = _LENGTH_AND_CHECKSUM.pack(len(packed), zlib.crc32(packed)) + packed
        self.memory[_DEVICES_AT - _LENGTH_AND_CHECKSUM.size : _DEVICES_AT + len(packed)] = content

    def close(self) -> None:
        """No further child will be given it. The memory itself goes with this object."""
        for descriptor in self.descriptors:
            with suppress(OSError):
                os.close(descriptor)
