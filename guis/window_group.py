"""Opens each window in a process of its own, and keeps track of them. It loads no Qt, so no window can take it down."""

import os
import queue
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

from craniux import wire
from craniux.engine.roles import ROLES
from craniux.errors import CraniuxError
from craniux.session.client import Client
from craniux.session.restarts import CRASH_LOOP_DEATHS, CRASH_LOOP_SECONDS
from craniux.system import system
from craniux.transport import child
from craniux.transport.awake import StayAwake

WINDOWS = ("launcher", *ROLES, "display")

# Less than a companion has. A window that dies is noticed at once, so this is only for one that is slow or frozen.
_SECONDS_TO_OPEN = 270.0
_SECONDS_TO_ANSWER = 3.0
_SECONDS_TO_CLOSE = 1.0


def print_warning(text: str) -> None:
    print("WARNING", text, file=sys.stderr, flush=True)


class WindowProcess:
    """`verdict` is None while it opens, then empty, or why it did not. It ends when this process does."""

    def __init__(self, name: str, setup: wire.Message, heard: Callable[["WindowProcess", wire.Message], None]) -> None:
        self.name = name
        self.verdict: str | None = None
        self.asked_at: float | None = None
        self.process = child.spawn("craniux.guis.window_process", name)
        self.tell({"name": name, **setup})
        threading.Thread(target=self._listen, args=(heard,), daemon=True).start()

    def tell(self, message: wire.Message) -> None:
        assert self.process.stdin
        with suppress(OSError, ValueError):
            wire.write_frame(self.process.stdin, wire.pack(message))

    def _listen(self, heard: Callable[["WindowProcess", wire.Message], None]) -> None:
        assert self.process.stdout
        with self.process.stdout as pipe:
            while frame := wire.read_frame(pipe):
                heard(self, wire.unpack(frame))
        heard(self, {"kind": "gone", "code": self.process.wait()})

    def dismiss(self) -> None:
        assert self.process.stdin
        with suppress(OSError):
            self.process.stdin.close()

    def finish(self, deadline: float) -> None:
        self.dismiss()
        try:
            self.process.wait(max(0.0, deadline - time.monotonic()))
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()


class WindowGroup:
    """`options` are the parameters of the `windows` companion. Call `serve` often, from one thread."""

    def __init__(self, options: dict[str, Any], warn: Callable[[str], None] = print_warning) -> None:
        self.options, self._warn = options, warn
        self.windows: dict[str, WindowProcess] = {}
        self.session: wire.Message | None = None
        self._messages: queue.Queue[tuple[WindowProcess, wire.Message]] = queue.Queue()
        self._requests: list[wire.Message] = []
        self._display_deaths: list[float] = []
        self._awake: StayAwake | None = None
        self._awake_failures: list[str] = []

    def attach(self, client: Client) -> None:
        """Windows that open from now on show this session."""
        self.session = {"address": client.address, "key": client.connection.key}
        if not self._awake and system.has_screen() and os.environ.get("QT_QPA_PLATFORM") != "offscreen":
            self._awake = StayAwake(screens=True, failed=self._awake_failures.append)

    def open(self, names: Iterable[str], **setup: Any) -> None:
        """Open windows, and wait for them. Raises `CraniuxError` with what is missing."""
        if not system.has_screen():
            raise CraniuxError("There is no screen: neither DISPLAY nor WAYLAND_DISPLAY is set. Over ssh, use ssh -X.")
        opening = [self._spawn(name, setup) for name in dict.fromkeys(names)]
        deadline = time.monotonic() + _SECONDS_TO_OPEN
        while any(window.verdict is None for window in opening) and time.monotonic() < deadline:
            self._take_message(0.1, opening)
        for window in opening:
            if window.verdict != "":
                raise CraniuxError(window.verdict or f"The {window.name} window did not open in time.")

    def _spawn(self, name: str, setup: dict[str, Any]) -> WindowProcess:
        self._close([name])
        setup = {"session": self.session, "options": self.options, **setup}
        self.windows[name] = WindowProcess(name, setup, lambda *heard: self._messages.put(heard))
        return self.windows[name]

    def show(self, name: str) -> None:
        """Bring a window to the front. One that is closed, or turns out to be frozen, is opened anew."""
        if name not in self.windows:
            self._spawn(name, {})
        elif (window := self.windows[name]).verdict == "" and window.asked_at is None:
            window.asked_at = time.monotonic()
            window.tell({"kind": "raise"})

    def tell(self, name: str, /, **message: Any) -> None:
        if name in self.windows:
            self.windows[name].tell(message)

    def serve(self, timeout: float) -> list[wire.Message]:
        """Attend to the windows, and return the messages that are for its owner."""
        self._take_message(timeout, [])
        while self._awake_failures:
            self._warn(self._awake_failures.pop())
        for name, window in list(self.windows.items()):
            if window.asked_at and time.monotonic() - window.asked_at > _SECONDS_TO_ANSWER:
                self._spawn(name, {})
        requests, self._requests = self._requests, []
        return requests

    def _take_message(self, timeout: float, awaited: list[WindowProcess]) -> None:
        try:
            window, message = self._messages.get(timeout=timeout)
        except queue.Empty:
            return
        match message["kind"]:
            case "opened":
                window.verdict = message["problem"]
                if window.verdict and window not in awaited:
                    self._warn(window.verdict)
            case "raised":
                window.asked_at = None
            case "show":
                self.show(message["name"])
            case "warning":
                self._warn(message["text"])
            case "gone":
                self._forget(window, message["code"])
            case _:
                self._requests.append(message)

    def _forget(self, window: WindowProcess, code: int) -> None:
        window.dismiss()
        if self.windows.get(window.name) is window:
            del self.windows[window.name]
            if code and window.verdict == "" and window.name == "display" and self._may_reopen_display():
                self._warn(f"The subject's display has ended, and is opened again: {system.describe_exit(code)}.")
                self._spawn("display", {})
            elif code and not window.verdict:
                remedy = "with: craniux gui --attach" if window.name == "launcher" else "from the launcher."
                harm = "The task is paused." if window.name == "display" else "No run is harmed."
                self._warn(f"The {window.name} window ended with code {code}. {harm} Reopen it {remedy}")
        if window.verdict is None:
            window.verdict = f"Qt ended the {window.name} window as it opened, with code {code}."

    def _may_reopen_display(self) -> bool:
        """False once it keeps dying."""
        now = time.monotonic()
        self._display_deaths = [*(each for each in self._display_deaths if now - each < CRASH_LOOP_SECONDS), now]
        return len(self._display_deaths) < CRASH_LOOP_DEATHS

    def close(self, names: Iterable[str] = WINDOWS) -> None:
        """At the end of a session, after which the screens may blank again."""
        if self._awake:
            self._awake.release()
        self._awake = None
        self._close(names)

    def _close(self, names: Iterable[str]) -> None:
        closing = [self.windows.pop(name) for name in names if name in self.windows]
        deadline = time.monotonic() + _SECONDS_TO_CLOSE
        for window in closing:
            window.dismiss()
        for window in closing:
            window.finish(deadline)
