"""`craniux study`."""

import json
import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from typing import TYPE_CHECKING, Annotated, Any

import typer

from craniux.errors import CraniuxError

from ..completion import session_keys, session_names
from ..terminal import JsonOption, SetOption, aligned, parse_changes, plain, printable, progress_bar, show, show_log

if TYPE_CHECKING:
    from craniux.study.worker import Result

_LINE_SECONDS = 5.0
_MOST_COLUMNS = 6


def study(
    session: Annotated[
        str, typer.Argument(help="A session file or preset, or several with commas.", autocompletion=session_names)
    ],
    table: Annotated[
        str, typer.Argument(help="A CSV of subject, file and perhaps use; a folder of runs; or a BIDS data set.")
    ],
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=A,B", help="Try each of these values. Repeats.", autocompletion=session_keys),
    ] = None,
    changes: SetOption = None,
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="FOLDER", help="For the results; by default TABLE-study.")
    ] = "",
    task: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Of a folder, only the recordings of this task. Repeats.")
    ] = None,
    metric: Annotated[
        str, typer.Option(metavar="NAME", help="What to choose and compare by; by default the scorer's main one.")
    ] = "",
    lower_is_better: Annotated[bool, typer.Option("--lower-is-better", help="For a metric of your own.")] = False,
    no_choice: Annotated[
        bool, typer.Option("--no-choice", help="Choose no setting, which saves most of the time.")
    ] = False,
    permutations: Annotated[int, typer.Option(min=0, max=10_000, help="How many give the chance level.")] = 99,
    shuffle_labels: Annotated[
        int | None, typer.Option(metavar="SEED", min=0, max=2**32, help="The control: spoil the training labels.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, max=2**32, help="Seed of the engines' random numbers.")] = 0,
    jobs: Annotated[
        int | None, typer.Option(metavar="N", min=1, max=1024, help="Evaluations at once; by default one a core.")
    ] = None,
    scheduler: Annotated[str, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")] = "",
    as_json: JsonOption = False,
) -> None:
    """Evaluate many subjects and settings, and give a table and a page. Run it again to resume."""
    from craniux.engine import registry
    from craniux.numerics.cores import usable_cores
    from craniux.places import replacing
    from craniux.study import pools
    from craniux.study.findings import Findings
    from craniux.study.running import Study
    from craniux.study.settings import grid
    from craniux.study.subjects import find_subjects
    from craniux.text import resolve_path

    show_log()
    if jobs and scheduler:
        raise CraniuxError("--jobs is for this computer. On a cluster, start as many workers as you want.")
    subjects, left_out = find_subjects(given := resolve_path(table), task or [])
    for path, cause in left_out.items():
        print(printable(f"{path} is left out. {cause}"), file=sys.stderr)
    with redirect_stdout(sys.stderr):
        settings = grid(session, vary or [], parse_changes(changes))
    name = given.name if given.is_dir() else given.stem
    folder = resolve_path(output or f"{name}-{'study' if shuffle_labels is None else 'control'}")
    planned = Study(subjects, settings, folder, seed, shuffle_labels, permutations, len(settings) > 1 and not no_choice)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with _progress(metric) as tell:
            planned.run(pools.cluster(scheduler) if scheduler else pools.own_cores(jobs or usable_cores()), tell)
    except KeyboardInterrupt:
        print("craniux: Interrupted. What is finished is kept, and the same command resumes.", file=sys.stderr)
        raise typer.Exit(130) from None
    found = Findings(planned, metric, lower_is_better).as_table()
    found = plain({"session": session, **found, "left_out": left_out})
    found |= registry.load("page", "study")(found, folder)
    with replacing(folder / "results.json") as partial:
        partial.write_text(json.dumps(found), encoding="utf-8")
    if as_json:
        show(found, as_json)
    else:
        print("\n".join(_lines(found)))
    for text in found["doubts"]:
        print(printable(f"warning: {text}"), file=sys.stderr)
    failures = _failures(found)
    for error, names in failures.items():
        print(printable(f"craniux: {', '.join(names)}: {error}"), file=sys.stderr)
    if permutations and any(row["score"] is not None and row["p"] is None for row in found["rows"]):
        print(
            "warning: The scorer failed under permuted labels, so some rows lack chance. The page says why.",
            file=sys.stderr,
        )
    if failures:
        raise typer.Exit(2)


@contextmanager
def _progress(metric: str) -> Iterator[Callable[[int, int, "Result | None"], None]]:
    """A bar in a terminal, and elsewhere a line now and then. The first result also tells whether `metric` exists."""
    from craniux.study.findings import check_metric

    due, is_checked = 0.0, not metric
    with progress_bar() as bar:
        task = bar.add_task("evaluations", total=None)

        def tell(done: int, total: int, result: "Result | None") -> None:
            nonlocal due, is_checked
            if result and result.metrics and not is_checked:
                check_metric(metric, result.metrics)
                is_checked = True
            if not due and done:
                print(f"{done} of {total} evaluations were finished before, and are not repeated.", file=sys.stderr)
            elif bar.disable and (time.monotonic() >= due or done == total):
                print(f"{done} of {total} evaluations are done.", file=sys.stderr, flush=True)
            else:
                bar.update(task, completed=done, total=total, description=f"{done} of {total} evaluations")
                due = due or time.monotonic()
                return
            due = time.monotonic() + _LINE_SECONDS

        yield tell


def _failures(found: dict[str, Any]) -> dict[str, list[str]]:
    """Who had each error. A choice that failed is told only where the subject's rows did not."""
    failed = [row for row in found["rows"] if "error" in row]
    spoilt = {row["subject"] for row in failed}
    by_error: dict[str, dict[str, None]] = {}
    for row in (*failed, *(row for row in found["chosen"] if "error" in row and row["subject"] not in spoilt)):
        by_error.setdefault(row["error"], {})[row["subject"]] = None
    return {error: list(names) for error, names in by_error.items()}


def _lines(found: dict[str, Any]) -> list[str]:
    """Subjects by settings, if those fit side by side; and the mean of each setting."""

    def figure(value: float | None) -> str:
        return "" if value is None else f"{value:.3g}" if abs(value) >= 100 else f"{value:.3f}"

    means = [*found["summary"], *([found["unbiased"]] if found["chosen"] else [])]
    count, lines = len(found["summary"]), []
    if len(means) <= _MOST_COLUMNS:
        rows = [[found["metric"], *(each["label"] for each in means)]]
        for place in range(len(found["rows"]) // count):
            own = [*found["rows"][place * count : (place + 1) * count], *found["chosen"][place : place + 1]]
            rows.append([own[0]["subject"], *("failed" if "error" in row else figure(row["score"]) for row in own)])
        lines += [*aligned(rows), ""]
    rows = [[found["metric"], "subjects", "mean", "95% interval", "chance", "p"]]
    for each in means:
        span = " to ".join(map(figure, each["interval"] or ()))
        rows.append(
            [
                each["label"],
                str(each["subjects"]),
                figure(each["mean"]),
                span,
                *map(figure, (each["chance"], each["p"])),
            ]
        )
    splits = "; ".join(dict.fromkeys(row["split"] for row in found["rows"] if row["split"]))
    method = f"{'Lower' if found['lower_is_better'] else 'Higher'} is better. Training and test: {splits}."
    return [*lines, *aligned(rows), "", method, found["verdict"], printable(found["table"]), printable(found["page"])]
