"""One process of the floor: the kernel, and then an empty ring of bare sockets that carries Craniux's payload.

Within one Linux host they are Unix sockets, and the features go by shared memory. Otherwise they are plain TCP.
"""

import os
import socket
import struct
import time
from typing import TYPE_CHECKING, Any

import numpy as np

from craniux import wire
from craniux.schema import Realtime
from craniux.system import system
from craniux.transport import child, realtime
from craniux.transport.shared_memory import SharedMemory

if TYPE_CHECKING:
    from .work import Work

# About what a control signal or feedback packs to. It starts with the length of the features that follow.
_MESSAGE = struct.Struct("<Q152x")
_NO_FEATURES = _MESSAGE.pack(0)
_WARM_UP_SECONDS = 0.001


class _Hops:
    """The socket that a process reads from, and the one that it writes to."""

    def __init__(self, inbox: socket.socket, outbox: socket.socket) -> None:
        self._inbox, self._outbox = inbox, outbox
        self._shared = SharedMemory() if outbox.family != socket.AF_INET else None
        self._room = memoryview(bytearray(1 << 22))
        if not self._shared:
            outbox.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def send(self, features: wire.Part = b"") -> None:
        if not features:
            self._outbox.sendall(_NO_FEATURES)
        elif self._shared:
            self._shared.write(0, [features])
            self._outbox.sendall(_NO_FEATURES)
        else:
            self._outbox.sendall(_MESSAGE.pack(len(features)) + features)

    def receive(self) -> None:
        got = self._inbox.recv_into(self._room)
        while 0 < got < _MESSAGE.size:
            got += self._inbox.recv_into(self._room[got:])
        if not got:
            os._exit(0)
        lacking = _MESSAGE.size + _MESSAGE.unpack_from(self._room)[0] - got
        while lacking > 0:
            lacking -= self._inbox.recv_into(self._room) or lacking


def _take_turn(work: "Work", blocks: int, hops: _Hops) -> dict[str, Any]:
    times = np.zeros((2, blocks))
    work.begin_turn()
    for number in range(blocks):
        # As Craniux warms its ring up.
        if (ahead := work.seconds_to_next_block() - _WARM_UP_SECONDS) > _WARM_UP_SECONDS:
            time.sleep(ahead)
            hops.send()
            hops.receive()
        block = work.next_block()
        began = time.perf_counter_ns()
        features = work.features(block)
        computed = time.perf_counter_ns()
        hops.send(features.ravel().view(np.uint8).data)
        hops.receive()
        times[:, number] = computed - began, time.perf_counter_ns() - computed
    return {"loop": times.sum(axis=0) / 1e6, "kernel": times[0] / 1e6, "ring": times[1] / 1e6}


def main() -> None:
    system.favour_this_process()
    requests, answers = child.take_pipes()

    def next_request(answer: Any) -> Any:
        wire.write_frame(answers, wire.pack(answer))
        return wire.unpack(frame) if (frame := wire.read_frame(requests)) else None

    host = wire.unpack(wire.read_frame(requests) or b"")["address"]
    listener, outbox = (socket.socket() if host else system.local_socket(socket.SOCK_STREAM) for _ in range(2))
    # With an empty name, Linux makes one up.
    listener.bind((host, 0) if host else "")
    listener.listen()
    wiring = next_request(listener.getsockname())
    outbox.connect(tuple(wiring["next"]) if host else wiring["next"])
    next_request(None)
    hops = _Hops(listener.accept()[0], outbox)
    listener.close()
    realtime.enter(Realtime(priority=wiring["priority"]))
    if not wiring["first"]:
        wire.write_frame(answers, wire.pack(None))
        child.exit_when_closed(requests)
        while True:
            hops.receive()
            hops.send()
    from .work import Work

    answer = None
    while request := next_request(answer):
        if "session" in request:
            work, answer = Work(**request), None
        else:
            answer = _take_turn(work, request["blocks"], hops)


if __name__ == "__main__":
    main()
