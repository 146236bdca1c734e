"""Requests and their answers over a socket. A request is sent again until it is answered, and is carried out once."""

import os
import time
import typing
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import zmq
from msgspec import UNSET, Struct, UnsetType

from craniux import wire
from craniux.errors import CraniuxError, explain
from craniux.messages.request import Address, Answer, Request
from craniux.transport.network import DONT_WAIT, Network, Socket

_RESEND_SECONDS = 1.0
_ANSWERS_KEPT = 32


class NoAnswerError(CraniuxError):
    """The other end did not answer in time, so what was asked may or may not have happened."""


class Call(Struct):
    """A request as it arrives. Its `arguments` are checked once its handler is known."""

    id: bytes
    kind: str
    arguments: dict[str, Any]


class Reply(Struct):
    """`key` is the setting at fault in an `error`."""

    id: bytes
    result: Any = None
    error: str | UnsetType = UNSET
    key: str = ""

    def answer_to(self, request: Request[Answer]) -> Answer:
        if self.error is not UNSET:
            raise CraniuxError(self.error, self.key)
        answer: Answer = wire.convert(self.result, request.answer_type())
        return answer


CALLS: wire.Decoder[Call] = wire.Decoder(Call)
_REPLIES: wire.Decoder[Reply] = wire.Decoder(Reply)


def pack_call(request: Request[Any], identity: bytes) -> bytes:
    return wire.pack({"kind": request.request_name(), "id": identity, "arguments": request})


class Link:
    """The asking end, to one process."""

    def __init__(self, network: Network, address: Address, name: str) -> None:
        self.address, self.name = address, name
        self.socket = network.connect(zmq.DEALER, address, sndhwm=64)

    def send(self, payload: bytes) -> None:
        """Send without waiting. With a peer that is gone it is dropped, since every sender tries again."""
        try:
            self.socket.send(payload, DONT_WAIT)
        except zmq.Again:
            return

    def receive(self, timeout: float = 0.0) -> Reply | None:
        """A malformed reply comes as one to no call."""
        if not self.socket.poll(round(timeout * 1000)):
            return None
        with suppress(wire.MalformedMessageError):
            return _REPLIES.decode(self.socket.recv())
        return Reply(b"")

    def call(self, request: Request[Answer], timeout: float = 5.0, watch: Callable[[], None] | None = None) -> Answer:
        """The answer, or the request's error. `watch` is called while waiting, and may raise to give up."""
        identity = os.urandom(8)
        packed = pack_call(request, identity)
        resend_at = time.monotonic()
        deadline = resend_at + timeout
        while (now := time.monotonic()) < deadline:
            if now >= resend_at:
                self.send(packed)
                resend_at = now + _RESEND_SECONDS
            reply = self.receive(min(0.05, deadline - now))
            if reply and reply.id == identity:
                return reply.answer_to(request)
            if watch:
                watch()
        raise NoAnswerError(f"No answer within {timeout:g} s from {self.name} at {self.address[0]}:{self.address[1]}.")

    def close(self) -> None:
        self.socket.close()


class Handlers:
    """The `on_` methods of some objects. Each takes one `request`, and must return what that request declares."""

    def __init__(self, *servers: object) -> None:
        self._table: dict[str, tuple[type[Request[Any]], Callable[[Any], object]]] = {}
        for server in servers:
            for method in [getattr(server, name) for name in dir(type(server)) if name.startswith("on_")]:
                hints = typing.get_type_hints(method)
                kind = hints["request"]
                if (method.__name__, hints["return"]) != (f"on_{kind.request_name()}", kind.answer_type()):
                    wanted = f"be called on_{kind.request_name()} and return {kind.answer_type()}"
                    raise TypeError(f"{method.__qualname__} serves {kind.__name__}, so it must {wanted}.")
                self._table[kind.request_name()] = (kind, method)

    def serves(self, call: Call) -> bool:
        return call.kind in self._table

    def changes_something(self, call: Call) -> bool:
        return self.serves(call) and not self._table[call.kind][0].reads_only

    def answer(self, call: Call) -> bytes:
        """The packed reply. No request can end the process that serves it."""
        try:
            if not self.serves(call):
                raise CraniuxError(f"There is no request '{call.kind[:40]}' here.")
            wire.check_nesting(call.arguments)
            kind, method = self._table[call.kind]
            return wire.pack(Reply(call.id, method(wire.convert(call.arguments, kind))))
        except Exception as error:
            return wire.pack(Reply(call.id, error=explain(error), key=str(getattr(error, "key", ""))))


class Answerer:
    """The serving end, on one thread. It repeats its answer to a request that comes again."""

    def __init__(self, router: Socket, handlers: Handlers) -> None:
        self._router, self._handlers = router, handlers
        self._recent: OrderedDict[bytes, bytes] = OrderedDict()

    def serve(self, peer: bytes, call: Call) -> None:
        answer = self._recent.get(call.id) or self._handlers.answer(call)
        if self._handlers.changes_something(call):
            self._recent[call.id] = answer
            if len(self._recent) > _ANSWERS_KEPT:
                self._recent.popitem(last=False)
        self._router.send_multipart([peer, answer])

    def serve_next(self, timeout_ms: int) -> None:
        """For a socket that gets nothing but requests. What is malformed is dropped."""
        if self._router.poll(timeout_ms):
            peer, payload, *_ = self._router.recv_multipart()
            with suppress(wire.MalformedMessageError):
                self.serve(peer, CALLS.decode(payload))
