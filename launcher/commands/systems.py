"""`craniux compare-systems`."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from craniux.errors import CraniuxError
from craniux.text import read_text

from ..terminal import JsonOption, show

_MAX_JSON_BYTES = 1_000_000
_LEVEL = 0.05
_HELP = "A run file, or what `run` or `evaluate` printed with --json."


def _results_in(path: Path) -> Any:
    from craniux import open_run

    if path.suffix.casefold() == ".h5":
        with open_run(path) as run:
            return run.results
    try:
        printed = json.loads(read_text(path, _MAX_JSON_BYTES))
        return printed.get("metrics") or printed.get("results")
    except (ValueError, AttributeError, RecursionError) as error:
        cause = f" ({error})" if isinstance(error, ValueError) else ""
        raise CraniuxError(f"{path} is not a JSON object{cause}. Give a run file, or the output of --json.") from None


def _correlations(path: Path) -> list[float]:
    results = _results_in(path)
    found = results.get("round_correlations") if isinstance(results, dict) else None
    values = found if isinstance(found, list) else []
    if not values or not all(type(value) in (int, float) and abs(value) <= 1 + 1e-9 for value in values):
        raise CraniuxError(
            f"{path} holds no `round_correlations` from -1 to 1. Give the results of scored move/idle cues."
        )
    return values


def compare_systems(
    first: Annotated[Path, typer.Argument(help=_HELP)],
    second: Annotated[Path, typer.Argument(help="The same for the other system.")],
    as_json: JsonOption = False,
) -> None:
    """Test whether the first move/idle system decodes worse than the second.

    This is a one-sided Mann-Whitney U test on the lag correlation of each round.
    """
    samples = {"first": _correlations(first), "second": _correlations(second)}

    import scipy.stats

    test = scipy.stats.mannwhitneyu(*samples.values(), alternative="less")
    described = {name: {"rounds": len(each), "mean": sum(each) / len(each)} for name, each in samples.items()}
    show({**described, "u": test.statistic, "p": test.pvalue, "first_is_worse": test.pvalue < _LEVEL}, as_json)
