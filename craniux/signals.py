"""The description of a signal, which preflight passes down the chain."""

import dataclasses
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from craniux.errors import CraniuxError, listing, unknown

VOLTS = {"V": 1.0, "mV": 1e-3, "µV": 1e-6, "μV": 1e-6, "uV": 1e-6, "nV": 1e-9}

# The older and the newer name of the same EEG site.
_RENAMED = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8"}
_RENAMED |= {new: old for old, new in _RENAMED.items()}


def channel_key(name: str) -> str:
    """A channel's name without case or padding, so that `C3` finds `c3..`."""
    return name.strip(" .\t\0").casefold()


def find_channels(wanted: Sequence[str], available: Sequence[str], key: str = "") -> list[int]:
    """The position of each wanted channel. An exact match wins over one that ignores case and padding."""
    exact = {name: position for position, name in enumerate(available)}
    loose: dict[str, list[int]] = {}
    for position, name in enumerate(available):
        loose.setdefault(channel_key(name), []).append(position)
    positions = []
    for name in wanted:
        plain = channel_key(name)
        matches = [exact[name]] if name in exact else loose.get(plain) or loose.get(_RENAMED.get(plain, plain), [])
        if not matches:
            raise unknown("channel", name, [each.strip(" .") for each in available], key)
        if len(matches) > 1:
            names = listing(repr(available[match]) for match in matches)
            raise CraniuxError(f"Channel '{name}' could be any of {names}. Write the exact name.", key)
        positions.append(matches[0])
    return positions


def missing_channel(message: str) -> str:
    """The channel that `find_channels` did not find, from its message as another process has passed it on."""
    found = re.search(r"Unknown channel '(.+?)'\.", message)
    return found[1] if found else ""


@dataclass(frozen=True)
class Signal:
    """What `block.signal` holds: rows x channels, or rows x channels x frequencies.

    `rate` is rows a second and `block_seconds` the length of one block of the ring. A source's samples times
    `scale` (one number, or one per channel) are in `unit`; `channel_units` overrides that per channel.
    The framework fills in `source_rate`, the rate at which markers count samples, and `variables`, the
    declarations of the named values that come with each block.

    `electrodes` are the source's channels that the signal rests on. The framework follows them by name; a stage that
    renames channels and uses only some can narrow them. `spare_electrodes` of them may be bad without harm, which a
    stage can promise if it puts something neutral in their place.
    """

    channels: tuple[str, ...]
    rate: float
    block_seconds: float
    unit: str = "µV"
    frequencies: tuple[float, ...] = ()
    scale: tuple[float, ...] = (1.0,)
    channel_units: tuple[str, ...] = ()
    source_rate: float = 0.0
    variables: dict[str, dict[str, Any]] = field(default_factory=dict, compare=False)
    electrodes: tuple[str, ...] = field(default=(), compare=False)
    spare_electrodes: int = field(default=0, compare=False)

    def __post_init__(self) -> None:
        for name, kind in (("channels", str), ("channel_units", str), ("frequencies", float), ("scale", float)):
            object.__setattr__(self, name, tuple(kind(item) for item in getattr(self, name)))
        object.__setattr__(self, "electrodes", tuple(self.electrodes))
        for name in ("rate", "block_seconds"):
            value = float(getattr(self, name))
            if not (math.isfinite(value) and value > 0):
                raise CraniuxError(f"A signal's {name} must be a positive number, not {value}.")
            object.__setattr__(self, name, value)
        if not self.channels:
            raise CraniuxError("A signal needs at least one channel.")

    @property
    def block_size(self) -> int:
        """Rows in a usual block. A block may also hold fewer or none."""
        return max(1, round(self.rate * self.block_seconds))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one row."""
        return (len(self.channels), len(self.frequencies)) if self.frequencies else (len(self.channels),)

    @property
    def size(self) -> int:
        """Values in one row, which is the length of `block.features`."""
        return math.prod(self.shape)

    @property
    def feature_names(self) -> list[str]:
        """A name for each value of `block.features`."""
        if not self.frequencies:
            return list(self.channels)
        return [f"{channel} {frequency:g} Hz" for channel in self.channels for frequency in self.frequencies]

    def replace(self, **changes: Any) -> "Signal":
        """A copy with some fields changed."""
        if "unit" in changes or "channels" in changes:
            changes.setdefault("channel_units", ())
        return dataclasses.replace(self, **changes)

    def control(self, *names: str, unit: str = "") -> "Signal":
        """The description of a control signal with these dimensions: one row each block."""
        return self.replace(channels=names, rate=1 / self.block_seconds, unit=unit, frequencies=())

    def pick(self, names: Sequence[str], key: str = "") -> list[int]:
        """Positions of the named channels. `key` is the parameter to blame for a missing one."""
        return find_channels(names, self.channels, key)

    def require_samples(self) -> None:
        """Refuse a spectrum where samples over time are needed."""
        if self.frequencies:
            raise CraniuxError("It needs samples over time, but is given a spectrum. Put it before the spectrum stage.")

    def require_frequency(self, frequency: float, key: str = "") -> None:
        """Refuse a frequency above Nyquist."""
        if frequency > self.rate / 2:
            raise CraniuxError(
                f"{frequency:g} Hz is above the Nyquist frequency, {self.rate / 2:g} Hz for a signal at "
                f"{self.rate:g} Hz. Lower it, or sample faster.",
                key,
            )

    def mismatch(self, trained_on: "Signal") -> str:
        """Why a model trained on that signal does not fit this one; empty if it does."""
        theirs, ours = ([channel_key(name) for name in each.channels] for each in (trained_on, self))
        if theirs != ours:
            missing = [name for name, key in zip(trained_on.channels, theirs, strict=True) if key not in ours]
            added = [name for name, key in zip(self.channels, ours, strict=True) if key not in theirs]
            parts = [f"{word} {listing(names)}" for word, names in (("missing", missing), ("new", added)) if names]
            return f"the channels differ ({'; '.join(parts) or 'they are in another order'})"
        for before, now in ((trained_on.source_rate, self.source_rate), (trained_on.rate, self.rate)):
            if not math.isclose(before, now, rel_tol=1e-3):
                return f"it was trained at a rate of {before:g} Hz, and the rate is now {now:g} Hz"
        if trained_on.frequencies != self.frequencies:
            before_hz, now_hz = (listing(f"{hz:g}" for hz in each.frequencies) or "none" for each in (trained_on, self))
            return f"it was trained on the frequencies {before_hz}, and they are now {now_hz}"
        if trained_on.unit != self.unit:
            return f"it was trained on values in '{trained_on.unit}', and the unit is now '{self.unit}'"
        return ""

    def to_dict(self) -> dict[str, Any]:
        """Its fields as plain data. `Signal(**fields)` makes it again."""
        return dict(vars(self))
