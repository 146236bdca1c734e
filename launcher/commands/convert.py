"""`craniux convert` and `craniux report`."""

import signal
import sys
from typing import Annotated

import typer

from ..completion import format_names
from ..terminal import JsonOption, printable, show, show_log

Runs = Annotated[list[str], typer.Argument(metavar="RUN.h5...", help="Runs, or folders to search for them.")]
OutputOption = Annotated[
    str, typer.Option("--output", "-o", metavar="PATH", help="A file for one run, or a folder; by default the run's.")
]
OverwriteOption = Annotated[bool, typer.Option("--overwrite", help="Replace an earlier export.")]
AnonymousOption = Annotated[
    bool, typer.Option("--anonymous", help="Leave out the subject, investigators, date, hosts and paths.")
]


def convert(
    runs: Runs,
    to: Annotated[
        str, typer.Option(metavar="FORMAT", help="mat, mat73, nwb, edf, fif or csv.", autocompletion=format_names)
    ] = "mat",
    output: OutputOption = "",
    overwrite: OverwriteOption = False,
    anonymous: AnonymousOption = False,
    as_json: JsonOption = False,
) -> None:
    """Export runs for MATLAB, NWB, MNE or a spreadsheet."""
    from ..exporting import Batch

    show_log()
    batch = Batch(to, output, overwrite, anonymous)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, batch.interrupt)
    interrupted = False
    try:
        batch.run(runs)
    except KeyboardInterrupt:
        interrupted = True
        print(f"craniux: Interrupted after {len(batch.written)} whole exports. No half file is left.", file=sys.stderr)
    if as_json:
        show({"written": list(batch.written.values()), "failed": batch.failed}, as_json)
    else:
        for path in batch.written.values():
            print(printable(path))
    if interrupted or batch.failed:
        raise typer.Exit(130 if interrupted else 2)


def report(
    runs: Runs,
    output: OutputOption = "",
    overwrite: OverwriteOption = False,
    anonymous: AnonymousOption = False,
    as_json: JsonOption = False,
) -> None:
    """Write one self-contained HTML page about each run."""
    convert(runs, "html", output, overwrite, anonymous, as_json)
