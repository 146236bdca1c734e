"""What the sources of binary packets share: the packet's format, and the counts of what went wrong."""

from collections import Counter
from typing import Any, Literal

import numpy as np

from craniux import Array, Block, CraniuxError, LiveSource, Output, Param, Signal
from craniux.engine.outages import outage_clock

from .sequencing import Sequencer

SAMPLE_TYPES = ("int8", "uint8", "int16", "uint16", "int24", "int32", "uint32", "float32", "float64")
_COUNTER_BYTES = {"none": 0, "uint8": 1, "uint16": 2, "uint32": 4, "uint64": 8}
_COUNTED = ("received", "lost", "doubled", "reordered", "wrong_size", "restarts")


class PacketSource(LiveSource):
    """A packet is a header, which may hold a counter, then samples, then a trailer."""

    channels = Param(8, "Number of channels.", minimum=1, maximum=16384)
    channel_names: Param[list[str]] = Param([], "Their names; ch1, ch2, ... if empty.", kind=list[str])
    rate = Param(250.0, "Samples a second.", unit="Hz", minimum=1e-3, maximum=1e6)
    block_size = Param(10, "Samples in a block; best a whole number of packets.", minimum=1, maximum=100_000)
    sample_type = Param("float32", "The type of a value.", choices=SAMPLE_TYPES)
    byte_order = Param("little", "Of the values and the counter.", choices=("little", "big"))
    layout = Param(
        "by-sample", "by-sample: all channels of one sample, then the next.", choices=("by-sample", "by-channel")
    )
    scale = Param([1.0], "A value times this is in `unit`: one number, or one for each channel.")
    unit = Param("µV", "The unit after scaling.")
    packet_samples = Param(0, "Samples in a packet; 0 for any whole number.", minimum=0, maximum=65_535)
    header_bytes: Param[int | None] = Param(
        None, "Bytes before the samples; by default up to the counter's end.", minimum=0, maximum=4096, kind=int | None
    )
    trailer_bytes = Param(0, "Bytes after the samples, which are skipped.", minimum=0, maximum=4096)
    counter_type = Param(
        "none", "The counter in the header. Without one only a silence shows.", choices=[*_COUNTER_BYTES]
    )
    counter_offset = Param(0, "Bytes of the header before the counter.", minimum=0, maximum=4088)
    counter_counts = Param("packets", "What the counter counts.", choices=("packets", "samples"))
    packets = Output("Counts of packets, whenever one other than `received` changes.", plot="text", send=False)

    def preflight(self) -> Signal:
        for name, allowed in (("channel_names", 0), ("scale", 1)):
            if (given := len(getattr(self, name))) not in (allowed, self.channels):
                raise CraniuxError(f"There are {given} for {self.channels} channels. Give one for each channel.", name)
        self.configure()
        self._counts: Counter[str] = Counter()
        self._shown: list[int] = []
        self._sequencer = self._new_sequencer()
        names = self.channel_names or [f"ch{number + 1}" for number in range(self.channels)]
        return Signal(tuple(names), self.rate, self.block_size / self.rate, self.unit, scale=tuple(self.scale))

    def configure(self) -> None:
        self._order: Literal["little", "big"] = "little" if self.byte_order == "little" else "big"
        self._counter = slice(self.counter_offset, self.counter_offset + _COUNTER_BYTES[self.counter_type])
        self._header = self._counter.stop if self.header_bytes is None else self.header_bytes
        if self._counter.stop > self._header:
            raise CraniuxError(f"The counter ends at byte {self._counter.stop}. Give at least that.", "header_bytes")
        self._native = np.dtype(self.sample_type.replace("24", "32"))
        self._sent = self._native.newbyteorder(self._order)
        self._row_bytes = self.channels * (3 if self.sample_type == "int24" else self._native.itemsize)

    def _new_sequencer(self, patience: float = 0.0) -> Sequencer:
        modulus = 256 ** _COUNTER_BYTES[self.counter_type]
        return Sequencer(self.push, self._counts, modulus, self.counter_counts == "samples", self.rate, patience)

    def knows_its_losses(self) -> bool:
        return self.counter_type != "none"

    def packet_bytes(self, samples: int) -> int:
        return int(self._header + samples * self._row_bytes + self.trailer_bytes)

    def take_packet(self, packet: bytes, lost: int = 0) -> bool:
        """Push a packet's samples. False if it has the wrong size. `lost` serves where there is no counter."""
        self._counts["received"] += 1
        count, rest = divmod(len(packet) - self.packet_bytes(0), self._row_bytes)
        if rest or count < 1 or self.packet_samples not in (0, count):
            self._counts["wrong_size"] += 1
            return False
        body = np.frombuffer(packet, np.uint8, count * self._row_bytes, self._header)
        if self.sample_type == "int24":
            wide = np.zeros((len(body) // 3, 4), np.uint8)
            wide[:, slice(1, 4) if self._order == "little" else slice(0, 3)] = body.reshape(-1, 3)
            values = wide.view(self._sent) >> 8
        else:
            values = body.view(self._sent).astype(self._native, copy=False)
        samples = values.reshape(count, -1) if self.layout == "by-sample" else values.reshape(-1, count).T
        if self.counter_type == "none":
            self.push(samples, lost)
        else:
            self._sequencer.add(int.from_bytes(packet[self._counter], self._order), samples, outage_clock())
        return True

    def make_packet(self, samples: Array, counter: int) -> bytes:
        """The packet that gives these samples, in `unit`. Whole numbers are rounded, and clipped to their range."""
        values = samples / np.array(self.scale)
        if self._native.kind != "f":
            limits, spare_bits = np.iinfo(self._native), 8 * (self.sample_type == "int24")
            values = np.clip(np.rint(np.nan_to_num(values)), limits.min >> spare_bits, limits.max >> spare_bits)
        body = (values if self.layout == "by-sample" else values.T).astype(self._sent, order="C").view(np.uint8)
        if self.sample_type == "int24":
            body = body.reshape(-1, 4)[:, slice(0, 3) if self._order == "little" else slice(1, 4)]
        header, size = bytearray(self._header), _COUNTER_BYTES[self.counter_type]
        header[self._counter] = (counter % 256**size).to_bytes(size, self._order)
        return b"".join([header, body.tobytes(), bytes(self.trailer_bytes)])

    def process(self, block: Block) -> None:
        counts = self._packet_counts()
        if (faults := list(counts.values())[1:]) != self._shown:
            self._shown, self.packets = faults, counts

    def results(self) -> dict[str, Any]:
        return {**super().results(), "packets": self._packet_counts()}

    def _packet_counts(self) -> dict[str, int]:
        return {name: self._counts[name] for name in _COUNTED}
