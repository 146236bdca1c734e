"""What exports say of a run's channels: their type, and when they were unusable."""

import re
from typing import NamedTuple

import numpy as np

from craniux import wire
from craniux.messages.inputs import Input, SourceFacts
from craniux.recording.events import MarkedSignal, packed_rows
from craniux.signals import VOLTS

CHANNEL_TYPES = ("eeg", "ecog", "seeg", "dbs")
# A channel that is unusable for more than this share of a run is bad throughout.
BAD_SHARE = 0.1
_INPUTS: wire.Decoder[list[Input]] = wire.Decoder(list[Input])


class Fault(NamedTuple):
    """From the sample `start` up to `stop`, a channel was unusable or excluded. `cause` is the first verdict."""

    channel: str
    start: int
    stop: int
    cause: str


def type_of(name: str, unit: str, voltage_type: str) -> str:
    """In MNE's words."""
    if unit not in VOLTS:
        return "misc"
    named = re.search(r"EOG|EMG|ECG", name.upper())
    return named[0].lower() if named else voltage_type


def electrode_faults(run: MarkedSignal) -> list[Fault]:
    """From what the ring was told with each block. The events have only changes, and not which verdicts were fatal."""
    found: list[Fault] = []
    standing: dict[str, tuple[int, str]] = {}
    latest = -1

    def end(names: list[str]) -> None:
        for name in names:
            first, cause = standing.pop(name)
            start, stop = (run.times_of(np.array(block), end) for block, end in ((first, False), (latest, True)))
            found.append(Fault(name, round(float(start) * run.rate), round(float(stop) * run.rate), cause))

    for block, packed in packed_rows(run, "acquisition", "inputs"):
        for facts in (each for each in _INPUTS.decode(packed) if isinstance(each, SourceFacts)):
            bad = set(facts.bad_channels)
            end([name for name in standing if name not in bad or block > latest + 1])
            for name in bad - standing.keys():
                standing[name] = (block, facts.verdicts.get(name, "unusable"))
            latest = block
    end([*standing])
    names = set(run.channels)
    return sorted((each for each in found if each.channel in names), key=lambda each: (each.start, each.channel))


def bad_channels(run: MarkedSignal, faults: list[Fault]) -> dict[str, str]:
    """Each with the cause of its longest fault, and for how much of the run it was unusable."""
    by_channel: dict[str, list[Fault]] = {}
    for fault in faults:
        by_channel.setdefault(fault.channel, []).append(fault)
    shares = {name: sum(each.stop - each.start for each in own) / len(run.raw) for name, own in by_channel.items()}
    return {
        name: f"{max(by_channel[name], key=lambda each: each.stop - each.start).cause}, {shares[name]:.0%} of the run"
        for name in run.channels
        if shares.get(name, 0) > BAD_SHARE
    }
