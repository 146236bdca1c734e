"""The windows that open with a session."""

import threading
from collections.abc import Callable
from typing import Any

from craniux import Client, Param
from craniux.errors import unknown
from craniux.session.companions import Companion

from .window_group import WINDOWS, WindowGroup


class Display(Companion):
    """The subject's display alone, which also opens under `--headless`. The session does not start without it."""

    monitor = Param(0, "Fill this monitor, counted from 1; 0 for a window.", minimum=0, maximum=64)
    sound = Param(True, "Play the application's tones.")
    opengl = Param(False, "Draw through OpenGL, where a frame waits for the monitor's refresh if the driver allows.")

    def options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in Display.declared_parameters}

    def wanted(self, client: Client) -> list[str]:
        return ["display"]

    def run(self, client: Client, ready: Callable[[], None], ended: threading.Event) -> None:
        group = WindowGroup(self.options())
        group.attach(client)
        try:
            group.open(self.wanted(client))
            ready()
            while not ended.is_set():
                group.serve(0.1)
        finally:
            group.close()


class Windows(Display):
    """The launcher, a window for each engine, and the subject's display. Without a screen the session goes on."""

    open = Param(list(WINDOWS), "The windows that open at the start.")

    def configure(self) -> None:
        for name in set(self.open) - set(WINDOWS):
            raise unknown("window", name, WINDOWS, "companions.windows.open")

    def wanted(self, client: Client) -> list[str]:
        self.configure()
        has_display = "display" in client.configuration().get("companions", {})
        return [name for name in self.open if not (name == "display" and has_display)]
