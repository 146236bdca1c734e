"""The faults of a lab day, planted in a simulated or recorded signal."""

import math
from dataclasses import dataclass

import numpy as np

from craniux import Acquisition, Array, Block, CraniuxError, Param, Signal
from craniux.errors import unknown
from craniux.signals import VOLTS

# Each fault's usual size, in µV. That of `gain` is a factor.
_SIZES = {
    "flat": 0.0,
    "quiet": 0.5,
    "loud": 200.0,
    "railed": 187_500.0,
    "mains": 100.0,
    "mains60": 100.0,
    "bridged": 0.3,
    "popping": 1000.0,
    "gain": 0.5,
}
_POP_EVERY_SECONDS, _POP_DECAY_SECONDS = 2.0, 0.05


@dataclass(frozen=True)
class Fault:
    channels: list[int]
    kind: str
    size: float


def parse_fault(text: str, signal: Signal) -> Fault:
    names, kind, *rest = [part.strip() for part in (text if ":" in text else f":{text}").split(":")]
    if not names or len(rest) > 1:
        raise CraniuxError(f"'{text:.60}' is not CHANNEL:FAULT, as in C3:quiet or C3+C4:loud:500.", "faults")
    if (kind := kind.casefold()) not in _SIZES:
        raise unknown("fault", kind, _SIZES, "faults")
    try:
        size = float(rest[0]) if rest else _SIZES[kind]
    except ValueError:
        size = math.nan
    if not abs(size) <= 1e9:
        raise CraniuxError(f"In '{text:.60}' the size must be a number without a unit, up to 1e9.", "faults")
    channels = [*range(signal.size)] if names.casefold() == "all" else signal.pick(names.split("+"), "faults")
    if kind == "bridged" and len(set(channels)) < 2:
        raise CraniuxError("A bridge needs two channels, as in C3+C1:bridged.", "faults")
    return Fault(channels, kind, size)


class FaultySource(Acquisition):
    """A subclass passes its signal through `prepare_faults` in preflight, and each block through `with_faults`."""

    faults: Param[list[str]] = Param(
        [],
        f"Faults to plant, as in C3:quiet, C3+C1:bridged or all:mains:200. They are {', '.join(_SIZES)}.",
        kind=list[str],
        live=True,
    )

    def prepare_faults(self, signal: Signal) -> Signal:
        self._faulty_signal = signal
        units = signal.channel_units or (signal.unit,) * signal.size
        self._microvolts = np.array(signal.scale) * [1e6 * VOLTS.get(unit, 1e-6) for unit in units]
        return signal

    def configure(self) -> None:
        self._faults = [parse_fault(text, self._faulty_signal) for text in self.faults if text.casefold() != "none"]

    def with_faults(self, block: Block, raw: Array) -> Array:
        if not self._faults:
            return raw
        samples = raw * self._microvolts
        times = (block.sample + np.arange(len(raw)))[:, None] / block.rate
        for fault in self._faults:
            samples[:, fault.channels] = self._spoilt(samples[:, fault.channels], fault, times)
        samples /= self._microvolts
        if raw.dtype.kind != "f":
            samples = np.round(samples).clip(np.iinfo(raw.dtype).min, np.iinfo(raw.dtype).max)
        return np.asarray(samples, raw.dtype)

    def _spoilt(self, samples: Array, fault: Fault, times: Array) -> Array | float:
        size = fault.size
        match fault.kind:
            case "flat" | "railed":
                return size
            case "gain":
                return size * samples
            case "mains" | "mains60":
                hertz = 50 if fault.kind == "mains" else 60
                return np.asarray(samples + size * math.sqrt(2) * np.sin(2 * np.pi * hertz * times))
            case "popping":
                return np.asarray(samples + size * np.exp(-(times % _POP_EVERY_SECONDS) / _POP_DECAY_SECONDS))
        left = {"quiet": 0.0, "loud": samples, "bridged": samples.mean(axis=1, keepdims=True)}[fault.kind]
        return np.asarray(left + size * self.rng.standard_normal(samples.shape))


class SimulatedSubject(FaultySource):
    """A simulator is easier than a person, unless it is `realistic`."""

    realistic = Param(False, "Respond as weakly, and vary as much, as the real recordings in the manual do.")
