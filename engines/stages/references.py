"""Spatial filters that give each channel a new reference."""

import itertools

import numpy as np

from craniux import Array, Block, CraniuxError, Param, Signal, Stage

from .channels import with_channels


class CommonAverage(Stage):
    """Subtracts the mean of the channels. One that is bad is left out of the mean, and stays as it is."""

    channels: Param[list[str]] = Param(
        [], "The channels to re-reference; by default all. The others pass unchanged.", kind=list[str]
    )
    reference: Param[list[str]] = Param(
        [], "The channels to average, such as two mastoids; by default the same ones.", kind=list[str]
    )
    method = Param("mean", "The median is less moved by one noisy channel.", choices=["mean", "median"])

    def preflight(self, signal: Signal) -> Signal:
        signal.require_samples()
        self._changed_channels = signal.pick(self.channels, "channels") or list(range(signal.size))
        self._averaged_channels = signal.pick(self.reference, "reference") or self._changed_channels
        if len({*self._changed_channels, *self._averaged_channels}) < 2:
            raise CraniuxError("One channel less its own average is zero. It needs at least two.", "channels")
        self._leave_out([])
        return signal

    def _leave_out(self, bad: list[str]) -> None:
        self._bad = list(bad)
        good = ~np.isin(self.input_signal.channels, bad)
        positions = np.arange(len(good))
        self._changes = good & np.isin(positions, self._changed_channels)
        self._averages = good & np.isin(positions, self._averaged_channels)

    def process(self, block: Block) -> Array:
        if block.bad_channels != self._bad:
            self._leave_out(block.bad_channels)
        if not self._averages.any():
            return block.signal
        rows = block.signal.compress(self._averages, axis=1)
        average = rows.mean(axis=1) if self.method == "mean" else np.median(rows, axis=1)
        return np.asarray(block.signal - average[:, None] * self._changes)


class Laplacian(Stage):
    """Each centre channel less the mean of its neighbours. Neighbours that are bad are left out."""

    neighbours: Param[list[list[str]]] = Param(
        [],
        'For each output, a centre and then its neighbours, as in [["C3", "F3", "T7", "Cz", "P3"]]. '
        "By default every channel is a centre, with its neighbours in the grid.",
        kind=list[list[str]],
    )
    columns = Param(0, "Width of a grid whose channels come row by row; 0 for one strip.", minimum=0, maximum=16384)

    def preflight(self, signal: Signal) -> Signal:
        signal.require_samples()
        self._groups = [signal.pick(group, "neighbours") for group in self.neighbours] or self._grid(signal.size)
        if any(len(group) < 2 or group[0] in group[1:] for group in self._groups):
            raise CraniuxError("Each centre needs at least one neighbour, and cannot be its own.", "neighbours")
        self._centres = [group[0] for group in self._groups]
        self._leave_out([])
        return with_channels(signal, self._centres, key="neighbours")

    def _grid(self, count: int) -> list[list[int]]:
        width = self.columns or count
        if count % width:
            raise CraniuxError(f"{count} channels do not fill rows of {width}. Pick the grid's first.", "columns")
        groups = []
        for centre in range(count):
            beside = [each for each in (centre - 1, centre + 1) if each // width == centre // width]
            groups.append([centre, *(each for each in (*beside, centre - width, centre + width) if 0 <= each < count)])
        return groups

    def _leave_out(self, bad: list[str]) -> None:
        self._bad = list(bad)
        good = ~np.isin(self.input_signal.channels, bad)
        shape = (max(map(len, self._groups)) - 1, len(self._groups))
        self._around, self._shares = np.zeros(shape, int), np.zeros(shape)
        for output, (centre, *others) in enumerate(self._groups):
            if good[centre] and (usable := [each for each in others if good[each]]):
                self._around[: len(usable), output], self._shares[: len(usable), output] = usable, 1 / len(usable)

    def process(self, block: Block) -> Array:
        if block.bad_channels != self._bad:
            self._leave_out(block.bad_channels)
        around = block.signal.take(self._around, axis=1)
        return np.asarray(block.signal.take(self._centres, axis=1) - (around * self._shares).sum(axis=1))


class Bipolar(Stage):
    """The difference of each pair of channels, named as in `C3-P3`. It is zero while either is bad."""

    pairs: Param[list[list[str]]] = Param(
        [], 'As in [["C3", "P3"], ["C4", "P4"]]; by default each channel and the next.', kind=list[list[str]]
    )

    def preflight(self, signal: Signal) -> Signal:
        signal.require_samples()
        pairs = [tuple(signal.pick(pair, "pairs")) for pair in self.pairs] or [*itertools.pairwise(range(signal.size))]
        if not pairs or any(len(pair) != 2 or pair[0] == pair[1] for pair in pairs):
            raise CraniuxError('Each pair needs two different channels, as in [["C3", "P3"]].', "pairs")
        self._first, self._second = np.array(pairs).T
        self._names = ["-".join(signal.channels[each].strip(" .") for each in pair) for pair in pairs]
        described = with_channels(signal, [pair[0] for pair in pairs], self._names, "pairs")
        used = list(dict.fromkeys(signal.channels[each] for pair in pairs for each in pair))
        return described.replace(electrodes=used) if set(used) <= set(signal.electrodes) else described

    def process(self, block: Block) -> Array:
        differences: Array = block.signal.take(self._first, axis=1) - block.signal.take(self._second, axis=1)
        if block.bad_channels:
            bad = np.isin(self.input_signal.channels, block.bad_channels)
            spoilt = np.flatnonzero(bad[self._first] | bad[self._second])
            differences[:, spoilt] = 0
            # Later stages know only the new names, and must not take these zeros for a fall in power.
            block.bad_channels = [*block.bad_channels, *(self._names[each] for each in spoilt)]
        return differences
