"""A recording as a source."""

import bisect
import dataclasses
import zlib
from collections import Counter
from pathlib import Path

import numpy as np

from craniux import Array, Block, CraniuxError, Marker, Output, Param, Signal
from craniux.errors import listing
from craniux.readers.parts import Part
from craniux.readers.recording import ReadOptions, open_recording
from craniux.signals import find_channels

from .faults import FaultySource

_USUAL_BLOCK_SECONDS = 1 / 30
_READ_VALUES = 1 << 17


class Playback(FaultySource):
    """Plays a recording with its events, and ends with it."""

    file = Param("", "The recording.", path=True)
    channels: Param[list[str]] = Param([], "The channels to play, by name; all if empty.", kind=list[str])
    block_seconds: Param[float | None] = Param(
        None,
        "Length of a block; by default as recorded, or about 1/30 s.",
        unit="s",
        minimum=1e-5,
        maximum=60,
        kind=float | None,
    )
    rate: Param[float | None] = Param(
        None, "Samples a second, if the file does not say.", unit="Hz", minimum=1e-3, kind=float | None
    )
    unit = Param("", "The unit of the values, if the file does not say; else µV is assumed.")
    stream = Param("", "The name or number of the stream to play, if an XDF file has several.")
    events = Param("", "A BIDS events file; by default the one beside the recording, if any.", path=True)
    shuffle_labels: Param[int | None] = Param(
        None, "A seed that parts the labels from the signal, as a control.", minimum=0, kind=int | None
    )
    part: Param[list[int]] = Param(
        [], "As in 2, 4: only the second of four parts, which are cut between trials.", kind=list[int], minimum=1
    )
    velocity = Output("The recorded velocity at the end of the block.", axes=["dimension"])
    position = Output("The recorded position at the end of the block.", axes=["dimension"])
    labels = Output("What else the application of a Craniux run put out, or fast BCI2000 states.", plot="", send=False)

    def preflight(self) -> Signal:
        if not self.file:
            raise CraniuxError("There is nothing to play. Give a recording, as in --set acquisition.file=FILE", "file")
        try:
            options = ReadOptions(self.rate, self.stream, self.unit, self.events)
            self._recording = recording = open_recording(self.file, options)
        except CraniuxError as error:
            raise CraniuxError(str(error), error.key or "file") from error
        try:
            picks = find_channels(self.channels, recording.channels, "channels") or [*range(len(recording.channels))]
            self._refuse_own_file_beside()
            if self.part:
                self._recording = recording = self._chosen_part()
        except CraniuxError:
            recording.close()
            raise
        self._picks = picks if self.channels else slice(None)
        self._markers = sorted(recording.markers, key=lambda marker: marker.sample)
        self._label_shift = 0
        if self.shuffle_labels is not None:
            # Runs of one paradigm share their order of cues, so one permutation would spoil them all alike.
            name = self.file.replace("\\", "/").rpartition("/")[2]
            self._shuffle(np.random.default_rng([self.shuffle_labels, zlib.crc32(name.encode())]))
        taken = {*self.further_sources, *type(self).declared_outputs}
        self._streams = {name: each for name, each in recording.streams.items() if name not in taken}
        for name, stream in self._streams.items():
            self.add_output(name, stream.declared)
        self._chunk, self._chunk_start = np.empty((0, 0)), 0
        self.origin: int | None = None
        units = [recording.channel_units[each] for each in picks] if recording.channel_units else [recording.unit]
        signal = Signal(
            tuple(recording.channels[each] for each in picks),
            recording.rate,
            self.block_seconds or recording.block_seconds or _USUAL_BLOCK_SECONDS,
            units[0] if len(set(units)) == 1 else recording.unit,
            scale=recording.scale if len(recording.scale) == 1 else tuple(recording.scale[each] for each in picks),
            channel_units=tuple(units) if len(set(units)) > 1 else (),
        )
        return self.prepare_faults(signal)

    def _chosen_part(self) -> Part:
        if len(self.part) != 2 or self.part[0] > self.part[1]:
            raise CraniuxError("Give a part's number and how many there are, as in 2, 4.", "part")
        try:
            return Part(self._recording, *self.part)
        except CraniuxError as error:
            raise CraniuxError(f"{self.file}: {error}", "part") from error

    def structure_labels(self) -> set[str]:
        """Those of the markers that tell how the recording is laid out."""
        return self._recording.structure

    def _refuse_own_file_beside(self) -> None:
        """Read in step, another stream of it would be out of place, and every marker would come twice."""
        for name, settings in self.further_sources.items() if self._recording.streams else ():
            if Path(str(settings.get("file"))).resolve() == Path(self.file).resolve():
                raise CraniuxError(
                    f"The file's other signals are played with it, as {listing(self._recording.streams)}. "
                    f"Remove the further source '{name}'.",
                    "further_sources",
                )

    def _shuffle(self, rng: np.random.Generator) -> None:
        """Events trade labels. Kinematics, which must stay smooth, are turned by a quarter to three quarters."""
        before = list(self._markers)
        places = [place for place, marker in enumerate(before) if marker.label not in self._recording.structure]
        # Each label is dealt evenly over the true ones, so that none of the truth is left by chance.
        takers, givers = (sorted(rng.permutation(places), key=lambda place: before[place].label) for _ in range(2))
        counts = Counter(before[place].label for place in places)
        turns = [(rank + rng.random()) / counts[label] for label in sorted(counts) for rank in range(counts[label])]
        for place, other in zip(takers, (givers[each] for each in np.argsort(turns)), strict=True):
            marker = before[place]
            self._markers[place] = dataclasses.replace(before[other], sample=marker.sample, duration=marker.duration)
        self._label_shift = round(rng.uniform(0.25, 0.75) * len(self._recording))

    def read(self, block: Block) -> Array | None:
        if self.origin is None:
            self.origin = block.sample
            block.markers.append(Marker(block.sample, self.file.replace("\\", "/").rpartition("/")[2], "file"))
            for text in self._recording.warnings:
                self.warn(text)
            if count := len(self._recording.gaps):
                self.warn(f"The recording has breaks ({count}), at which its parts are joined.")
        # By the ring's count, so that a restart goes on at the right sample.
        start, length = block.sample - self.origin, len(self._recording)
        stop = min(start + block.samples, length)
        if start >= stop:
            return None
        first, last = (
            bisect.bisect_left(self._markers, edge, key=lambda marker: marker.sample) for edge in (start, stop)
        )
        for marker in self._markers[first if start else 0 : last if stop < length else None]:
            block.markers.append(
                dataclasses.replace(marker, sample=marker.sample + self.origin, data=dict(marker.data))
            )
        gaps = self._recording.gaps
        for gap in gaps[bisect.bisect_left(gaps, start) : bisect.bisect_left(gaps, stop)]:
            block.invalid = "gap"
            block.markers.append(Marker(gap + self.origin, "The recording has a break before this sample.", "gap"))
            self.event(f"The recording has a break before its sample {gap}.", "break")
        labels = self._recording.labels((stop - 1 + self._label_shift) % length)
        for name in labels.keys() & {"velocity", "position"}:
            setattr(self, name, labels.pop(name))
        if labels:
            self.labels = labels
        rate = self._recording.rate
        for name, stream in self._streams.items():
            first, last = np.searchsorted(stream.times, np.array([start or -np.inf, stop]) / rate - 1e-9).tolist()
            self.set_output(name, stream.rows[first:last], stream.times[first:last] + self.origin / rate)
        return self.with_faults(block, self._rows(start, stop))

    def _rows(self, start: int, stop: int) -> Array:
        if not self._chunk_start <= start <= stop <= self._chunk_start + len(self._chunk):
            ahead = min(len(self._recording), max(stop, start + _READ_VALUES // len(self._recording.channels)))
            self._chunk, self._chunk_start = (
                np.ascontiguousarray(self._recording.read(start, ahead)[:, self._picks]),
                start,
            )
        return self._chunk[start - self._chunk_start : stop - self._chunk_start]

    def close(self) -> None:
        self._recording.close()
