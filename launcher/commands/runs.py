"""`craniux info`, `craniux mark` and `craniux recover`."""

import re
import sys
from collections import Counter
from itertools import takewhile
from pathlib import Path, PureWindowsPath
from typing import TYPE_CHECKING, Annotated, Any

import typer

from craniux.errors import CraniuxError
from craniux.system import system

from ..terminal import JsonOption, aligned, brief, printable, show

if TYPE_CHECKING:
    from craniux import Run

_MOST_RESULTS = 3


def info(
    run: Annotated[Path, typer.Argument(metavar="RUN.h5|FOLDER")],
    sources: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Write the engine files there, as the run used them.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Show what a run holds, or for a folder each subject's course over days."""
    from craniux.recording.opening import damaged
    from craniux.recording.run import open_run

    if run.is_dir() and not sources:
        _show_courses(run, as_json)
        return
    with open_run(run) as opened:
        try:
            found = {"written": _write_sources(opened, sources)} if sources else _summary(opened)
        except (OSError, KeyError, ValueError, RuntimeError) as error:
            raise damaged(run, error) from error
    show(found, as_json)


def _show_courses(folder: Path, as_json: bool) -> None:
    from craniux.recording.course import courses, main_results

    from ..exporting import find_runs

    by_subject, failed = courses(path for path, _ in find_runs([str(folder)]))
    if as_json:
        runs = {
            subject: [vars(each) | {"start_time": each.start_time.isoformat()} for each in own]
            for subject, own in by_subject.items()
        }
        show({"subjects": runs, "failed": failed}, as_json)
    for subject, own in {} if as_json else by_subject.items():
        names = main_results(own)[:_MOST_RESULTS]
        rows = [[subject, "day", "task", "session", "run", "seconds", "trials", *names, ""]]
        for each in own:
            facts = (each.day, each.task, each.session, each.run, round(each.seconds), each.trials)
            results = ["" if each.results.get(name) is None else brief(each.results[name]) for name in names]
            rows.append([f"{each.start_time:%Y-%m-%d %H:%M}", *map(str, facts), *results, each.remarks])
        print("\n".join([*aligned(rows, (0, 2, len(rows[0]) - 1)), ""]))
    for cause in failed.values():
        print(f"craniux: {printable(cause)}", file=sys.stderr)
    if failed:
        raise typer.Exit(2)


def _write_sources(opened: "Run", folder: Path) -> list[Path]:
    from craniux.places import replacing

    paths = {PureWindowsPath(path).parts: text for path, text in opened.sources.items()}
    if not paths:
        raise CraniuxError(f"{opened.path} used only installed engines, or is older than the keeping of sources.")
    shared = len([*takewhile(lambda names: len(set(names)) == 1, zip(*(parts[:-1] for parts in paths), strict=False))])
    # A run from elsewhere could name any place.
    names = {
        tuple(re.sub(r"^\.+$|[:\\/]", "_", each) for each in parts[shared:]): text for parts, text in paths.items()
    }
    files = {folder.joinpath(*parts): text for parts, text in names.items()}
    if there := [path for path in files if path.exists()]:
        raise CraniuxError(f"{there[0]} exists, and is left as it is. Give an empty folder.")
    for path, text in files.items():
        with replacing(path) as partial:
            partial.write_bytes(text.encode())
    return [*files]


def _summary(opened: "Run") -> dict[str, Any]:
    import numpy as np

    attributes, timing = opened.attributes, opened.timing
    loop_ms = (timing["done_ns"] - timing["arrived_ns"])[timing["done_ns"] >= 0] / 1e6
    configuration = attributes["configuration"]
    return {
        **{name: attributes.get(name) for name in ("subject", "investigators", "session", "run", "start_time", "seed")},
        **{name: attributes[name] for name in ("age", "sex", "species") if name in attributes},
        "format_version": attributes["format_version"],
        "complete": bool(attributes["complete"]),
        **({"incomplete": " ".join(event.text for event in flaws)} if (flaws := opened.events("incomplete")) else {}),
        **({"bad": attributes["bad"]} if "bad" in attributes else {}),
        "recovered": bool(attributes["recovered"]),
        "seconds": len(opened.raw) / opened.rate,
        "blocks": len(opened.blocks),
        "lost_samples": attributes["lost_samples"],
        "raw": {
            "samples": len(opened.raw),
            "channels": len(opened.channels),
            "rate": opened.rate,
            "unit": opened.unit,
        },
        "engines": {
            role: [part["reference"] for part in configuration[role]] for role in opened.file if role in configuration
        },
        "loop_ms": {"median": np.median(loop_ms), "maximum": loop_ms.max()} if len(loop_ms) else {},
        "events": dict(Counter(event.kind for event in opened.events())),
        "sampled": {key: f"{len(each)} rows {each.unit}".strip() for key, each in opened.sampled.items()},
        "changed_controls": {key: f"{len(each)} values" for key, each in opened.controls.items() if len(each) > 1},
        "results": opened.results,
    }


def mark(
    run: Annotated[Path, typer.Argument(metavar="RUN.h5")],
    bad: Annotated[str, typer.Option(metavar="REASON", help="Mark it as bad, for this reason.")] = "",
    good: Annotated[bool, typer.Option("--good", help="Take that mark back.")] = False,
) -> None:
    """Mark a closed run as bad, or take the mark back. Export it again afterwards."""
    from craniux.recording.remarks import add_remark

    if bool(bad.strip()) == good:
        raise CraniuxError("Give either --bad with a reason, or --good.")
    add_remark(run, "bad", bad)


def recover(folder: Annotated[Path, typer.Argument(metavar="DIR")], as_json: JsonOption = False) -> None:
    """Make run files of the journals that a crash left."""
    from craniux.places import second_places
    from craniux.recording import recovery

    runs: dict[str, dict[str, Any]] = {}
    failed, journals = False, recovery.find_journals(folder)
    # One may have been taken into another's run by now.
    for journal in filter(Path.exists, journals):
        try:
            recovered = recovery.recover(journal)
            runs[str(recovered.path)] = {"blocks": recovered.blocks, "damaged_bytes": recovered.damaged_bytes}
        except CraniuxError as error:
            failed = True
            print(f"craniux: {error}", file=sys.stderr)
    if not journals:
        print(f"{folder} holds no journal, so there is nothing to recover.", file=sys.stderr)
    summaries = {str(path): recovery.summarise(path) for path in sorted(folder.glob("[!.]*.h5"))}
    incomplete = {path: " ".join(found.flaws) for path, found in summaries.items() if found and found.flaws}
    for path, flaws in incomplete.items():
        print(printable(f"{path} is not complete. {flaws}"), file=sys.stderr)
    for other in sorted({path.parent for place in second_places() for path in place.rglob("*.journal")}):
        if not other.samefile(folder):
            print(
                f"There are also journals in a second place. For those, run: craniux recover {system.quoted(other)}",
                file=sys.stderr,
            )
    if runs or as_json:
        show({"runs": list(runs), "recovered": runs, "incomplete": incomplete} if as_json else runs, as_json)
    if failed:
        raise typer.Exit(2)
