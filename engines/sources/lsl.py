"""A signal and markers from the Lab Streaming Layer."""

import time
from collections import deque
from contextlib import suppress
from itertools import islice, pairwise
from typing import Any

import numpy as np

from craniux import Amplifier, Array, CraniuxError, Param, Signal
from craniux.errors import listing
from craniux.numerics.timestamps import nearest_sample
from craniux.readers.recording import label_of
from craniux.readers.units import in_microvolts

from .lsl_library import load_pylsl
from .streams import DescribedSource

_SEARCH_SECONDS, _LISTING_SECONDS = 0.5, 2.0
_CONNECT_SECONDS = 2.0
_WAIT_SECONDS = 0.05
_KEPT_SECONDS = 30.0
_MARKER_PATIENCE_SECONDS = 5.0


class LslSource(DescribedSource):
    """An LSL stream with a regular rate. Each marker goes to the sample nearest in time, after clock correction."""

    stream = Param("", "The stream's name or source id; if empty, the only one of `type`.")
    type = Param("EEG", "The type to look for, if no stream is named.")
    markers: Param[list[str]] = Param([], "The names of marker streams. They may come and go.", kind=list[str])
    unit = Param("µV", "The unit of channels that state none.")
    gap_seconds = Param(0.5, "A longer jump in the timestamps is a gap.", unit="s", minimum=1e-3)

    @classmethod
    def find_amplifiers(cls) -> list[Amplifier]:
        pylsl = load_pylsl()
        seen = pylsl.resolve_streams(_LISTING_SECONDS)
        names = [each.name() for each in seen]
        return [
            Amplifier(
                f"LSL stream {each.name()} on {each.hostname()}: {each.channel_count()} channels of {each.type()} "
                f"at {each.nominal_srate():g} Hz",
                {"stream": each.name() if names.count(each.name()) == 1 else each.source_id() or each.name()},
            )
            for each in sorted(seen, key=lambda each: (each.name(), each.source_id()))
            if each.nominal_srate() > 0 and each.channel_format() != pylsl.cf_string
        ]

    def preflight(self) -> Signal:
        self._lsl = load_pylsl()
        self._signal = self.wait_for(self._connect)
        self.close()
        return self._signal

    def _find(self) -> Any:
        seen = self._lsl.resolve_streams(_SEARCH_SECONDS)
        wanted = (self.stream or self.type).casefold()
        found = [
            each
            for each in seen
            if wanted
            in ((each.name().casefold(), each.source_id().casefold()) if self.stream else (each.type().casefold(),))
        ]
        if len(found) == 1:
            return found[0]
        names = listing(f"{each.name()} ({each.type()}, id '{each.source_id()}')" for each in found or seen)
        if found:
            raise CraniuxError(f"Several LSL streams match: {names}. Give one's name or source id.", "stream")
        what = f"called '{self.stream}'" if self.stream else f"of type '{self.type}'"
        advice = f"There are: {names}." if seen else "None is seen at all. Start it, and check the firewall."
        raise CraniuxError(f"There is no LSL stream {what}. {advice}", "stream")

    def _connect(self) -> Signal:
        # LSL's own recovery would hide both a loss and a change of channels.
        self._inlet = self._lsl.StreamInlet(self._find(), max_buflen=round(_KEPT_SECONDS), recover=False)
        try:
            info = self._inlet.info(_CONNECT_SECONDS)
        except RuntimeError as error:
            raise CraniuxError(f"The LSL stream is seen, but does not answer ({error}). Check the firewall.") from error
        if info.nominal_srate() <= 0 or info.channel_format() == self._lsl.cf_string:
            raise CraniuxError(f"'{info.name()}' is not numbers at a regular rate. Name it under markers.", "stream")
        channel, names, units = info.desc().child("channels").child("channel"), [], []
        for number in range(1, info.channel_count() + 1):
            names.append(channel.child_value("label") or f"ch{number}")
            units.append(_unit(channel.child_value("unit")))
            channel = channel.next_sibling("channel")
        unit, scale, channel_units = in_microvolts(units, self.unit)
        described = Signal(tuple(names), info.nominal_srate(), self.block_seconds, unit)
        return described.replace(scale=scale, channel_units=tuple(channel_units))

    def open(self) -> None:
        self.require_unchanged(self._connect())
        self._marker_streams = [_MarkerStream(self._lsl, name) for name in self.markers]
        # On this host's clock: the times of the latest samples, and markers that wait for theirs.
        self._times: deque[Array] = deque()
        self._waiting: list[tuple[float, float, str, list[Any]]] = []
        self._last_stamp: float | None = None
        self._least_delay = np.inf
        try:
            self._correction = self._inlet.time_correction(_CONNECT_SECONDS)
            self._inlet.open_stream(_CONNECT_SECONDS)
        except RuntimeError as error:
            raise CraniuxError(f"The LSL stream does not answer ({error}).") from error

    def knows_its_losses(self) -> bool:
        return True

    def receive(self) -> None:
        try:
            most = max(1024, self._signal.block_size)
            rows, stamps = self._inlet.pull_chunk(_WAIT_SECONDS, most, min_samples=1, as_numpy=True)
            with suppress(self._lsl.util.TimeoutError):
                self._correction = self._inlet.time_correction(0.0)
        except self._lsl.util.LostError:
            raise CraniuxError("The LSL stream is gone.") from None
        if len(rows):
            self._push_rows(rows, stamps)
        for stream in self._marker_streams:
            self._waiting += [(stamp, time.monotonic(), stream.name, values) for stamp, values in stream.pull()]
            if news := stream.news():
                self.event(*news)
        if self._waiting and self._times:
            self._place_markers()

    def _push_rows(self, rows: Array, stamps: Array) -> None:
        rate, times = self._signal.rate, stamps + self._correction
        # Against the least delay so far, since some senders stamp with a clock of their own. That may drift.
        now = self._lsl.local_clock()
        self._least_delay = min(self._least_delay + 1e-3 * len(rows) / rate, now - times[-1])
        if (age := now - times[0] - self._least_delay) > 0.1:
            self.note_backlog(age)
        steps = np.diff(stamps, prepend=stamps[0] if self._last_stamp is None else self._last_stamp)
        jumps = steps > max(self.gap_seconds, 1.5 / rate)
        edges = sorted({0, *np.flatnonzero(jumps).tolist(), len(rows)})
        for start, stop in pairwise(edges):
            self.push(rows[start:stop], round(steps[start] * rate) - 1 if jumps[start] else 0)
        self._last_stamp = stamps[-1]
        self._times.append(times)
        while times[-1] - self._times[0][-1] > _KEPT_SECONDS or len(self._times) > 50_000:
            self._times.popleft()

    def _place_markers(self) -> None:
        waiting, self._waiting, newest = self._waiting, [], self._times[-1][-1]
        for marker in waiting:
            stamp, came, name, values = marker
            if stamp > newest and time.monotonic() - came < _MARKER_PATIENCE_SECONDS:
                self._waiting.append(marker)
                continue
            data: dict[str, Any] = {"stream": name, **({"values": values} if len(values) > 1 else {})}
            if stamp > newest + _MARKER_PATIENCE_SECONDS or stamp < newest - _KEPT_SECONDS:
                self.warn(f"A marker of '{name}' is {stamp - newest:.3g} s from the signal. It is put where it came.")
                stamp = newest
            count = next((place for place, each in enumerate(reversed(self._times), 2) if each[0] <= stamp), None)
            times = np.concatenate(list(islice(reversed(self._times), count))[::-1])
            offset = nearest_sample(times, min(stamp, newest), self._signal.rate) - len(times)
            self.push_marker(label_of(values[0]), offset, **data)

    def close(self) -> None:
        # pylsl disconnects when an inlet is deleted.
        self._inlet, self._marker_streams = None, []


def _unit(stated: str) -> str:
    """MNE-LSL states a power of ten of volts."""
    return {"0": "V", "-3": "mV", "-6": "µV"}.get(stated, stated)


class _MarkerStream:
    """A marker stream that is looked for in the background. Nothing here waits."""

    def __init__(self, lsl: Any, name: str) -> None:
        self._lsl, self.name = lsl, name
        self._resolver = lsl.ContinuousResolver(forget_after=2.0)
        self._inlet: Any = None
        self._connected = self._reported = False
        self._search_at, self._warn_at = 0.0, time.monotonic() + _MARKER_PATIENCE_SECONDS

    def pull(self) -> list[tuple[float, list[Any]]]:
        """The new markers, with their times on this host's clock."""
        if not self._inlet and time.monotonic() >= self._search_at:
            self._search_at = time.monotonic() + 0.1
            found = [each for each in self._resolver.results() if each.name().casefold() == self.name.casefold()]
            newest = max(found, key=lambda each: each.created_at(), default=None)
            self._inlet = newest and self._lsl.StreamInlet(newest, recover=False)
        if not self._inlet:
            return []
        try:
            self._inlet.open_stream(0.0)
            correction = self._inlet.time_correction(0.0)
            if not self._connected:
                # The first pull would ask for this itself, and wait for a sender that hangs.
                self._inlet.info(0.0)
            rows, stamps = self._inlet.pull_chunk(0.0, 64, as_numpy=True)
        except self._lsl.util.TimeoutError:
            return []
        except self._lsl.util.LostError:
            self._inlet, self._connected = None, False
            return []
        self._connected = True
        decoded = [
            [each.decode(errors="replace") if isinstance(each, bytes) else each for each in row]
            for row in rows.tolist()
        ]
        return list(zip((stamps + correction).tolist(), decoded, strict=True))

    def news(self) -> tuple[str, str] | None:
        """An event's text and kind, if the stream has come, or has been missing for a while."""
        if self._connected and not self._reported:
            self._reported, self._warn_at = True, 0.0
            return f"The marker stream '{self.name}' is connected.", "note"
        if not self._connected and time.monotonic() >= self._warn_at:
            self._reported, self._warn_at = False, float("inf")
            return f"The marker stream '{self.name}' is missing. It is looked for until it comes.", "warning"
        return None
