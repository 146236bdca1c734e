"""A client of the FieldTrip buffer."""

import time
from contextlib import suppress

import numpy as np

from craniux import Amplifier, Array, CraniuxError, Param, Signal
from craniux.fieldtrip.client import BufferClient
from craniux.fieldtrip.protocol import DEFAULT_PORT, Event, Header, RefusedError
from craniux.readers.recording import label_of
from craniux.readers.units import in_microvolts

from .streams import DescribedSource

_WAIT_SECONDS = 0.1
_HEADER_CHECK_SECONDS = 0.5
_MOST_BYTES_A_REQUEST = 4 << 20
_MAX_CHANNELS = 16384
# FieldTrip's own server keeps no more.
_EVENTS_KEPT = 100


class FieldTripSource(DescribedSource):
    """Reads samples and events from a FieldTrip buffer, such as `craniux buffer`, from its newest sample on."""

    address = Param("127.0.0.1", "The buffer's host.")
    port = Param(DEFAULT_PORT, "The buffer's port.", minimum=1, maximum=65535)
    unit = Param("µV", "The unit of the values, after the header's resolutions if it has any.")
    trigger_types: Param[list[str]] = Param(
        ["trigger", "stim", "stimulus", "marker", "status", "digitaltrigger"],
        "The types of event whose number is the whole label. Any other is labelled as TYPE=NUMBER.",
        kind=list[str],
    )

    @classmethod
    def find_amplifiers(cls) -> list[Amplifier]:
        return [Amplifier("A FieldTrip buffer", present=False)]

    def preflight(self) -> Signal:
        self._signal = self._describe(self.wait_for(self._connect))
        self.close()
        self._next = self._next_event = 0
        self._last_row: Array | None = None
        self._taken_at = 0.0
        self._trigger_types = {each.casefold() for each in self.trigger_types}
        return self._signal

    def _connect(self) -> Header:
        where = f"{self.address}, port {self.port}"
        try:
            self._client = BufferClient(self.address, self.port)
            try:
                return self._client.header()
            except BaseException:
                self.close()
                raise
        except RefusedError:
            raise CraniuxError(f"The buffer on {where} has no header. Start the amplifier's software.") from None
        except OSError as error:
            raise CraniuxError(
                f"No FieldTrip buffer answers on {where} ({error}). Start the amplifier's, or run: craniux buffer"
            ) from error

    def _describe(self, header: Header) -> Signal:
        if header.kind.kind == "S" or not 0 < header.channels <= _MAX_CHANNELS:
            raise CraniuxError(f"The buffer must hold numbers, on 1 to {_MAX_CHANNELS} channels.")
        unit, (factor,), _ = in_microvolts([self.unit], "")
        scale = tuple(factor * each for each in header.resolutions or [1.0])
        return Signal(tuple(header.names), header.rate, self.block_seconds, unit, scale=scale)

    def open(self) -> None:
        header = self._connect()
        self._check(header)
        if self._holds_last_row():
            self.note_continuity()
        else:
            self._next, self._next_event, self._last_row = header.samples, header.events, None
            self._lost, self._resumed_at = 0, self._next

    def _check(self, header: Header) -> None:
        self.require_unchanged(self._describe(header))
        self._check_at = time.monotonic() + _HEADER_CHECK_SECONDS

    def _holds_last_row(self) -> bool:
        """Whether this is still the same stream. A writer that starts anew counts from zero again."""
        with suppress(RefusedError):
            if self._last_row is not None:
                return self._client.samples(self._next - 1, self._next).tobytes() == self._last_row.tobytes()
        return False

    def knows_its_losses(self) -> bool:
        return True

    def receive(self) -> None:
        try:
            samples, events = self._client.wait(self._next, self._next_event, _WAIT_SECONDS)
        except RefusedError:
            # Some servers answer so when the time is up. Without a header, the next line raises.
            header = self._header()
            samples, events = header.samples, header.events
            time.sleep(0.005)
        if samples < self._next or time.monotonic() >= self._check_at:
            self._check(self._header())
        if samples < self._next:
            self._start_anew()
        if samples > self._next:
            self._take_samples(samples)
        self._take_events(events)

    def _header(self) -> Header:
        try:
            return self._client.header()
        except RefusedError:
            raise CraniuxError("The buffer's header is gone. Start the amplifier's software again.") from None

    def _start_anew(self) -> None:
        if self._last_row is not None:
            self._lost = max(1, round((time.monotonic() - self._taken_at) * self._signal.rate))
        self._next = self._next_event = self._resumed_at = 0
        self._last_row = None

    def _take_samples(self, count: int) -> None:
        stop = min(count, self._next + max(1, _MOST_BYTES_A_REQUEST // (8 * self._signal.size)))
        overlap = int(self._last_row is not None)
        try:
            rows = self._client.samples(self._next - overlap, stop)
        except RefusedError:
            # They were overwritten, and the buffer does not say which it still holds.
            skipped = max(1, count - self._next - self._signal.block_size)
            self._lost, self._next = self._lost + skipped, self._next + skipped
            self._resumed_at, self._last_row = self._next, None
            return
        # A writer that began anew may already have passed our count. The sample that we last took gives it away.
        same_stream = self._last_row is not None and rows[:1].tobytes() == self._last_row.tobytes()
        if not same_stream:
            self._check(self._header())
            if overlap:
                self._start_anew()
                return
        rows = rows[overlap:]
        if (backlog := (count - self._next) / self._signal.rate) > 0.1:
            self.note_backlog(backlog)
        self.push(rows, self._lost)
        self._next, self._lost, self._last_row, self._taken_at = stop, 0, rows[-1:], time.monotonic()

    def _take_events(self, count: int) -> None:
        first = self._next_event if count >= self._next_event else 0
        events: list[Event] = []
        for start in (first, max(first, count - _EVENTS_KEPT)):
            with suppress(RefusedError):
                events = events or (self._client.events(start, count) if start < count else [])
        self._next_event = count
        if missed := count - first - len(events):
            self.warn(f"{missed} events were overwritten in the buffer before they could be read.")
        for event in events:
            kind, value = _text(event.type), _text(event.value)
            is_plain = event.value.dtype.kind == "S" or not kind or kind.casefold() in self._trigger_types
            label = (value if is_plain else f"{kind}={value}") if value else kind
            self.push_marker(label, max(event.sample, self._resumed_at) - self._next, event.duration, type=kind)

    def close(self) -> None:
        self._client.close()


def _text(values: Array) -> str:
    if values.dtype.kind == "S":
        return values.tobytes().rstrip(b"\0").decode(errors="replace")
    return " ".join(label_of(each) for each in np.ravel(values).tolist())
