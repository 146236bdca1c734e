"""Joins each phone's connection, over whichever link, to the service."""

import asyncio
import itertools
from collections.abc import Awaitable, Callable

MAX_CONNECTIONS = 32
_MAX_QUEUED = 200
# The page pings every two seconds, once it is paired.
_SILENT_SECONDS = 120.0


class Switchboard:
    """`tell` gives the service a connection's number and text (None at its end), or a link's name and problem."""

    def __init__(self, tell: Callable[[int | str, str | None], None], first_number: int = 1) -> None:
        self.tell = tell
        self._numbers = itertools.count(first_number)
        self._outboxes: dict[int, asyncio.Queue[str | None]] = {}
        self._strangers: dict[int, None] = {}

    def deliver(self, number: int, text: str | None) -> None:
        """From the service. A phone that is too far behind is hung up on, and gets everything when it is back."""
        if outbox := self._outboxes.get(number):
            outbox.put_nowait(text if outbox.qsize() < _MAX_QUEUED else None)
            if text and text.startswith('{"type":"welcome"'):
                self._strangers.pop(number, None)
            if outbox.qsize() > _MAX_QUEUED:
                del self._outboxes[number]

    async def attend(
        self, receive: Callable[[], Awaitable[str | None]], send: Callable[[str], Awaitable[object]]
    ) -> None:
        """Serve one connection until either side ends it. `receive` gives None at the end."""
        if len(self._outboxes) >= MAX_CONNECTIONS:
            if not self._strangers:
                return
            # Connections that never paired must not keep the subject's phone out.
            oldest = next(iter(self._strangers))
            del self._strangers[oldest]
            self.deliver(oldest, None)
        number = next(self._numbers)
        outbox = self._outboxes[number] = asyncio.Queue()
        self._strangers[number] = None

        async def listen() -> None:
            while (text := await asyncio.wait_for(receive(), _SILENT_SECONDS)) is not None:
                self.tell(number, text)

        async def speak() -> None:
            while (text := await outbox.get()) is not None:
                await asyncio.wait_for(send(text), _SILENT_SECONDS)

        tasks = [asyncio.create_task(listen()), asyncio.create_task(speak())]
        try:
            await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in tasks:
                task.cancel()
            self._outboxes.pop(number, None)
            self._strangers.pop(number, None)
            self.tell(number, None)
            await asyncio.gather(*tasks, return_exceptions=True)
