"""`craniux run` and `craniux demo`."""

import signal
import sys
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..completion import session_names
from ..terminal import JsonOption, SessionArgument, SetOption, parse_changes, printable, show, show_log

if TYPE_CHECKING:
    from craniux import Session

OutOption = Annotated[Path, typer.Option(help="The folder for the run files.")]
SecondsOption = Annotated[float | None, typer.Option(help="Stop after this much signal.")]
FastOption = Annotated[
    bool, typer.Option("--fast", help="Unpaced: as fast as it goes. A seed then gives the same data.")
]
HeadlessOption = Annotated[bool, typer.Option("--headless", help="Open no window.")]
SeedOption = Annotated[int | None, typer.Option(help="Seed of every random number; by default a new one.")]


def _stop_at_signals(running: "Session") -> None:
    """From here on a signal only asks for a stop, so that the run is closed. A second Ctrl+C waits less for that."""
    received: list[int] = []

    def stop(number: int, frame: object) -> None:
        again = number == signal.SIGINT and bool(received)
        received.append(number)
        threading.Thread(target=running.hurry if again else running.stop, daemon=True).start()

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, stop)


def run(
    session: SessionArgument,
    changes: SetOption = None,
    out: OutOption = Path("runs"),
    seconds: SecondsOption = None,
    fast: FastOption = False,
    headless: HeadlessOption = False,
    seed: SeedOption = None,
    suspended: Annotated[
        bool, typer.Option("--suspended", help="Pass preflight, then wait for `craniux ctl resume`.")
    ] = False,
    one_process: Annotated[
        bool, typer.Option("--one-process", help="Run the engines as threads, for a debugger.")
    ] = False,
    as_json: JsonOption = False,
    attended: Annotated[
        bool | None,
        typer.Option(
            "--attended/--unattended",
            help="Wait for `next` at instructions and after a failed step. By default: with an amplifier and windows.",
            show_default=False,
        ),
    ] = None,
) -> None:
    """Run a session until its protocol or its file ends."""
    from craniux.session.launch import SessionFailedError, start_session

    from ..live_view import follow

    show_log()
    options: dict[str, Any] = {"out": out, "seconds": seconds, "fast": fast, "seed": seed, "suspended": suspended}
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with start_session(
        session, parse_changes(changes), windows=not headless, one_process=one_process, attended=attended, **options
    ) as running:
        _stop_at_signals(running)
        # A live panel would draw over a debugger's prompt.
        follow(running, plain_lines=one_process)
        running.stop()
        try:
            outcome, exit_code = running.wait(), 0
        except SessionFailedError as error:
            outcome, exit_code = error.outcome, 1 if error.faulted else 2
    result = {name: getattr(outcome, name) for name in ("results", "blocks", "lost_samples", "seed", "runs")}
    show(result, as_json)
    if exit_code:
        print(f"craniux: {printable(outcome.failure)}", file=sys.stderr)
        raise typer.Exit(exit_code)


def demo(
    preset: Annotated[
        str, typer.Argument(help="A preset; `craniux engines` lists them.", autocompletion=session_names)
    ] = "center-out",
    changes: SetOption = None,
    out: OutOption = Path("runs"),
    seconds: SecondsOption = None,
    fast: FastOption = False,
    headless: HeadlessOption = False,
    seed: SeedOption = None,
    as_json: JsonOption = False,
) -> None:
    """Run a whole experiment on a simulated subject."""
    run(preset, changes, out, seconds, fast, headless, seed, as_json=as_json, attended=False)
