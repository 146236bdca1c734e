"""Sources that deliver samples at their own pace, and the bounded buffer between them and the ring."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from craniux.engine.block import Array, Block, Marker
from craniux.engine.declarations import Param
from craniux.engine.roles import Acquisition
from craniux.engine.signal import Signal
from craniux.errors import CraniuxError

MAX_BUFFER_BYTES = 128 * 1024 * 1024
_RETRY_SECONDS = 0.5

log = logging.getLogger("craniux")


class LiveSource(Acquisition):
    """An amplifier or a stream. The framework calls `open`, `receive` again and again, and `close` on one thread.

    After an exception it reports the cause, closes, and opens again. A live source's attributes are not saved.
    """

    buffer_seconds = Param(30.0, "Signal kept while the ring is behind; at most 128 MB.", unit="s", minimum=0.1)

    _feed: "Feed"

    def open(self) -> None:
        """Connect. Raise `CraniuxError` if the source is absent, or no longer what preflight described."""

    def receive(self) -> None:
        """Wait at most about 0.2 s for data, and `push` it."""
        raise NotImplementedError(f"{type(self).__name__} needs a receive method that calls self.push.")

    def process(self, block: Block) -> None:
        """Set outputs for a block, such as counts of packets. This alone runs in the loop."""

    def push(self, samples: Array, lost: int = 0, **streams: Array) -> None:
        """Hand over samples x channels, after `lost` that never came. `streams` are rows for outputs with a rate."""
        self._feed.push(samples, lost, streams)

    def push_marker(self, label: str, offset: int = 0, duration: int = 0, **data: Any) -> None:
        """Mark the sample `offset` from the next one to be pushed; negative for one that was pushed already."""
        self._feed.push_marker(Marker(offset, label, "marker", duration, data))

    def explain_silence(self, cause: str) -> None:
        """Say why nothing is pushed. It is shown if the silence lasts."""
        self._feed.silence_cause = cause


@dataclass
class _Packet:
    samples: Array
    arrived_ns: int
    lost: int
    streams: dict[str, Array]


@dataclass
class Delivery:
    """One block's worth of a feed."""

    samples: Array
    arrived_ns: int
    lost: int = 0
    markers: list[Marker] = field(default_factory=list)
    streams: dict[str, Array] = field(default_factory=dict)


class Feed:
    """Drains a live source on a thread, so that the source is never kept waiting."""

    def __init__(self, source: LiveSource, signal: Signal, wake: Callable[[], None]) -> None:
        source._feed = self
        self._source, self._signal, self._wake = source, signal, wake
        self._lock = threading.Lock()
        self._packets: deque[_Packet] = deque()
        self._markers: deque[Marker] = deque(maxlen=100_000)
        self._pushed = self._taken = self._lost = 0
        self._keeping = False
        self._last_arrival_ns = time.perf_counter_ns()
        self._first_arrival_ns = self._since_first = 0
        self._interrupted = False
        self._error = self.silence_cause = ""
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._drain, name="source", daemon=True)
        self._thread.start()

    @property
    def ready(self) -> bool:
        return self._pushed - self._taken >= self._signal.block_size

    @property
    def problem(self) -> str:
        """Why no samples come; empty while they do."""
        silence = (time.perf_counter_ns() - self._last_arrival_ns) / 1e9
        if not self._error and silence > max(1.0, 3 * self._signal.block_seconds):
            return (
                f"The source sends no samples. {self.silence_cause or 'Check that it is on and streams to this host.'}"
            )
        return self._error

    @property
    def effective_rate(self) -> float | None:
        """Samples a second by this host's clock, once there is a second of them."""
        elapsed = (self._last_arrival_ns - self._first_arrival_ns) / 1e9
        return self._since_first / elapsed if self._since_first and elapsed >= 1 else None

    def keep(self, keeping: bool) -> None:
        """Start or stop buffering. While the session is suspended, samples are read and dropped."""
        with self._lock:
            self._keeping = keeping
            self._packets.clear()
            self._markers.clear()
            self._taken, self._lost = self._pushed, 0

    def push(self, samples: Array, lost: int, streams: dict[str, Array]) -> None:
        now, signal = time.perf_counter_ns(), self._signal
        if samples.ndim != 2 or samples.shape[1] != len(signal.channels):
            raise CraniuxError(
                f"The source now sends samples of shape {samples.shape}, but began with {len(signal.channels)} "
                "channels. Restore its channels, or swap it in again."
            )
        if self._interrupted and self._first_arrival_ns:
            lost = max(lost, round((now - self._last_arrival_ns) / 1e9 * signal.rate) - len(samples))
        self._interrupted, self._error, self.silence_cause = False, "", ""
        if self._first_arrival_ns:
            self._since_first += len(samples) + lost
        else:
            self._first_arrival_ns = now
        self._last_arrival_ns = now
        room = min(self._source.buffer_seconds * signal.rate, MAX_BUFFER_BYTES / (samples.itemsize * signal.size))
        with self._lock:
            if not self._keeping:
                return
            was_ready = self.ready
            self._packets.append(_Packet(samples.copy(), now, lost, streams))
            self._pushed += len(samples)
            while self._pushed - self._taken > max(room, 2 * signal.block_size) and len(self._packets) > 1:
                oldest = self._packets.popleft()
                self._taken += len(oldest.samples)
                self._lost += len(oldest.samples) + oldest.lost
        if self.ready and not was_ready:
            self._wake()

    def push_marker(self, marker: Marker) -> None:
        with self._lock:
            if self._keeping:
                marker.sample += self._pushed
                self._markers.append(marker)

    def take(self, first_sample: int) -> Delivery:
        """The next block, with its markers counted so that it starts at `first_sample`. Only when `ready`."""
        pieces: list[Array] = []
        streams: dict[str, list[Array]] = {}
        with self._lock:
            lost, self._lost = self._lost, 0
            wanted = self._signal.block_size
            while wanted:
                packet = self._packets[0]
                pieces.append(packet.samples[:wanted])
                packet.samples = packet.samples[wanted:]
                lost, packet.lost = lost + packet.lost, 0
                wanted -= len(pieces[-1])
                if not len(packet.samples):
                    for name, rows in self._packets.popleft().streams.items():
                        streams.setdefault(name, []).append(rows)
            markers = list(self._markers)
            self._markers.clear()
            for marker in markers:
                marker.sample += first_sample - self._taken
            self._taken += self._signal.block_size
        samples = pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
        joined = {name: np.concatenate(rows) for name, rows in streams.items()}
        return Delivery(samples, packet.arrived_ns, lost, markers, joined)

    def close(self) -> None:
        self._closing.set()
        self._thread.join(2)

    def _drain(self) -> None:
        while not self._closing.is_set():
            try:
                self._source.open()
                while not self._closing.is_set():
                    self._source.receive()
            except Exception as error:
                expected = isinstance(error, CraniuxError | OSError)
                cause = f"The source failed, and is tried again: {error if expected else repr(error)}"
                if cause != self._error and not expected:
                    log.exception("The source raised.")
                self._error, self._interrupted = cause, True
            finally:
                with suppress(Exception):
                    self._source.close()
            self._closing.wait(_RETRY_SECONDS)
