"""`craniux bench`."""

from pathlib import Path
from typing import Annotated

import typer

from craniux.errors import CraniuxError
from craniux.places import cannot_write, trial_file

from ..terminal import JsonOption, SetOption, parse_changes, show


def bench(
    names: Annotated[
        list[str] | None, typer.Argument(metavar="[CASE|SESSION]...", help="Cases, `all`, or a session to certify.")
    ] = None,
    full: Annotated[
        bool, typer.Option("--full", help="The paper's 5,000 blocks, and each case at its full length.")
    ] = False,
    list_cases: Annotated[bool, typer.Option("--list", help="List the cases.")] = False,
    html: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write a report with plots.")] = None,
    host: Annotated[str, typer.Option(help="For `network`: a computer that runs `craniux host`.")] = "",
    scratch: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A folder on the disk that you record to.")
    ] = None,
    changes: SetOption = None,
    seconds: Annotated[float | None, typer.Option(min=0.1, help="How long a session is timed.")] = None,
    as_json: JsonOption = False,
    against: Annotated[
        str, typer.Option(metavar="PYTHON", help="Another installation of Craniux, to take turns with this one.")
    ] = "",
) -> None:
    """Time this machine, or a session on it. With no argument it takes about three minutes."""
    from craniux.engine import registry
    from craniux.places import replacing

    from ..bench import report, suite

    if list_cases:
        show(
            {name: registry.load("bench", name).__doc__.partition("\n")[0] for name in registry.installed("bench")},
            as_json,
        )
        return
    for folder in (scratch, html and html.parent):
        if folder and not folder.is_dir():
            raise CraniuxError(f"There is no folder {folder}. Make it, or name another.")
    if scratch:
        try:
            with trial_file(scratch):
                pass
        except OSError as error:
            raise cannot_write(scratch, error) from error
    results, measurements = suite.run_cases(
        suite.choose(names or [], host, parse_changes(changes), seconds, against), full, scratch
    )
    if as_json:
        show(results, as_json)
    else:
        print(report.as_text(results))
    if html:
        with replacing(html) as partial:
            partial.write_text(report.as_page(results, measurements), encoding="utf-8")
