"""`craniux home`."""

import signal
import socket
import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from craniux.errors import CraniuxError, require
from craniux.places import user_folder
from craniux.system import system

from ..terminal import JsonOption, show, show_log

if TYPE_CHECKING:
    from ..home.settings import Home

# As sysexits.h has it: try again. The unit does.
RESTART_CODE = 75

FolderOption = Annotated[
    Path | None, typer.Option("--dir", help="The service's folder; by default at-home in Craniux's own.")
]
PortOption = Annotated[str, typer.Option(help="Its serial port: a path, COM3 or usb:VENDOR:PRODUCT[:SERIAL].")]

home = typer.Typer(rich_markup_mode=None)


def _folder(context: typer.Context, given: Path | None) -> Path:
    return given or context.obj or user_folder() / "at-home"


def _load(context: typer.Context, given: Path | None) -> "Home":
    from ..home.settings import load_home

    return load_home(_folder(context, given))


@home.callback(invoke_without_command=True)
def serve(context: typer.Context, folder: FolderOption = None) -> None:
    """Run a subject's system at home, with a phone as its only interface."""
    context.obj = folder
    if context.invoked_subcommand:
        return
    from craniux.session.directory import read_claim, write_claim

    from ..home.updating import Updater

    show_log()
    settings = _load(context, folder)
    if other := read_claim(claim := settings.folder / ".craniux-service"):
        raise CraniuxError(f"The service of {settings.folder} runs already, as process {other['pid']}.")
    # A full disk must not keep the service from starting.
    with suppress(CraniuxError):
        write_claim(claim)
    if Updater(settings).roll_back():
        print("An unproven update was undone. Start the service again.", file=sys.stderr)
        raise typer.Exit(RESTART_CODE)
    from ..home.service import Service

    service = Service(settings)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda number, frame: service.ending.set())
    print(f"The phone's page is at {_url(settings)}. For a code, type: craniux home pair", file=sys.stderr)
    service.run()
    if service.updated:
        raise typer.Exit(RESTART_CODE)


def _url(settings: "Home") -> str:
    phone = settings.phone
    host = f"{socket.gethostname().partition('.')[0]}.local" if phone.address in ("0.0.0.0", "::") else phone.address
    return phone.url or f"http{'s' * bool(phone.certificate)}://{f'[{host}]' if ':' in host else host}:{phone.port}/"


@home.command()
def init(
    context: typer.Context,
    folder: FolderOption = None,
    subject: Annotated[str, typer.Option(help="The subject's name in the runs.")] = "anonymous",
    telemeter: PortOption = "",
    glove: PortOption = "",
    gripper: PortOption = "",
    emulate: Annotated[bool, typer.Option("--emulate", help="Have the service emulate all three devices.")] = False,
    listen: Annotated[str, typer.Option(help="The address of the page; 0.0.0.0 for every network.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(help="The port of the page.", min=1, max=65535)] = 8470,
) -> None:
    """Make the service's folder, with home.toml and three device files."""
    from ..home.setting_up import create_home

    ports = {"telemeter": telemeter, "glove": glove, "gripper": gripper}
    create_home(_folder(context, folder), subject or "anonymous", ports, emulate, listen or "127.0.0.1", port)
    print(_load(context, folder).folder)


@home.command()
def pair(
    context: typer.Context,
    folder: FolderOption = None,
    hours: Annotated[float, typer.Option(help="How long the code is good for, at most 30 days.")] = 1,
    as_json: JsonOption = False,
) -> None:
    """Make a code, and a QR code of it, with which one phone can pair."""
    from ..home.pairing import Pairing

    if not 0 < hours <= 720:
        raise CraniuxError(f"A code cannot last {hours:g} hours. Give more than 0, and at most 720.")
    settings, segno = _load(context, folder), require("segno", "home")
    code = Pairing(settings.folder).new_code(3600 * hours)
    # A browser sends no server what follows the #.
    url, picture = f"{_url(settings)}#code={code}", settings.folder / "pairing" / "qr.svg"
    symbol = segno.make_qr(url)
    symbol.save(picture, scale=8, light="white")
    if not as_json:
        symbol.terminal(compact=True)
    found = {"code": code, "url": url, "picture": picture}
    if settings.has_own_authority:
        require("cryptography", "home")
        from ..home.certificates import Certificates

        found["fingerprint"] = Certificates(settings).fingerprint
    show(found, as_json)


@home.command()
def phones(context: typer.Context, folder: FolderOption = None, as_json: JsonOption = False) -> None:
    """List the paired phones."""
    from ..home.pairing import Pairing

    show({each.pop("id"): each for each in Pairing(_load(context, folder).folder).phones()}, as_json)


@home.command()
def revoke(
    context: typer.Context,
    phone: Annotated[str, typer.Argument(help="An id from `craniux home phones`, or: all")],
    folder: FolderOption = None,
) -> None:
    """Shut a phone out, at once and on both links."""
    from ..home.pairing import Pairing

    Pairing(_load(context, folder).folder).revoke(phone)


@home.command()
def unit(
    context: typer.Context,
    folder: FolderOption = None,
    init: Annotated[str, typer.Option("--system", help="systemd, launchd or windows; by default this machine's.")] = "",
    user: Annotated[str, typer.Option(help="Whose service it is; by default yours, also under sudo.")] = "",
) -> None:
    """Write the file that starts the service at boot, and say how to install it."""
    from ..home.units import service_user, write_unit

    init = init or system.init
    path, commands = write_unit(settings := _load(context, folder), init, user)
    print(path)
    caution = "" if init == "systemd" else f"The file for {init} is untested. "
    if service_user(settings, user) == "root":
        caution += "The service would run as root, which it does not need. Give --user. "
    print(
        f"{caution}To install and start it{', as an administrator' * (init == 'windows')}:",
        *commands,
        sep="\n  ",
        file=sys.stderr,
    )


@home.command()
def check(context: typer.Context, folder: FolderOption = None, as_json: JsonOption = False) -> None:
    """Check the settings, the device files and the saved decoders, and run a simulated subject."""
    from ..home.setting_up import check_home

    show(dict(check_home(_load(context, folder))), as_json)
