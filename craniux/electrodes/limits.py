"""What is usual for each kind of signal, and which kind a channel is."""

import math
import re
from dataclasses import astuple, dataclass, replace

import numpy as np

from craniux.engine.block import Array
from craniux.engine.roles import Acquisition
from craniux.numerics.montage import is_site
from craniux.signals import VOLTS, Signal

NEVER = math.inf
_SLOWEST_SAMPLES_HZ, _ECOG_HZ, _BROADBAND_HZ = 100.0, 900.0, 10_000.0
_SMALLEST_GRID = 16
_NO_ELECTRODE = re.compile(r"status|trig|^sti\b|^sti\d|marker|event|counter|battery|accel|gyro|photo", re.IGNORECASE)
_NOT_THE_BRAIN = re.compile(r"EOG|EMG|ECG|EKG", re.IGNORECASE)


@dataclass(frozen=True)
class Limits:
    """The first seven are in µV: RMS, except that `pop` is a jump within a few ms. The rest are ratios."""

    quiet: float = 0.7
    loud: float = NEVER
    wander: float = NEVER
    mains: float = 500.0
    pop: float = NEVER
    bridge: float = 0.0
    # Below this from 6 to 35 Hz, a channel without slow waves is too quiet: if it has fallen to that, or is so for
    # this share of the time. An electrode beside an eye that keeps still may be so all the time.
    white: float = 0.0
    white_share: float = NEVER
    above_neighbours: float = NEVER
    # Of the part above 35 Hz, where a contact's noise shows first. On the scalp, muscles would show there too.
    hiss_above_neighbours: float = NEVER
    above_training: float = NEVER
    # A muscle also parts a channel from the others, for a while. So one that is louder too is judged this much slower.
    patience: float = 10.0


_RELATIVE = Limits(quiet=0.0, mains=NEVER, above_neighbours=12.0, above_training=20.0)
_BESIDE_THE_BRAIN = Limits(mains=NEVER)
KINDS = {
    "eeg": Limits(
        loud=150, wander=600, pop=300, bridge=1.0, white=5.0, white_share=0.85, above_neighbours=12, above_training=12
    ),
    "ecog": Limits(
        loud=5000, pop=500, bridge=1.0, above_neighbours=8, hiss_above_neighbours=3.5, above_training=20, patience=1
    ),
    "voltage": Limits(loud=5000, pop=500, bridge=1.0, above_neighbours=12, above_training=20),
    "broadband": Limits(loud=5000, pop=4000, bridge=1.0, above_neighbours=12, above_training=20),
    "other": _RELATIVE,
}


def _may_be_counts(rows: Array) -> bool:
    return bool(((rows >= 0) & (rows < 256) & (rows == np.round(rows))).all())


def caveat_for(source: Acquisition, signal: Signal, first_rows: Array, kind: str) -> str:
    """A warning, if the user's choice or the signal's unit takes protection away. `kind` is what `kind_of` gave."""
    risk = "go unnoticed, and can command a device. Set acquisition.electrode_kind to auto."
    if kind == "none":
        return f"Electrodes are not judged, so a dead electrode will {risk}"
    is_voltage = signal.unit in VOLTS and signal.rate >= _SLOWEST_SAMPLES_HZ and not _may_be_counts(first_rows)
    if source.electrode_kind == "counts" and is_voltage:
        return f"This signal is a voltage but is judged as counts, so a dead electrode will {risk}"
    if source.electrode_kind == "other" and is_voltage:
        return f"This signal is a voltage but is judged without limits in µV, so a dead electrode may {risk}"
    if source.electrode_kind == "auto" and kind == "other":
        return (
            f"The unit '{signal.unit}' is no voltage, so electrodes are only compared with each other and with "
            "training. If it is one, give it as V, mV or µV."
        )
    return ""


def kind_of(source: Acquisition, signal: Signal, first_rows: Array) -> str:
    """The source's `electrode_kind`, or for `auto` what its names, unit, rate and first samples suggest."""
    if source.electrode_kind == "none":
        return "none"
    if signal.rate < _SLOWEST_SAMPLES_HZ or signal.frequencies:
        return "counts"
    if source.electrode_kind != "auto":
        return source.electrode_kind
    if signal.unit == "spikes" or (
        _may_be_counts(first_rows) and signal.size >= 8 and 0.5 < np.mean(first_rows == 0) < 1
    ):
        return "counts"
    if not VOLTS.keys() & {*(signal.channel_units or [signal.unit])}:
        return "other"
    if 2 * sum(is_site(name.removeprefix("EEG ").partition("-")[0]) for name in signal.channels) >= signal.size:
        return "eeg"
    return "broadband" if signal.rate >= _BROADBAND_HZ else "ecog" if signal.rate >= _ECOG_HZ else "voltage"


@dataclass
class Montage:
    """For each channel: the factor from raw values to µV, its limits as a column, and whether it is `judged` at all.

    `peers` are the channels that see the brain, and so can be compared with each other and with training.
    A jump that the channels share is the reference's or a muscle's, and no electrode's pop. The rows of `common` weigh
    them for a step between two samples, which only a grid can excuse, and for a slower jump.
    """

    scales: Array
    limits: Array
    judged: Array
    peers: Array
    common: Array


def montage_of(source: Acquisition, signal: Signal, kind: str) -> Montage:
    usual = KINDS[kind]
    given = {name: getattr(source, f"{name}_microvolts") for name in ("quiet", "loud", "mains", "pop")}
    usual = replace(usual, **{name: value for name, value in given.items() if value is not None})
    if source.quiet_microvolts is not None:
        usual = replace(usual, white=min(usual.white, 7 * usual.quiet))
    if source.loud_microvolts is not None:
        usual = replace(usual, wander=max(usual.wander, 4 * usual.loud))
    units = signal.channel_units or (signal.unit,) * signal.size
    in_volts = any(unit in VOLTS for unit in units)
    judged = [
        (unit in VOLTS or not in_volts) and not _NO_ELECTRODE.search(name)
        for name, unit in zip(signal.channels, units, strict=True)
    ]
    beside = np.array([bool(_NOT_THE_BRAIN.search(name)) for name in signal.channels])
    columns = [astuple(replace(_BESIDE_THE_BRAIN, quiet=usual.quiet, white=usual.white / 2)), astuple(usual)]
    peers = np.array(judged) & ~beside
    is_grid = kind == "ecog" and peers.sum() >= _SMALLEST_GRID
    return Montage(
        np.array(signal.scale) * [1e6 * VOLTS.get(unit, 1e-6) for unit in units],
        np.ascontiguousarray(np.where(beside, *np.array(columns, float)[:, :, None])),
        np.array(judged),
        peers,
        np.array([is_grid * peers / max(1, peers.sum()), peers / max(1, peers.sum() - 1)]),
    )
