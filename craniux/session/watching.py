"""For windows and displays: a role's live outputs, the scene, and the stimuli. Nothing here ever waits."""

import os
import time
from typing import Any

import zmq

from craniux import wire
from craniux.ring.network import Link, Socket
from craniux.ring.views import SCENE, VIEW
from craniux.session.client import Client

_CLOCK_SECONDS = 0.25
_RETRY_SECONDS = 0.3
_MAX_FRAMES = 2000


class Watcher:
    """The views of one role, or with `scenes` what the subject sees. One thread uses it.

    A view has `block`, `time`, `invalid`, `bad_channels`, `verdicts` and `values` (the outputs, and each stage's newest
    row under its id). Acquisition's also has `raw`, from sample `raw_sample` on and thinned by `raw_step`. A scene has
    `shapes`.
    """

    def __init__(self, client: Client, role: str, scenes: bool = False) -> None:
        self._network, self._role, self._topic = client._network, role, SCENE if scenes else VIEW
        self._address: list[Any] | None = None
        self._socket: Socket | None = None

    def follow(self, status: dict[str, Any]) -> None:
        """Give it each new status, so that it finds a process that was restarted."""
        address = status["processes"].get(self._role, {}).get("views")
        if address and address != self._address:
            self.close()
            self._address = address
            self._socket = self._network.connect(zmq.SUB, (address[0], address[1]), rcvhwm=16, rcvbuf=1 << 18)
            self._socket.subscribe(self._topic)

    def take(self, timeout: float = 0.0) -> list[dict[str, Any]]:
        """What has come since the last call, oldest first. A caller that falls behind gets only the newest 16."""
        packed: list[bytes] = []
        deadline = time.monotonic() + timeout + 0.05
        while (
            self._socket and self._socket.poll(0 if packed else round(timeout * 1000)) and time.monotonic() < deadline
        ):
            packed = [*packed[-15:], self._socket.recv()]
        return [wire.unpack(each[1:]) for each in packed]

    def close(self) -> None:
        if self._socket:
            self._socket.close()
        self._socket = self._address = None


class DisplayLink:
    """A display's line to acquisition: schedules of stimuli come in, and onsets and shown frames go out.

    Times are this process's `time.perf_counter_ns`. With `stimuli=False` it only reports frames. One thread uses it.
    """

    def __init__(self, client: Client, stimuli: bool = True) -> None:
        self._network, self._stimuli = client._network, stimuli
        self._identity = os.urandom(8)
        self._link: Link | None = None
        self._after: int | None = None
        self._onsets: list[dict[str, Any]] = []
        self._frames: list[list[int]] = []
        self._report: wire.Message | None = None
        self._count = 0
        self._sent_at = self._clock_at = 0.0
        # The round trip and the clock offset of the last few probes.
        self._probes: list[tuple[int, int]] = []
        self.connected = False

    def follow(self, status: dict[str, Any]) -> None:
        """Give it each new status, so that it finds a process that was restarted."""
        address = status["processes"].get("acquisition", {}).get("address")
        if address and (not self._link or tuple(address) != self._link.address):
            restarted = self._link is not None
            self.close()
            self._link = Link(self._network, (address[0], address[1]), "acquisition")
            self._after, self._report, self._probes, self._sent_at = 0 if restarted else None, None, [], 0.0

    def frame_shown(self, block: int, time_ns: int) -> None:
        if len(self._frames) < _MAX_FRAMES:
            self._frames.append([block, time_ns])

    def onset(self, schedule: int, item: int, time_ns: int, missed: bool = False, **data: Any) -> None:
        """Report a stimulus. `data` is added to its marker's."""
        self._onsets.append({"schedule": schedule, "item": item, "time_ns": time_ns, "missed": missed, "data": data})

    def exchange(self) -> list[dict[str, Any]]:
        """Call it each frame. Returns the news: `{"schedule", "stimuli"}` to play in turn, or `{"cancel": True}`."""
        if not self._link:
            return []
        changes = []
        while (reply := self._link.receive()) is not None:
            if self._report and reply.get("id") == self._report["id"] and "result" in reply:
                self._report, self.connected = None, True
                changes += reply["result"].get("changes", [])
                self._after = reply["result"].get("after")
        now = time.monotonic()
        if now >= self._clock_at and not self._report:
            self._clock_at = now + _CLOCK_SECONDS
            self._probe_clock(self._link)
        if self._probes and not self._report and (self._onsets or now - self._sent_at > 0.03):
            self._report, self._sent_at = self._next_report(), 0.0
        if self._report and now - self._sent_at > _RETRY_SECONDS:
            self._sent_at = now
            self._link.send(wire.pack(self._report))
        return changes

    def _probe_clock(self, link: Link) -> None:
        sent = time.perf_counter_ns()
        link.send(wire.pack({"kind": "clock", "id": b"%d" % sent, "arguments": {}}))
        # Too short a wait to cost a frame, except for the first answer, which has to wait for the connection.
        reply = link.receive(0.003 if self._probes else 0.2)
        if reply and reply.get("id") == b"%d" % sent:
            received = time.perf_counter_ns()
            self._probes = [*self._probes[-39:], (received - sent, reply["result"] - (sent + received) // 2)]

    def _next_report(self) -> wire.Message:
        offset = min(self._probes)[1]
        self._count += 1
        arguments = {
            "display": self._identity,
            "report": self._count,
            "stimuli": self._stimuli,
            "after": self._after,
            "frames": [[block, time_ns + offset] for block, time_ns in self._frames],
            "onsets": [{**onset, "time_ns": onset["time_ns"] + offset} for onset in self._onsets],
        }
        self._frames, self._onsets = [], []
        return {"kind": "display", "id": os.urandom(8), "arguments": arguments}

    def close(self) -> None:
        if self._link:
            self._link.close()
        self._link, self.connected = None, False
