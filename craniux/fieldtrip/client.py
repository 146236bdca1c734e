"""Reads from a FieldTrip buffer. What the buffer refuses raises `RefusedError`; a broken link, `OSError`."""

import socket
import struct

from craniux.engine.block import Array
from craniux.fieldtrip import protocol
from craniux.fieldtrip.protocol import Command, Event, Header

_TIMEOUT_SECONDS = 1.5


class BufferClient:
    def __init__(self, address: str, port: int) -> None:
        self._link = socket.create_connection((address, port), _TIMEOUT_SECONDS)
        self._link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def close(self) -> None:
        self._link.close()

    def _ask(self, command: Command, *numbers: int) -> tuple[bytes, str]:
        self._link.sendall(protocol.message(command, struct.pack(f"<{len(numbers)}I", *numbers)))
        answer, payload, order = protocol.receive(self._link)
        if answer != protocol.answer_code(command, success=True):
            raise protocol.RefusedError(f"the buffer refused {command.name}")
        return payload, order

    def header(self) -> Header:
        return Header.unpack(*self._ask(Command.GET_HEADER))

    def samples(self, start: int, stop: int) -> Array:
        return protocol.unpack_samples(*self._ask(Command.GET_SAMPLES, start, stop - 1))

    def events(self, start: int, stop: int) -> list[Event]:
        return protocol.unpack_events(*self._ask(Command.GET_EVENTS, start, stop - 1), most=stop - start)

    def wait(self, samples: int, events: int, seconds: float) -> tuple[int, int]:
        """The counts of samples and events, once either is above the one given, or after `seconds`."""
        payload, order = self._ask(Command.WAIT, samples, events, round(seconds * 1000))
        samples, events = protocol.unpack(order + "II", payload)
        return samples, events
