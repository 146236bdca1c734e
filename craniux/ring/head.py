"""Where blocks begin and end: numbering, the protocol, reading the source, and stimulus onsets.

It knows no socket and no clock, so the ring and the one-process runners share it.
"""

from typing import Any

import numpy as np

from craniux.engine.block import Array, Block
from craniux.engine.chain import Chain
from craniux.engine.live_source import Feed
from craniux.errors import CraniuxError, listing
from craniux.ring.protocol import Protocol
from craniux.ring.stimuli import StimulusDesk

_FLAT_SECONDS = 0.5
# At a low rate, as of spike counts, half a second of one value is no sign of a fault.
_FLAT_SAMPLES = 100


class Head:
    """`seconds` ends the session after that much signal."""

    def __init__(self, protocol: Protocol, virtual_display: bool, seconds: float | None = None) -> None:
        self.protocol = protocol
        self.desk = StimulusDesk(virtual_display)
        self.seconds = seconds
        self.run = 1
        self.next_index = self.next_sample = self.lost_samples = 0
        self.elapsed = 0.0
        self.feedback = b""
        self.flat: list[str] = []
        self.arrived_ns = 0
        self._blocks_in_run = 0
        self._pending_gap = 0
        self._reported_flat: set[str] = set()
        self._flat_reports, self._next_flat_report = 0, 0.0

    def attach(self, chain: Chain, feed: Feed | None = None) -> None:
        """Take blocks from this chain's source from now on."""
        self.chain, self.feed, self.signal = chain, feed, chain.source_signal
        self._block_size = self.signal.block_size
        self._last_values: Array | None = None
        self._unchanged = np.zeros(self.signal.size, dtype=np.int64)
        self._flat_after = max(_FLAT_SAMPLES, round(_FLAT_SECONDS * self.signal.rate))
        self.flat = []

    def start_run(self, run: int) -> None:
        self.run, self._blocks_in_run = run, 0

    def note_gap(self, lost: int) -> None:
        self._pending_gap += lost

    @property
    def next_block_size(self) -> int:
        """The samples that the next block needs: fewer, or none, at the end of the time allowed."""
        if self.seconds is None:
            return self._block_size
        return min(self._block_size, round((self.seconds - self.elapsed) * self.signal.rate))

    def prepare(self) -> bool:
        """Let the protocol move on. False if it, or the time allowed, has ended."""
        if self.next_block_size < 1:
            return False
        if self.protocol.step_done and (name := self.protocol.advance(self.elapsed)) is not None:
            self.chain.events.append(["step", "protocol", name])
            if self.protocol.wants_new_run and self._blocks_in_run:
                self.start_run(self.run + 1)
        return not self.protocol.ended

    def read(self) -> Block | None:
        """The next block with its raw samples; None at the end of the source."""
        source, rate = self.chain.engine, self.signal.rate
        block = Block(
            index=self.next_index,
            sample=self.next_sample,
            samples=self.next_block_size,
            rate=rate,
            feedback=self.feedback,
        )
        block.envelope["run"] = self.run
        if self.protocol.orders:
            block.envelope["orders"] = self.protocol.orders
            self.chain.obey(self.protocol.orders)
        block.inputs = self.chain.messages
        self.desk.deliver(block)
        raw = self._take(self.feed, block) if self.feed else source.read(block)
        if raw is None or not len(raw):
            return None
        if not isinstance(raw, np.ndarray) or raw.shape[1:] != self.signal.shape or raw.dtype.kind not in "iuf":
            raise CraniuxError(
                f"The source gave {getattr(raw, 'shape', type(raw).__name__)}, but its preflight described "
                f"an array of numbers, samples x {self.signal.size} channels."
            )
        # Whatever the source decoded, processing gets the bytes that came, with no second packing.
        block.signal, block.samples, block._feedback = raw, len(raw), self.feedback
        if self.flat:
            # A channel that moves in this block is not flat in it: a sparse unit's spike must count.
            still = (self._unchanged >= self._flat_after) & (raw == self._last_values).all(axis=0)
            block.bad_channels = [self.signal.channels[each] for each in np.flatnonzero(still)]
        if self._pending_gap:
            block.invalid = "gap"
        return block

    def _take(self, feed: Feed, block: Block) -> Array:
        delivery = feed.take(block.sample, block.samples)
        self.arrived_ns = delivery.arrived_ns
        self._pending_gap += delivery.lost
        block.markers += delivery.markers
        for name, rows in delivery.streams.items():
            setattr(self.chain.engine, name, rows)
        block.signal, block.samples = delivery.samples, len(delivery.samples)
        self.chain.engine.process(block)
        return delivery.samples

    def commit(self, block: Block) -> dict[str, Any]:
        """Count the block as taken, and return the record of its raw samples."""
        self.next_index, self.next_sample = block.index + 1, block.sample + block.samples
        self.elapsed += block.samples / block.rate
        self._blocks_in_run += 1
        self._raw = block.signal
        record = {"kind": "raw", "block": block.index, "sample": block.sample, "raw": block.signal}
        if self._pending_gap:
            record["lost"] = self._pending_gap
            self.lost_samples += self._pending_gap
            self._pending_gap = 0
        source = self.chain.engine
        sent = {name: value for name, value in source._produced.items() if source.declared_outputs[name].send}
        if block.markers or block.invalid or block.bad_channels or sent:
            markers = [marker.to_wire() for marker in block.markers]
            record["markers"] = markers
            given = {"markers": markers, "invalid": block.invalid, "bad_channels": block.bad_channels, "values": sent}
            self.chain.inputs.append({"kind": "source", **given})
        return record

    def accept(self, feedback: bytes, envelope: dict[str, Any]) -> None:
        """Take the application's answer to the last block."""
        self.feedback = feedback
        if "schedules" in envelope:
            self.desk.schedule(envelope["schedules"], self.next_sample, self.signal.rate)
        self.protocol.observe(self.elapsed, feedback, envelope)
        self._watch_for_flat_channels(self._raw)

    def _watch_for_flat_channels(self, raw: Array) -> None:
        before = raw[0] if self._last_values is None else self._last_values
        self._last_values = raw[-1].copy()
        # Nearly always every channel ends on a new value, and then the rest of the block need not be looked at.
        suspects = np.flatnonzero(self._last_values == before)
        counts = self._unchanged[suspects]
        self._unchanged.fill(0)
        if not len(suspects) and not self.flat:
            return
        self._unchanged[suspects] = (counts + len(raw)) * (raw[:, suspects] == before[suspects]).all(axis=0)
        self.flat = [self.signal.channels[each] for each in np.flatnonzero(self._unchanged >= self._flat_after)]
        new = [name for name in self.flat if name not in self._reported_flat]
        if new and self.elapsed >= self._next_flat_report:
            # Sparse units fall silent one after another, and each should not be a warning of its own.
            self._next_flat_report = self.elapsed + min(600.0, 10.0 ** min(3, self._flat_reports))
            self._flat_reports += 1
            self._reported_flat.update(new)
            self.chain.events.append(["warning", "acquisition", f"Flat or silent channels: {listing(new, 16)}."])
