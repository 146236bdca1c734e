"""`craniux gui`."""

import signal
from pathlib import Path
from typing import Annotated

import typer

from craniux.errors import CraniuxError, unknown


def gui(
    session: Annotated[str, typer.Argument(help="The preset or session file to begin with.")] = "center-out",
    out: Annotated[Path, typer.Option(help="The folder for the run files.")] = Path("runs"),
    attach: Annotated[bool, typer.Option("--attach", help="Show the session that runs on this host.")] = False,
    folder: Annotated[Path | None, typer.Option("--dir", help="Show the session whose --out is this folder.")] = None,
    at: Annotated[str, typer.Option(metavar="HOST:PORT", help="Show a session on another host.")] = "",
    window: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Open only this: launcher, a role, or display. Repeats."),
    ] = None,
    monitor: Annotated[int, typer.Option(help="The monitor that an attached display fills, from 1.", min=0)] = 0,
) -> None:
    """Open the launcher window, or the windows of a session that is running."""
    from craniux import connect

    from .launching.host import Host
    from .window_group import WINDOWS

    for name in set(window or ()) - set(WINDOWS):
        raise unknown("window", name, WINDOWS)
    if folder and at:
        raise CraniuxError("Give --dir or --at, not both.")
    # A signal only asks for a stop, so that it cannot cut the closing of a run short.
    received: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda number, frame: received.append(number))
    host = Host(lambda: bool(received))
    if attach or folder or at or window or monitor:
        with connect(folder, address=at) as client:
            # A second display would report every stimulus again, so it opens only when asked for.
            host.attach(client, window or list(WINDOWS if monitor else WINDOWS[:-1]), monitor)
    else:
        host.launch(session, out)
