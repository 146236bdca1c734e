"""`craniux amplifiers`, `craniux send`, `craniux buffer` and `craniux compare`."""

import math
import sys
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from craniux.errors import CraniuxError

from ..terminal import JsonOption, SetOption, parse_changes, show, show_log


def _positive(value: float | None) -> float | None:
    if value is not None and not (math.isfinite(value) and value > 0):
        raise typer.BadParameter("It must be a positive number.")
    return value


def amplifiers(
    session: Annotated[
        str, typer.Argument(help="Try this session's source, and list nothing.", show_default=False)
    ] = "",
    changes: SetOption = None,
    seconds: Annotated[float, typer.Option(min=0, max=600, help="How long to listen; 0 only names the channels.")] = 3,
    as_json: JsonOption = False,
) -> None:
    """List the LSL streams, boards and serial ports that are there, or try a connection."""
    from craniux.session.files import load_session

    from ..amplifiers import find_amplifiers, try_source

    if session:
        result = try_source(load_session(session, parse_changes(changes)), seconds)
        show(result, as_json)
        raise typer.Exit(2 if result.get("problem") else 0)
    if changes:
        raise CraniuxError(
            "--set changes a session. Name one, as in: craniux amplifiers udp --set acquisition.port=6000"
        )
    found = find_amplifiers()
    if not as_json:
        present = [each for each in found["amplifiers"] if each["present"]]
        settings = [{"engine": each["engine"], **each["parameters"]} for each in present]
        lines = [" ".join(f"acquisition.{key}={value}" for key, value in each.items()) for each in settings]
        found["amplifiers"] = {each["name"]: line for each, line in zip(present, lines, strict=True)} or "None is seen."
    show(found, as_json)


def send(
    file: Annotated[str, typer.Argument(help="A recording; without one, simulated ECoG.", show_default=False)] = "",
    session: Annotated[str, typer.Option(help="The receiver's session, which gives the port and format.")] = "udp",
    changes: SetOption = None,
    source: Annotated[
        list[str] | None, typer.Option(metavar="KEY=VALUE", help="A parameter of playback or the simulator. Repeats.")
    ] = None,
    address: Annotated[str, typer.Option(help="Where to send; by default where the session listens.")] = "",
    seconds: Annotated[float | None, typer.Option(callback=_positive, help="Stop after this much signal.")] = None,
    speed: Annotated[float, typer.Option(callback=_positive, help="Times real time.")] = 1.0,
    as_json: JsonOption = False,
) -> None:
    """Stream a recording or a simulator over UDP, as an amplifier would."""
    from craniux.session.files import load_session

    from ..sending import Sender

    sender = Sender(load_session(session, parse_changes(changes)), file, parse_changes(source), seconds)
    expected, channels, rate = sender.expected, sender.signal.size, sender.signal.rate
    address = address or expected.address.replace("0.0.0.0", "127.0.0.1")
    print(f"Sending {channels} channels at {rate:g} Hz to {address}, port {expected.port}.", file=sys.stderr)
    if (channels, rate) != (expected.channels, expected.rate):
        print(
            f"The receiver needs: --set acquisition.channels={channels} --set acquisition.rate={rate:g}",
            file=sys.stderr,
        )
    with suppress(KeyboardInterrupt):
        sender.send(address, speed)
    show({"packets": sender.packets, "samples": sender.samples}, as_json)


def buffer(
    address: Annotated[
        str, typer.Option(help="Where to listen. Anyone who reaches it can read and write.")
    ] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes any free one.")] = 1972,
    samples: Annotated[int, typer.Option(min=1, help="Samples to keep, within 256 MB.")] = 600_000,
) -> None:
    """Run a FieldTrip buffer, for amplifier software to write to and the fieldtrip source to read."""
    from craniux.fieldtrip.buffer import Buffer
    from craniux.fieldtrip.server import BufferServer

    with BufferServer(address, port, Buffer(samples)) as server, suppress(KeyboardInterrupt):
        print(f"A FieldTrip buffer listens on {address}, port {server.server_address[1]}.", file=sys.stderr, flush=True)
        server.serve_forever()


def compare(
    reference: Annotated[Path, typer.Argument(help="The known amplifier's recording.")],
    other: Annotated[Path, typer.Argument(help="The new amplifier's recording of the same signal.")],
    channel: Annotated[
        list[str] | None, typer.Option(metavar="NAME[=OTHER]", help="By default all that share a name. Repeats.")
    ] = None,
    max_lag: Annotated[float, typer.Option(callback=_positive, help="Seconds to search, either way.")] = 1.0,
    band: Annotated[tuple[float, float] | None, typer.Option(metavar="LOW HIGH", help="Band-pass both, in Hz.")] = None,
    seconds: Annotated[float | None, typer.Option(callback=_positive, help="Use only the first so many.")] = None,
    rate: Annotated[
        list[float] | None, typer.Option(help="For files that state none: once for both, or once for each.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Compare two recordings of one signal by lag-optimised correlation."""
    from craniux.offline import comparing

    if rate and (len(rate) > 2 or not all(0 < each < 1e9 for each in rate)):
        raise CraniuxError("Give --rate once or twice, with a positive number.")
    show_log()
    rates = (rate[0], rate[-1]) if rate else (None, None)
    show(comparing.compare(reference, other, channel or (), max_lag, band, seconds, rates), as_json)
