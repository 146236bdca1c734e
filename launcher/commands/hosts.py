"""`craniux host` and `craniux keys`."""

import signal
import sys
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from craniux.errors import CraniuxError
from craniux.system import system

from ..terminal import show_log

keys = typer.Typer(help="Make the lab's key, and bring it to each host.", no_args_is_help=True, rich_markup_mode=None)

Force = Annotated[
    bool, typer.Option("--force", help="Replace this host's key. Hosts with the old one are then shut out.")
]


def host(
    listen: Annotated[
        str, typer.Option(metavar="ADDRESS[:PORT]", help="This host's address on the lab's network.")
    ] = "127.0.0.1",
    allow: Annotated[
        list[Path] | None, typer.Option(metavar="FOLDER", help="Engine files may come from here. Repeats.")
    ] = None,
    data: Annotated[Path, typer.Option(metavar="FOLDER", help="Runs are recorded beneath this folder.")] = Path(),
    silence: Annotated[
        float, typer.Option(min=1, help="Seconds without the launcher before a session is closed.")
    ] = 30.0,
) -> None:
    """Let a launcher on another computer run its processes here."""
    from craniux.session.encryption import fingerprint, lab_key
    from craniux.session.hosts import parse_address

    from ..agent import Agent

    for folder in allow or ():
        if not folder.is_dir():
            raise CraniuxError(f"There is no folder {folder}. Check --allow.")
    show_log()
    address, port = parse_address(listen)
    key = lab_key()
    agent = Agent(key, address, port, allow or [], data, silence)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    print(
        f"Listening on {address}:{agent.port} with key {fingerprint(key)}. Ctrl+C stops.", file=sys.stderr, flush=True
    )
    with suppress(KeyboardInterrupt):
        agent.serve()


def _keep(key: str, force: bool) -> None:
    from craniux.session.encryption import key_path, read_key, write_key

    if key_path().exists() and not force and read_key(key_path()) != key:
        raise CraniuxError(f"This host has a key already, in {key_path()}. To replace it, add --force.")
    write_key(key_path(), key)
    show()


@keys.command()
def new(force: Force = False) -> None:
    """Make a key on this host."""
    from craniux.transport.network import new_key

    _keep(new_key(), force)


@keys.command()
def export(file: Path) -> None:
    """Write the key to a file for the other hosts, making one first if there is none. Whoever has it is trusted."""
    from craniux.session.encryption import key_path, lab_key, write_key

    if file.exists():
        raise CraniuxError(f"{file} exists. Choose another name.")
    if not key_path().exists():
        new()
    write_key(file, lab_key())
    print(f"On each other host, run: craniux keys import {system.quoted(file.name)}\nThen delete the file.")


@keys.command("import")
def take(file: Path, force: Force = False) -> None:
    """Take the key from a file that `export` wrote."""
    from craniux.session.encryption import read_key

    _keep(read_key(file), force)


@keys.command()
def show() -> None:
    """Show the key's fingerprint, which is the same on all hosts that hold it."""
    from craniux.session.encryption import fingerprint, key_path, lab_key

    print(f"Key {fingerprint(lab_key())} in {key_path()}")
