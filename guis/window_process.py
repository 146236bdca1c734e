"""The process of one window. A `WindowGroup` starts it, and talks to it over standard input and output."""

import ctypes
import os
import sys
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

from craniux import wire
from craniux.errors import CraniuxError, explain
from craniux.system import system
from craniux.transport import child

Tell = Callable[[wire.Message], None]

_REMEDY = "docs/windows.md lists the packages that Qt needs."


def _start_qt(refuse: Callable[[str], NoReturn]) -> Any:
    """Qt aborts when it cannot open a window, and seldom says why. This finds the cause first."""
    try:
        from pyqtgraph.Qt import QtCore

        from . import theme
    except Exception as error:
        # pyqtgraph hides a binding whose own libraries are missing behind "requires one of".
        with suppress(ModuleNotFoundError):
            try:
                __import__("PyQt5.QtWidgets")
            except ImportError as cause:
                error = cause if "PyQt5" not in str(cause) else error
        refuse(f"Qt cannot be loaded: {error}. {_REMEDY}")
    said: list[str] = []

    def hear(level: Any, context: Any, text: str) -> None:
        said.append(text.strip())
        if level == QtCore.QtMsgType.QtFatalMsg:
            info = QtCore.QLibraryInfo
            plugins = (
                info.path(info.LibraryPath.PluginsPath) if hasattr(info, "path") else info.location(info.PluginsPath)
            )
            causes = [line for line in said if "XDG_RUNTIME_DIR" not in line]
            refuse(f"Qt cannot open a window: {_missing_library(Path(plugins)) or causes[0].splitlines()[0]}")
        del said[8:]

    QtCore.qInstallMessageHandler(hear)
    return theme.application()


def _missing_library(plugins: Path) -> str:
    if (plugin := plugins / "platforms" / "libqxcb.so").exists():
        try:
            ctypes.CDLL(str(plugin))
        except OSError as error:
            return f"{error}. {_REMEDY}"
    return ""


def _build(setup: wire.Message, tell: Tell) -> Any:
    from .link import SessionLink

    name, session = setup["name"], setup["session"]
    system.stay_prompt()
    if name == "launcher":
        from .launching.window import LauncherWindow

        return LauncherWindow(tell, session, setup["options"]["monitor"], setup.get("choice"))
    if name == "display":
        from .display.window import DisplayWindow

        return DisplayWindow(SessionLink.to(session), tell, **setup["options"])
    from .engine_window import EngineWindow

    # Plots yield to the ring, to the subject's display and to the Stop button.
    system.defer_this_process()
    return EngineWindow(SessionLink.to(session), tell, name, setup["options"]["monitor"])


def main() -> None:
    incoming, outgoing = child.take_pipes()
    setup = wire.unpack(wire.read_frame(incoming) or sys.exit(0))
    faults: set[str] = set()

    def tell(message: wire.Message) -> None:
        with suppress(OSError):
            wire.write_frame(outgoing, wire.pack(message))

    def refuse(problem: str) -> NoReturn:
        tell({"kind": "opened", "problem": problem})
        os._exit(2)

    def report_once(kind: Any, error: BaseException, frames: Any) -> None:
        text = "".join(traceback.format_exception(error)).rstrip()
        if text not in faults and len(faults) < 20:
            faults.add(text)
            tell({"kind": "warning", "text": f"The {setup['name']} window met an error, and goes on.\n{text}"})

    sys.excepthook = report_once
    application = _start_qt(refuse)
    from .link import Mailbox

    try:
        window = _build(setup, tell)
    except Exception as error:
        refuse(explain(error) if isinstance(error, CraniuxError) else f"The {setup['name']} window: {explain(error)}")
    mailbox = Mailbox()

    def listen() -> None:
        while frame := wire.read_frame(incoming):
            mailbox.post(window.hear, wire.unpack(frame))
        os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    window.open()
    application.exec()
    os._exit(0)


if __name__ == "__main__":
    main()
