"""Choosing and scaling channels."""

from collections import Counter

import numpy as np

from craniux import Array, Block, CraniuxError, Param, Signal, Stage


def with_channels(signal: Signal, positions: list[int], names: list[str] | None = None, key: str = "") -> Signal:
    """The description of these channels alone, perhaps under new names."""
    names = names or [signal.channels[position] for position in positions]
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise CraniuxError(f"Channel '{twice[0]}' is named twice. Name it once.", key)
    units = [signal.channel_units[position] for position in positions] if signal.channel_units else []
    return signal.replace(channels=names, channel_units=units)


class Pick(Stage):
    """Keeps some channels. Names are found whatever their case or padding."""

    channels: Param[list[str]] = Param([], "The channels to keep, in this order; by default all.", kind=list[str])
    drop: Param[list[str]] = Param([], "Channels to leave out.", kind=list[str])

    def preflight(self, signal: Signal) -> Signal:
        dropped = set(signal.pick(self.drop, "drop"))
        wanted = signal.pick(self.channels, "channels") or range(len(signal.channels))
        positions = [position for position in wanted if position not in dropped]
        if not positions:
            raise CraniuxError("No channel is left. Drop fewer.", "drop")
        self._positions = np.array(positions)
        return with_channels(signal, positions, key="channels")

    def process(self, block: Block) -> Array:
        return block.signal.take(self._positions, axis=1)


class ChannelGain(Stage):
    """gain x (value - offset), for each channel."""

    gain: Param[list[float]] = Param([1.0], "One factor, or one for each of `channels`.", live=True)
    offset: Param[list[float]] = Param([0.0], "Subtracted first: one value, or one for each of `channels`.", live=True)
    channels: Param[list[str]] = Param(
        [], "The channels to change; by default all. The others pass unchanged.", kind=list[str], live=True
    )
    unit = Param("", "The unit of the result; by default that of the input.")

    def preflight(self, signal: Signal) -> Signal:
        return signal.replace(unit=self.unit) if self.unit else signal

    def configure(self) -> None:
        signal = self.input_signal
        positions = signal.pick(self.channels, "channels") or list(range(len(signal.channels)))
        shape = (len(signal.channels), 1) if signal.frequencies else signal.shape
        self._gain, self._offset = np.ones(shape), np.zeros(shape)
        for key, given, values in (("gain", self.gain, self._gain), ("offset", self.offset, self._offset)):
            if len(given) not in (1, len(positions)):
                raise CraniuxError(f"It needs 1 value or {len(positions)}, one a channel, not {len(given)}.", key)
            values.reshape(-1)[positions] = given

    def process(self, block: Block) -> Array:
        return np.asarray(self._gain * (block.signal - self._offset))
