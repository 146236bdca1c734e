"""A peer: Craniux's own source, kernel, decoder and task as three ezmsg units, each in a process of its own.

It has its fastest transport, shared memory. It records nothing, encrypts nothing and checks no value.
"""

import asyncio
import logging
import os
import time
from collections.abc import AsyncGenerator
from typing import Any

import ezmsg.core as ez
import numpy as np
import psutil
from ezmsg.core.graphserver import GraphService

from craniux import wire
from craniux.transport import child
from craniux.transport.network import LOOPBACK

from .work import Work


class Acquire(ez.Unit):
    """It runs in the main process, which has the pipes to the bench."""

    FEEDBACK = ez.InputStream(Any)
    FEATURES = ez.OutputStream(Any, buf_size=1 << 21, num_buffers=8)

    async def initialize(self) -> None:
        self._answered = asyncio.Event()
        self._feedback: dict[str, Any] = {}

    @ez.subscriber(FEEDBACK)
    async def take_feedback(self, feedback: dict[str, Any]) -> None:
        self._done, self._feedback = time.perf_counter_ns(), {name: np.array(value) for name, value in feedback.items()}
        self._answered.set()

    async def _answer(self) -> None:
        await self._answered.wait()
        self._answered.clear()

    @ez.publisher(FEATURES)
    async def pace(self) -> AsyncGenerator[Any, None]:
        requests, answers = _PIPES
        while frame := await asyncio.to_thread(wire.read_frame, requests):
            request, times = wire.unpack(frame), []
            if "session" in request:
                work = Work(**request)
                yield self.FEATURES, request
                await self._answer()
            work.begin_turn()
            for _ in range(request.get("blocks", 0)):
                # It sleeps by itself, since the event loop's timer is too coarse for blocks of 1 ms.
                block = work.next_block()
                began = time.perf_counter_ns()
                yield self.FEATURES, (block.index, block.samples, block.rate, work.features(block), self._feedback)
                await self._answer()
                times.append(self._done - began)
            wire.write_frame(answers, wire.pack({"loop": np.array(times) / 1e6}))
        raise ez.NormalTermination


class Decode(ez.Unit):
    FEATURES = ez.InputStream(Any)
    CONTROL = ez.OutputStream(Any)

    @ez.subscriber(FEATURES)
    @ez.publisher(CONTROL)
    async def decode(self, message: Any) -> AsyncGenerator[Any, None]:
        if isinstance(message, dict):
            self._work = Work(**message)
        yield self.CONTROL, message if isinstance(message, dict) else self._work.decode(*message)


class Apply(ez.Unit):
    CONTROL = ez.InputStream(Any)
    FEEDBACK = ez.OutputStream(Any)

    @ez.subscriber(CONTROL)
    @ez.publisher(FEEDBACK)
    async def apply(self, message: Any) -> AsyncGenerator[Any, None]:
        if isinstance(message, dict):
            self._work = Work(**message)
        yield self.FEEDBACK, {} if isinstance(message, dict) else self._work.apply(*message)


class _GiveUp(logging.Handler):
    """ezmsg logs a unit's exception and runs on, and the bench would wait for ever."""

    _head = os.getpid()

    def emit(self, record: logging.LogRecord) -> None:
        head = psutil.Process(self._head)
        for process in sorted([head, *head.children()], key=lambda process: process.pid == os.getpid()):
            process.kill()


if __name__ == "__main__":
    _PIPES = child.take_pipes()
    os.environ["EZMSG_LOGLEVEL"] = "ERROR"
    ez.logger.setLevel("ERROR")
    ez.logger.addHandler(_GiveUp())
    # A graph server of its own, so that the bench never joins another ezmsg system on this host.
    server = GraphService((LOOPBACK, 0)).create_server()
    first, second, third = Acquire(), Decode(), Apply()
    ez.run(
        components={"ACQUIRE": first, "DECODE": second, "APPLY": third},
        connections=[
            (first.FEATURES, second.FEATURES),
            (second.CONTROL, third.CONTROL),
            (third.FEEDBACK, first.FEEDBACK),
        ],
        process_components=[second, third],
        graph_address=server.address,
    )
    server.stop()
