"""What subcommands share: their common options, and how they print."""

import json
import logging
import math
import sys
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any

import typer

from craniux.errors import CraniuxError

from .completion import session_keys, session_names

if TYPE_CHECKING:
    from rich.progress import Progress

SessionArgument = Annotated[
    str,
    typer.Argument(help="A TOML session file, or a preset's name.", show_default=False, autocompletion=session_names),
]
SetOption = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Change role.parameter, role.stage.parameter or role.engine. Repeats.",
        autocompletion=session_keys,
    ),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print the result as one JSON object.")]


def parse_changes(assignments: Iterable[str] | None) -> dict[str, str]:
    """Values stay text. Each parameter reads its own, by its declared type."""
    changes = {}
    for assignment in assignments or ():
        key, equals, value = assignment.partition("=")
        if not equals or not key.strip():
            raise CraniuxError(
                f"'{assignment:.80}' is not KEY=VALUE. Write it as in processing.gain=2, with no spaces."
            )
        changes[key.strip()] = value
    return changes


def plain(value: Any) -> Any:
    """As JSON can hold it: arrays become lists, and what is not finite becomes null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)


def printable(text: str) -> str:
    """Users' text must not steer the terminal."""
    return "".join(each if each.isprintable() or each in "\n\t" else repr(each)[1:-1] for each in text)


def brief(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.4g}"
    if isinstance(value, list):
        return ", ".join(f"[{brief(item)}]" if isinstance(item, list | dict) else brief(item) for item in value)
    if isinstance(value, dict):
        return ", ".join(f"{key}: {brief(item)}" for key, item in value.items())
    return "none" if value is None else str(value).lower() if isinstance(value, bool) else printable(str(value))


def show(result: Mapping[str, object], as_json: bool) -> None:
    """Print a result to standard output."""
    if as_json:
        print(json.dumps(plain(result)))
    else:
        print("\n".join(_lines(plain(result), "")))


def _lines(table: dict[str, Any], indent: str) -> list[str]:
    width = max(map(len, table), default=0)
    lines = []
    for key, value in table.items():
        if isinstance(value, dict) and value:
            lines += [f"{indent}{printable(key)}", *_lines(value, indent + "  ")]
        elif value not in ("", [], {}):
            lines.append(f"{indent}{printable(key):<{width}}  {brief(value)}")
    return lines


def aligned(rows: Sequence[Sequence[str]], to_the_left: Collection[int] = (0,)) -> list[str]:
    """A table's lines. Most columns are set to the right, as figures are."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    fills = [str.ljust if place in to_the_left else str.rjust for place in range(len(widths))]
    return [
        "  ".join(fill(cell, width) for fill, cell, width in zip(fills, row, widths, strict=True)).rstrip()
        for row in cells
    ]


def progress_bar() -> "Progress":
    """On standard error, and only if that is a terminal."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

    console = Console(stderr=True)
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeRemainingColumn())
    return Progress(*columns, console=console, transient=True, disable=not console.is_terminal)


class _StandardError(logging.Handler):
    """It looks `sys.stderr` up each time, since a live view replaces it."""

    def emit(self, record: logging.LogRecord) -> None:
        source = f"{record.source}: " if hasattr(record, "source") else ""
        level = "warning: " if record.levelno == logging.WARNING else ""
        print(f"{level}{source}{printable(record.getMessage())}", file=sys.stderr, flush=True)


def show_log() -> None:
    """Send Craniux's log to standard error."""
    logger = logging.getLogger("craniux")
    logger.setLevel(logging.INFO)
    logger.addHandler(_StandardError())
