"""One block on its way around the ring."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from msgspec.structs import astuple

from craniux import wire
from craniux.engine import verdicts
from craniux.errors import listing, unknown
from craniux.messages.blocks import BlockMessage, Envelope
from craniux.messages.inputs import MarkerRow
from craniux.wire import Array as Array

_NO_ROWS = np.empty((0, 0))
_NO_FEATURES = np.empty(0)


@dataclass
class Marker:
    """Something that happened at one sample of the source, counted from the start of the session.

    It may come in a block before or after the one that holds its sample. `kind` is `marker` for a source's own,
    `stimulus` for an onset that a display reports, `missed` for a stimulus that no display showed, and `file`
    where a recording starts. `duration` is in samples.
    """

    sample: int
    label: str
    kind: str = "marker"
    duration: int = 0
    data: dict[str, Any] = field(default_factory=dict)

    def to_wire(self) -> MarkerRow:
        return int(self.sample), self.label, self.kind, int(self.duration), self.data


class Block:
    """Named variables and an index.

    index         counts blocks from the start of the session
    sample        the source's first sample in this block; `samples` is how many it holds, at `rate`
    signal        rows x channels (x frequencies), as preflight described; it may have no rows
    features      the newest row so far, flat (processing engines only)
    block[name]   an output of an engine or stage upstream; `control` is the decoder's
    feedback      the application's outputs for the block before: the labels for training
    markers       a list of `Marker`
    inputs        (name, value) pairs that windows or programs sent to this role
    invalid       empty, or why the block must not drive a device; an engine may set it
    bad_channels  names of the source's channels that are unusable or excluded
    verdicts      what is wrong with each channel that is not good, by name; some of those are still usable
    """

    __slots__ = (
        "_feedback",
        "bad_channels",
        "envelope",
        "features",
        "index",
        "inputs",
        "invalid",
        "markers",
        "rate",
        "sample",
        "samples",
        "signal",
        "values",
        "verdicts",
    )

    def __init__(
        self,
        signal: Array = _NO_ROWS,
        index: int = 0,
        sample: int = 0,
        samples: int | None = None,
        rate: float = 1.0,
        values: dict[str, Any] | None = None,
        feedback: dict[str, Any] | bytes | None = None,
    ) -> None:
        self.signal = signal
        self.index = index
        self.sample = sample
        self.samples = len(signal) if samples is None else samples
        self.rate = rate
        self.values = {} if values is None else values
        self._feedback = feedback
        self.features: Array = _NO_FEATURES
        self.markers: list[Marker] = []
        self.inputs: list[tuple[str, Any]] = []
        self.invalid = ""
        self.bad_channels: list[str] = []
        self.verdicts: dict[str, str] = {}
        self.envelope = Envelope()

    @property
    def time(self) -> float:
        """Sample time at the start of the block, in seconds."""
        return self.sample / self.rate

    @property
    def seconds(self) -> float:
        """The length of the block."""
        return self.samples / self.rate

    @property
    def control(self) -> Array:
        """The decoder's control signal, which is always finite."""
        control: Array = self["control"]
        return control

    @property
    def feedback(self) -> dict[str, Any]:
        """The application's outputs for the block before, by name."""
        # It stays packed until someone asks, since most blocks only pass it on.
        if not isinstance(self._feedback, dict):
            self._feedback = dict(wire.unpack(self._feedback)) if self._feedback else {}
        return self._feedback

    @feedback.setter
    def feedback(self, feedback: dict[str, Any] | bytes | None) -> None:
        self._feedback = feedback

    def __getitem__(self, name: str) -> Any:
        try:
            return self.values[name]
        except KeyError:
            raise unknown("variable", name, self.values) from None

    def get(self, name: str, default: Any = None) -> Any:
        """A variable that not every block carries."""
        return self.values.get(name, default)

    @property
    def learnable(self) -> bool:
        """Whether it can be learnt from. That holds for a valid block, and for one that is only late or weak."""
        return self.invalid in verdicts.LEARNABLE

    def mark_lost(self, electrodes: Iterable[str]) -> None:
        """Make the block invalid for lack of these electrodes, unless it is spoilt already."""
        if self.invalid in ("", verdicts.OTHER_LEVELS, verdicts.RESTING):
            self.invalid = f"{verdicts.LOST_ELECTRODE} {listing(electrodes)}"

    def require_levels(self, electrodes: Collection[str]) -> None:
        """For a decoder that reads low power as intent: make the block invalid if these are weaker than in training."""
        if self.verdicts and any(self.verdicts.get(name) == verdicts.WEAKER for name in electrodes):
            self.invalid = self.invalid or verdicts.OTHER_LEVELS

    def to_wire(self, with_signal: bool = True) -> BlockMessage:
        """Past the decoder, the signal and the feedback stay behind."""
        return BlockMessage(
            self.index,
            self.sample,
            self.samples,
            self.rate,
            self.signal if with_signal else None,
            self.values,
            self._feedback if with_signal else None,
            [marker.to_wire() for marker in self.markers] if self.markers else [],
            self.invalid,
            self.bad_channels,
            self.envelope,
            self.verdicts,
        )

    @classmethod
    def from_wire(cls, message: BlockMessage) -> "Block":
        block = cls.__new__(cls)
        (
            block.index,
            block.sample,
            block.samples,
            block.rate,
            signal,
            block.values,
            block.feedback,
            markers,
            block.invalid,
            block.bad_channels,
            block.envelope,
            block.verdicts,
        ) = astuple(message)
        block.signal, block.features, block.inputs = _NO_ROWS if signal is None else signal, _NO_FEATURES, []
        block.markers = [Marker(*marker) for marker in markers] if markers else []
        return block
