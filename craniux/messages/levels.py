"""The levels of the source's channels, which are stored with a model so that later signal can be compared with them."""

import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from craniux.wire import Array

# Four RMS in µV: above 6 Hz, above 35 Hz, of the mains, and of the difference from the nearest other channel. Then the
# correlation with the second likest channel, and the power of that difference above 1 Hz over that above 6 Hz.
MEASURES = ("level", "hiss", "mains", "nearest", "likeness", "colour")


@dataclass
class LevelReading:
    """`values` is `MEASURES` x channels. It is NaN for a channel that was unusable."""

    channels: list[str]
    values: Array


@dataclass
class TrainedLevels:
    """The median readings before a model was made. Of a role's models, that with the highest `number` is the newest.

    `renewal` is the action that renews the baseline of whichever parts follow these levels.
    """

    channels: list[str]
    values: Array
    number: int = 1
    renewal: str = ""

    @property
    def checksum(self) -> int:
        return zlib.crc32(self.values.tobytes() + self.renewal.encode()) + 1

    def to_settings(self) -> dict[str, Any]:
        return {"channels": self.channels, "values": self.values, "number": self.number}

    @classmethod
    def from_settings(cls, saved: dict[str, Any]) -> "TrainedLevels":
        channels, values = [str(name) for name in saved["channels"]], np.asarray(saved["values"], np.float32)
        if values.shape != (len(MEASURES), len(channels)):
            raise ValueError("the levels do not fit their channels")
        return cls(channels, values, int(saved["number"]))
