"""What the pages share. A page holds no script and loads nothing."""

import html
import logging
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from importlib import resources
from itertools import islice
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np

from .drawing import STYLE, Chart, short

MOST_ROWS = 1000

log = logging.getLogger("craniux")


def write_page(path: Path, title: str, body: list[str]) -> None:
    path.write_text(
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta http-equiv="Content-Security-Policy" content="default-src \'none\'; img-src data:; '
        "style-src 'unsafe-inline'\">\n"
        f'<meta name="viewport" content="width=device-width, initial-scale=1"><title>{escaped(title)}</title>\n'
        f"<style>{resources.files(__package__).joinpath('page.css').read_text('utf-8')}</style></head>\n"
        "<body>\n" + "\n".join([f"<h1>{escaped(title)}</h1>", *body]) + "\n</body></html>\n",
        encoding="utf-8",
        errors="replace",
    )


def plain(value: Any) -> str:
    if isinstance(value, np.ndarray) and value.size > 12:
        return " x ".join(map(str, value.shape)) + " numbers"
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return ", ".join(f"{name}: {plain(item)}" for name, item in value.items())
    if isinstance(value, list):
        return ", ".join(f"[{plain(item)}]" if isinstance(item, list) else plain(item) for item in value)
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.0f}" if 1e4 <= abs(value) < 1e15 else f"{round(value, 12):.4g}"
    return "" if value is None else ("no", "yes")[value] if isinstance(value, bool) else str(value)


def escaped(value: Any) -> str:
    return html.escape(short(plain(value), 2000))


def table_of(header: Sequence[str], rows: Iterable[Iterable[Any]], if_empty: str = "") -> str:
    shown = list(islice(rows, MOST_ROWS + 1))
    if not shown:
        return f'<p class="quiet">{if_empty}</p>'
    lines = ["".join(f"<td>{escaped(cell)}</td>" for cell in row) for row in shown[:MOST_ROWS]]
    head = "".join(f"<th>{escaped(name)}</th>" for name in header)
    more = f'<p class="quiet">These are the first {MOST_ROWS}. All are in the CSV tables.</p>'
    table = "\n".join(f"<tr>{line}</tr>" for line in filter(None, [head, *lines]))
    return f'<div class="scrolls"><table>{table}</table></div>' + more * (len(shown) > MOST_ROWS)


def folded(summary: str, content: str) -> str:
    return f"<details><summary>{summary}</summary>{content}</details>"


def drawn(name: str, draw: Callable[[], Iterable[Chart | None]]) -> list[str]:
    """A lab's own engine may give a familiar name to something else. That costs one chart, not the page."""
    try:
        with matplotlib.rc_context(STYLE), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            return [
                f'<h2>{escaped(each.title)}</h2><figure><img alt="{escaped(each.title)}" src="{each.data_url()}">'
                f"<figcaption>{escaped(each.caption)}</figcaption></figure>"
                for each in filter(None, draw())
            ]
    except (ValueError, TypeError, KeyError, IndexError) as error:
        log.warning("The report lacks the chart of %s: %r", name, error)
        return [f'<p class="alarm">The chart of {name} could not be drawn: {escaped(repr(error))}</p>']
