"""`craniux convert` and `craniux report`."""

import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from craniux.errors import unknown

from ..completion import format_names
from ..terminal import JsonOption, printable, show, show_log

if TYPE_CHECKING:
    from ..exporting import Batch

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
        str,
        typer.Option(metavar="FORMAT", help="mat, mat73, nwb, bids, edf, fif or csv.", autocompletion=format_names),
    ] = "mat",
    output: OutputOption = "",
    overwrite: OverwriteOption = False,
    anonymous: AnonymousOption = False,
    as_json: JsonOption = False,
    age: Annotated[str, typer.Option(metavar="YEARS", help="The subject's, such as 34 or 30-39.")] = "",
    sex: Annotated[str, typer.Option(metavar="F|M|O|U", help="The subject's.")] = "",
    species: Annotated[str, typer.Option(metavar="NAME", help="`human`, or a Latin name.")] = "",
    subjects: Annotated[
        Path | None, typer.Option(metavar="TABLE", help="A CSV of subject, age, sex and species, for several.")
    ] = None,
    channel_type: Annotated[
        str, typer.Option(metavar="TYPE", help="For FIF and BIDS: eeg, ecog, seeg or dbs.", show_default=False)
    ] = "",
    all_events: Annotated[
        bool, typer.Option("--all-events", help="For FIF, EDF and BIDS: also commands, actions and warnings.")
    ] = False,
) -> None:
    """Export runs for MATLAB, NWB, BIDS, MNE or a spreadsheet."""
    from craniux.recording.channels import CHANNEL_TYPES

    from ..exporting import Batch
    from ..subjects import GivenDetails

    if (channel_type := channel_type.strip().casefold()) not in ("", *CHANNEL_TYPES):
        raise unknown("channel type", channel_type, CHANNEL_TYPES)
    options = {"channel_type": channel_type, "all_events": all_events}
    details = GivenDetails({"age": age, "sex": sex, "species": species}, subjects)
    _export(Batch(to, output, overwrite, anonymous, options, details), runs, as_json)


def report(
    runs: Runs,
    output: OutputOption = "",
    overwrite: OverwriteOption = False,
    anonymous: AnonymousOption = False,
    as_json: JsonOption = False,
) -> None:
    """Write one self-contained HTML page about each run, and for a folder one about each subject's course."""
    from ..exporting import Batch

    _export(Batch("html", output, overwrite, anonymous), runs, as_json, with_courses=not anonymous)


def _export(batch: "Batch", runs: list[str], as_json: bool, with_courses: bool = False) -> None:
    show_log()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, batch.interrupt)
    interrupted = False
    try:
        batch.run(runs)
        if with_courses:
            batch.write_courses(runs)
    except KeyboardInterrupt:
        interrupted = True
        print(f"craniux: Interrupted after {len(batch.written)} whole exports. No half file is left.", file=sys.stderr)
    if as_json:
        courses = {"courses": batch.courses} if batch.courses else {}
        show({"written": list(batch.written.values()), "failed": batch.failed, **courses}, as_json)
    else:
        for path in (*batch.written.values(), *batch.courses.values()):
            print(printable(path))
    if interrupted or batch.failed:
        raise typer.Exit(130 if interrupted else 2)
