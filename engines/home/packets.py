"""The telemeter's serial protocol, which docs/home-protocols.md describes."""

import binascii
import struct
from dataclasses import dataclass

import numpy as np

from craniux import Array, Signal

READ = b"R"
RATE, PACKET_SAMPLES, POWER_RATE, POWER_ROWS = 200.0, 80, 5.0, 2
PACKET_SECONDS = PACKET_SAMPLES / RATE
MICROVOLTS_PER_COUNT = 0.1
SEQUENCES = 1 << 16
SIGNAL = Signal(("ch1", "ch3"), RATE, PACKET_SECONDS, scale=(MICROVOLTS_PER_COUNT,))

# Two bytes to find a packet by, and the version.
_START = b"\xa5\x5a\x01"
_BODY = struct.Struct(f"<H{PACKET_SAMPLES * 4}s{POWER_ROWS * 8}s")
PACKET_BYTES = len(_START) + _BODY.size + 2


@dataclass
class Packet:
    """`counts` is 80 samples x 2 channels, and `power` is 2 rows x 2 channels in µV²."""

    sequence: int
    counts: Array
    power: Array


def _checksum(content: bytes | bytearray) -> bytes:
    return binascii.crc_hqx(content, 0xFFFF).to_bytes(2, "little")


def encode(packet: Packet) -> bytes:
    counts, power = packet.counts.astype("<i2").tobytes(), packet.power.astype("<f4").tobytes()
    content = _START + _BODY.pack(packet.sequence % SEQUENCES, counts, power)
    return content + _checksum(content)


class PacketReader:
    """Finds whole packets in bytes that come in any pieces. It skips noise and packets with a wrong checksum."""

    def __init__(self) -> None:
        self._held = bytearray()

    @property
    def missing(self) -> int:
        """The fewest bytes that could complete a packet."""
        return PACKET_BYTES - len(self._held)

    def feed(self, received: bytes) -> list[Packet]:
        held, packets = self._held, list[Packet]()
        held += received
        while (start := held.find(_START)) >= 0:
            del held[:start]
            if len(held) < PACKET_BYTES:
                return packets
            if _checksum(held[: PACKET_BYTES - 2]) != held[PACKET_BYTES - 2 : PACKET_BYTES]:
                del held[:1]
                continue
            sequence, counts, power = _BODY.unpack_from(held, len(_START))
            packets.append(
                Packet(
                    sequence, np.frombuffer(counts, "<i2").reshape(-1, 2), np.frombuffer(power, "<f4").reshape(-1, 2)
                )
            )
            del held[:PACKET_BYTES]
        del held[: 1 - len(_START)]
        return packets
