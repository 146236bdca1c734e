"""The `craniux` command. A subcommand is an entry point of `craniux.commands`: a typer function, or a typer app."""

import gc
import os
import sys
from importlib import metadata
from typing import Annotated

import typer

from craniux import __version__
from craniux.errors import CraniuxError
from craniux.system import system

_FIRST = (
    "demo",
    "gui",
    "run",
    "ctl",
    "evaluate",
    "study",
    "replay",
    "info",
    "convert",
    "report",
    "recover",
    "engines",
    "new",
    "check",
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"craniux {__version__}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    """Real-time brain-machine interface experiments. Research software, not a medical device."""


def build_app(arguments: list[str]) -> typer.Typer:
    app = typer.Typer(callback=_options, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False)
    points = {point.name: point for point in metadata.entry_points(group="craniux.commands")}
    names = [*(name for name in _FIRST if name in points), *sorted(points.keys() - set(_FIRST))]
    # Only the command that is run is imported, so that a broken plug-in stops no other.
    for name in arguments[:1] if arguments[:1] and arguments[0] in points else names:
        try:
            command = points[name].load()
        except Exception as error:
            print(f"The command '{name}' cannot be loaded: {error!r}", file=sys.stderr)
            continue
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            app.command(name)(command)
    return app


def main() -> None:
    # At Python's own 700, a sixth of a short command goes into searching its imports for garbage.
    gc.set_threshold(10_000)
    for stream in (sys.stdout, sys.stderr):
        # A terminal that has no µ should show a stand-in, and not end the command.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
            # Into a pipe or a file, Windows would write its old code page.
            if not system.is_posix and "PYTHONIOENCODING" not in os.environ:
                stream.reconfigure(encoding="utf-8", errors="backslashreplace")
    system.take_closing_for_sigterm()
    try:
        # Left to itself, typer would on Windows fill in `~`, `*` and `%NAME%` in every argument.
        arguments = system.expanded(sys.argv[1:])
        build_app(arguments)(arguments, prog_name="craniux")
    except CraniuxError as error:
        print(f"craniux: {error}", file=sys.stderr)
        sys.exit(2)
