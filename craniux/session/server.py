"""The socket that clients call. It answers `status`, `log` and `stop` at once, whatever the session is busy with."""

import queue
import threading
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress

import zmq

from craniux import wire
from craniux.transport.calls import CALLS, Call, Handlers
from craniux.transport.network import Network

_MAX_WAITING = 256


class RequestServer:
    """The `immediate` handlers run on this server's own thread. Other requests wait for a call of `serve_one`."""

    def __init__(self, key: str, host: str, ports: list[int], immediate: Handlers) -> None:
        self._network = Network(key, host, ports)
        self._router, port = self._network.listen(zmq.ROUTER)
        self.address = (host, port)
        self._immediate = immediate
        self._answers_in = self._network.context.socket(zmq.PAIR)
        self._answers_in.bind("inproc://answers")
        self._answers_out = self._network.context.socket(zmq.PAIR)
        self._answers_out.connect("inproc://answers")
        self._waiting: queue.Queue[tuple[bytes, Call] | None] = queue.Queue()
        # None while a request waits for its answer.
        self._recent: OrderedDict[bytes, bytes | None] = OrderedDict()
        self._thread = threading.Thread(target=self._run, name="requests", daemon=True)
        self._thread.start()

    def serve_one(self, handlers: Handlers, timeout: float, before_answering: Callable[[], None]) -> None:
        with suppress(queue.Empty):
            if waiting := self._waiting.get(timeout=timeout):
                peer, call = waiting
                answer = handlers.answer(call)
                before_answering()
                self._answers_out.send_multipart([peer, call.id, answer])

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
                    self._take(peer, CALLS.decode(parts[0]))
            if self._answers_in in ready:
                peer, identity, answer = self._answers_in.recv_multipart()
                if not peer:
                    return
                self._recent[identity] = answer
                self._router.send_multipart([peer, answer])

    def _take(self, peer: bytes, call: Call) -> None:
        if self._immediate.serves(call):
            self._router.send_multipart([peer, self._immediate.answer(call)])
        elif answer := self._recent.get(call.id):
            self._router.send_multipart([peer, answer])
        elif call.id not in self._recent and self._waiting.qsize() < _MAX_WAITING:
            self._recent[call.id] = None
            self._waiting.put((peer, call))
            while len(self._recent) > _MAX_WAITING and next(iter(self._recent.values())):
                self._recent.popitem(last=False)

    def close(self) -> None:
        self._answers_out.send_multipart([b"", b"", b""])
        self._thread.join()
        self._router.linger = 200
        for each in (self._answers_in, self._answers_out):
            each.close(linger=0)
        self._network.close()
