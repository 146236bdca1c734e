"""What the report's charts share."""

import base64
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from matplotlib.figure import Figure

from craniux.engine.block import Array
from craniux.recording.run import Run, Variable

# These can be told apart with any colour vision.
BLUE, RED, GREEN, ORANGE, GREY = "#0072b2", "#d55e00", "#009e73", "#e69f00", "#a0a0a0"
WIDTH_INCHES = 10
STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "lines.linewidth": 1.0,
    # A label with dollar signs is text, not a formula.
    "text.parse_math": False,
    "text.usetex": False,
}

T = TypeVar("T")


@dataclass
class Chart:
    title: str
    caption: str
    figure: Figure

    def data_url(self) -> str:
        image = io.BytesIO()
        self.figure.savefig(image, format="png", dpi=110, metadata={"Software": None})
        return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()


def new_figure(height: float, rows: int = 1, columns: int = 1, **options: Any) -> tuple[Figure, list[Any]]:
    figure = Figure((WIDTH_INCHES, height), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False, **options).flat)


def spread(items: Sequence[T], most: int) -> list[T]:
    """At most so many, evenly chosen."""
    return [items[round(each)] for each in np.linspace(0, len(items) - 1, min(len(items), most))]


def short(text: object, most: int = 24) -> str:
    line = re.sub(r"[^\S\xa0]+", " ", str(text)).strip()
    return line if len(line) <= most else line[: most - 1] + "…"


def numeric(run: Run, key: str) -> Variable | None:
    variable = run.sampled.get(key)
    return variable if variable is not None and len(variable) and variable.layout == "numbers" else None


def between(variable: Variable, times: Array, start: float, stop: float) -> tuple[Array, Any]:
    """The times and values of the rows after `start`, up to `stop`."""
    first, last = np.searchsorted(times, [start + 1e-9, stop + 1e-9])
    return times[first:last], variable[first:last]


def trial_styles(trials: dict[str, Any]) -> list[tuple[str, str]]:
    """The colour and the word for each trial's outcome."""
    count = len(trials["stop_time"])
    outcomes = trials.get("hit", trials.get("success", [None] * count))
    styles = {True: (BLUE, "success"), False: (RED, "failure")}
    return [
        (GREY, "assisted") if assisted == 1 else styles.get(outcome, (GREY if "success" in trials else BLUE, "trial"))
        for outcome, assisted in zip(outcomes, trials.get("assisted", [False] * count), strict=True)
    ]


def legend(axes: Any, **options: Any) -> None:
    """With each label once."""
    handles, labels = axes.get_legend_handles_labels()
    if distinct := dict(zip(labels, handles, strict=True)):
        axes.legend(distinct.values(), distinct.keys(), **options)
