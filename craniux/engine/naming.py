"""The names and places that the experimenter gives to a source's channels."""

import math
from collections.abc import Mapping, Sequence

from craniux.errors import CraniuxError
from craniux.signals import Signal, channel_key

LONGEST_NAME = 64


def new_names(own: Sequence[str], entries: Sequence[str]) -> list[str]:
    """`entries` are pairs such as `ch1=C3`, or else a name for every channel in order."""
    pairs, names = [entry.rpartition("=") for entry in entries], list(own)
    if pairs and not any(equals for _, equals, _ in pairs):
        if len(pairs) != len(own):
            raise CraniuxError(
                f"There are {len(pairs)} names for {len(own)} channels. Give one for each, or pairs such as "
                f"{own[0]}=C3.",
                "rename_channels",
            )
        places = list(range(len(own)))
    elif all(equals for _, equals, _ in pairs):
        places = Signal(tuple(own), 1, 1).pick([old.strip() for old, _, _ in pairs], "rename_channels")
    else:
        raise CraniuxError(
            f"Give either a name for every channel, or only pairs such as {own[0]}=C3.", "rename_channels"
        )
    if len(set(places)) < len(places):
        twice = next(place for place in places if places.count(place) > 1)
        raise CraniuxError(f"The channel '{own[twice]}' is given two names. Keep one.", "rename_channels")
    for place, (_, _, name) in zip(places, pairs, strict=True):
        names[place] = check_name(name.strip(), own[place])
    keys = [channel_key(name) for name in names]
    for place in places:
        if names[place] != own[place] and keys.count(keys[place]) > 1:
            raise CraniuxError(
                f"Two channels would be called '{names[place]}'. Rename the other too.", "rename_channels"
            )
    return names


def check_name(name: str, own: str) -> str:
    if not channel_key(name) or len(name) > LONGEST_NAME or not name.isprintable() or {*name} & {*",="}:
        raise CraniuxError(
            f"{name!r:.80} cannot name the channel '{own}'. Give 1 to {LONGEST_NAME} characters, without ',' or '='.",
            "rename_channels",
        )
    return name


def named(signal: Signal, entries: Sequence[str], positions: Mapping[str, Sequence[float]]) -> Signal:
    """The source's signal under its new names. It refuses positions that fit no channel."""
    if entries:
        signal = signal.replace(channels=new_names(signal.channels, entries), channel_units=signal.channel_units)
    signal.pick(list(positions), "channel_positions")
    for name, point in positions.items():
        if len(point) != 3 or not 0 < math.hypot(*point) < math.inf:
            raise CraniuxError(f"The position of '{name}' must be [x, y, z], and not all 0.", "channel_positions")
    return signal
