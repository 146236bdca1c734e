"""Joins the browser's tabs to the session: elements and onsets go in, and flashes and the state come out."""

import asyncio
import json
import math
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from aiohttp import WSMsgType, web

from craniux import Client, CraniuxError
from craniux.session.viewing import DisplayLink, ViewSubscriber

_TICK_SECONDS = 0.02
_STATUS_SECONDS = 0.5
_RESEND_SECONDS = 2.0
_MOST_TABS = 16
_MOST_QUEUED = 256
# An onset further from now than this comes from a wrong clock.
_FURTHEST_ONSET_MS = 10_000
_ELEMENT_FIELDS = ("name", "x", "y", "key", "device", "command")
_NO_PAGE = {"id": "closed", "state": "closed"}
# All that the extension's part in a site is told, and the only keys that it may offer. It gets no text and no command.
_STATE_FOR_SITES = ("page", "cue", "clean", "photodiode", "click", "notice", "asleep", "calling", "ended")
_KEYS_FOR_SITES = ("<pause>", "<help>", "<hush>", "<reading>")


@dataclass(eq=False)
class _Tab:
    is_site: bool
    page: dict[str, Any] = field(default_factory=lambda: dict(_NO_PAGE))
    outgoing: asyncio.Queue[dict[str, Any]] = field(default_factory=lambda: asyncio.Queue(_MOST_QUEUED))
    told: dict[str, Any] | None = None

    def tell(self, message: dict[str, Any]) -> None:
        with suppress(asyncio.QueueFull):
            self.outgoing.put_nowait(message)


def _flat(value: Any) -> str | float:
    """Text or a number that can be recorded. The application checks the rest."""
    return value.encode(errors="replace").decode() if isinstance(value, str) else float(value)


class Bridge:
    """Of several tabs, the one that became visible last is in use."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._display, self._views = DisplayLink(client), ViewSubscriber(client, "application")
        self._tabs: list[_Tab] = []
        self._state: dict[str, Any] = {}
        self._running, self._pause_notice = False, ""
        self._sent_page: dict[str, Any] = _NO_PAGE
        self._sent_at = 0.0
        self._presses: deque[list[Any]] = deque(maxlen=16)

    @property
    def _tab_in_use(self) -> _Tab | None:
        showing = [tab for tab in self._tabs if tab.page["state"] != "closed"]
        return next(reversed([tab for tab in showing if tab.page["state"] == "visible"] or showing), None)

    async def run(self, ready: Callable[[], None], ended: threading.Event) -> None:
        requests = asyncio.create_task(self._make_requests())
        ready()
        while not ended.is_set() and not requests.done():
            self._pass_on()
            await asyncio.sleep(_TICK_SECONDS)
        if not requests.cancel():
            requests.result()

    def _pass_on(self) -> None:
        in_use = self._tab_in_use
        for change in self._display.exchange():
            if in_use and change.get("cancel"):
                in_use.tell({"type": "cancel"})
            elif in_use:
                flashes = [
                    {"start": each["start"], "duration": each["duration"], **each["data"]} for each in change["stimuli"]
                ]
                in_use.tell({"type": "schedule", "schedule": change["schedule"], "flashes": flashes})
        for view in self._views.take():
            self._state = view["values"].get("page_state", self._state)
            if self._state.get("page") != self._sent_page["id"] and time.monotonic() - self._sent_at > _RESEND_SECONDS:
                # The application was restarted, and knows an older page.
                self._sent_page, self._sent_at = {"id": self._sent_page["id"]}, time.monotonic()
        for tab in self._tabs:
            state = self._state
            if tab is not in_use:
                state = {**state, "notice": "Another tab is in use."}
            elif not self._running:
                state = {**state, "notice": "The session is suspended. The text is kept."}
            elif self._pause_notice:
                state = {**state, "notice": self._pause_notice}
            elif state.get("page") == _NO_PAGE["id"]:
                # The application has yet to hear of this page.
                state = {**state, "notice": ""}
            if tab.is_site:
                state = {name: state[name] for name in _STATE_FOR_SITES if name in state}
            if state != tab.told:
                tab.told = state
                tab.tell({"type": "state", "state": state})

    async def _make_requests(self) -> None:
        """Requests may wait for a busy session, so they go through another thread."""
        status_at = 0.0
        while True:
            page = tab.page if (tab := self._tab_in_use) else _NO_PAGE
            with suppress(CraniuxError):
                if time.monotonic() >= status_at:
                    status_at = time.monotonic() + _STATUS_SECONDS
                    status = await asyncio.to_thread(self._client.status)
                    self._running = status["state"] == "running"
                    instructions = status["protocol"].get("instructions")
                    self._pause_notice = (instructions or "Paused. Please wait.") if status["paused"] else ""
                    self._display.follow(status)
                    self._views.follow(status)
                elif page != self._sent_page:
                    await asyncio.to_thread(self._client.send, "application", "page", page)
                    self._sent_page, self._sent_at = page, time.monotonic()
                elif self._presses:
                    await asyncio.to_thread(self._client.send, "application", "press", self._presses.popleft())
            await asyncio.sleep(2 * _TICK_SECONDS)

    async def serve_tab(self, connection: web.WebSocketResponse, is_site: bool) -> None:
        if len(self._tabs) >= _MOST_TABS:
            await connection.close(code=1013, message=b"Too many tabs are open.")
            return
        tab = _Tab(is_site)
        self._tabs.insert(0, tab)

        async def send() -> None:
            with suppress(ConnectionError):
                while True:
                    await connection.send_json(await tab.outgoing.get())

        sender = asyncio.create_task(send())
        try:
            async for message in connection:
                if message.type == WSMsgType.TEXT:
                    self._take(tab, json.loads(message.data))
        except (ValueError, TypeError, KeyError, OverflowError, RecursionError):
            await connection.close(code=1007, message=b"A message is malformed.")
        finally:
            sender.cancel()
            self._tabs.remove(tab)

    def _take(self, tab: _Tab, message: dict[str, Any]) -> None:
        now_ms = time.perf_counter_ns() / 1e6
        if message["type"] == "clock":
            tab.tell({"type": "clock", "sent": float(message["sent"]), "now": now_ms})
        elif message["type"] == "page":
            elements = [
                {name: _flat(each[name]) for name in _ELEMENT_FIELDS if name in each} for each in message["elements"]
            ]
            for each in elements if tab.is_site else ():
                each.update(key=each["key"] if each.get("key") in _KEYS_FOR_SITES else "", device="", command="")
            appeared = message["state"] == "visible" and tab.page["state"] != "visible"
            tab.page = {
                **{name: str(_flat(message[name]))[:80] for name in ("id", "state", "title")},
                "elements": elements,
            }
            if (given := message.get("field")) and not tab.is_site:
                flags = {name: bool(given[name]) for name in ("sentences", "secret")}
                tab.page["field"] = {"id": _flat(given["id"]), "text": _flat(given["text"]), **flags}
            if appeared:
                self._tabs.sort(key=lambda each: each is tab)
        elif message["type"] == "onset":
            schedule, item, time_ms = int(message["schedule"]), int(message["item"]), float(message["time"])
            if not (0 <= min(schedule, item) <= max(schedule, item) < 2**53 and math.isfinite(time_ms)):
                raise ValueError("out of range")
            missed = bool(message["missed"]) or abs(time_ms - now_ms) > _FURTHEST_ONSET_MS
            self._display.onset(schedule, item, round((now_ms if missed else time_ms) * 1e6), missed)
        # A press during a suspend would act at the resume, when nobody expects it.
        elif message["type"] == "press" and self._running and tab is self._tab_in_use:
            self._presses.append([_flat(message["page"]), float(message["element"])])
