"""The socket that clients call. It answers `status`, `log` and `stop` at once, whatever the supervisor is doing."""

import queue
import threading
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import zmq

from craniux import wire
from craniux.ring.network import Network, answer_to, request_id

Handler = Callable[[str, dict[str, Any]], Any]

_IMMEDIATE = {"status", "log", "stop"}
_MAX_WAITING = 256


class ControlServer:
    """`immediate` runs on this server's thread. Other requests wait for the supervisor to call `serve_one`."""

    def __init__(self, key: str, host: str, ports: list[int], immediate: Handler) -> None:
        self._network = Network(key, host, ports)
        self._router, port = self._network.listen(zmq.ROUTER)
        self.address = (host, port)
        self._immediate = immediate
        self._answers_in = self._network.context.socket(zmq.PAIR)
        self._answers_in.bind("inproc://answers")
        self._answers_out = self._network.context.socket(zmq.PAIR)
        self._answers_out.connect("inproc://answers")
        self._waiting: queue.Queue[tuple[bytes, wire.Message] | None] = queue.Queue()
        # None while a request waits for its answer.
        self._recent: OrderedDict[bytes, bytes | None] = OrderedDict()
        self._thread = threading.Thread(target=self._run, name="control", daemon=True)
        self._thread.start()

    def serve_one(self, handler: Handler, timeout: float) -> None:
        with suppress(queue.Empty):
            if waiting := self._waiting.get(timeout=timeout):
                peer, request = waiting
                self._answers_out.send_multipart([peer, request["id"], answer_to(request, handler)])

    def wake(self) -> None:
        self._waiting.put(None)

    def _run(self) -> None:
        poller = zmq.Poller()
        poller.register(self._router, zmq.POLLIN)
        poller.register(self._answers_in, zmq.POLLIN)
        while True:
            ready = dict(poller.poll())
            if self._router in ready:
                peer, *parts = self._router.recv_multipart()
                with suppress(wire.MalformedMessageError):
                    self._take(peer, wire.unpack(parts[0]))
            if self._answers_in in ready:
                peer, identity, answer = self._answers_in.recv_multipart()
                if not peer:
                    return
                self._recent[identity] = answer
                self._router.send_multipart([peer, answer])

    def _take(self, peer: bytes, request: Any) -> None:
        identity = request_id(request)
        if request["kind"] in _IMMEDIATE:
            self._router.send_multipart([peer, answer_to(request, self._immediate)])
        elif answer := self._recent.get(identity):
            self._router.send_multipart([peer, answer])
        elif identity not in self._recent and self._waiting.qsize() < _MAX_WAITING:
            self._recent[identity] = None
            self._waiting.put((peer, request))
            while len(self._recent) > _MAX_WAITING and next(iter(self._recent.values())):
                self._recent.popitem(last=False)

    def close(self) -> None:
        self._answers_out.send_multipart([b"", b"", b""])
        self._thread.join()
        self._router.linger = 200
        for each in (self._answers_in, self._answers_out):
            each.close(linger=0)
        self._network.close()
