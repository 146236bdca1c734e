"""The bench's results as text, and as one self-contained page with plots."""

import html
import io
from typing import Any

import numpy as np

from craniux.measuring import Measurement

from ..terminal import aligned, brief, printable

_COLUMNS = {
    "count": "n",
    "mean_ms": "mean",
    "sd_ms": "SD",
    "median_ms": "median",
    "p99_ms": "p99",
    "max_ms": "max",
    "missed": "missed",
}
_COLOURS = {"floor": "#8a8f98", "ezmsg": "#e69f00", "timeflux": "#cc79a7", "other version": "#009e73"}
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1f24; max-width: 60rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #ccd } table { border-collapse: collapse; margin: 1rem 0 }
td, th { padding: .15rem .7rem; text-align: right; font-variant-numeric: tabular-nums }
td:first-child, th:first-child { text-align: left; padding-left: 0 } th { border-bottom: 1px solid #ccd }
svg { max-width: 100%; height: auto }
"""

Rows = list[list[str]]


def _cell(value: Any) -> str:
    return "" if value is None else f"{value:.0f}" if isinstance(value, float) and abs(value) >= 1000 else brief(value)


def _tables(case: dict[str, Any]) -> list[Rows]:
    """Each with its heading row first."""
    times = [[printable(label), *(_cell(row[name]) for name in _COLUMNS)] for label, row in case["times"].items()]
    figures = [[printable(name), _cell(value)] for name, value in case["figures"].items()]
    targets = [
        [
            each["name"],
            _cell(each["measured"]),
            f"at {'least' if each['at_least'] else 'most'} {each['limit']:.4g}",
            "met" if each["met"] else "MISSED",
        ]
        for each in case["targets"]
    ]
    headings = (["time (ms)", *_COLUMNS.values()], ["figure", ""], ["target", "measured", "limit", ""])
    return [[heading, *rows] for heading, rows in zip(headings, (times, figures, targets), strict=True) if rows]


def as_text(report: dict[str, Any]) -> str:
    lines = [brief(report["hardware"])]
    for name, case in report["cases"].items():
        lines += ["", f"== {printable(name)}", *([f"Not run: {case['error']}"] if "error" in case else [])]
        for rows in [] if "error" in case else _tables(case):
            lines += [*aligned(rows), ""]
    return "\n".join(lines).rstrip()


def _plot(measurement: Measurement) -> str:
    """Each distribution on a log scale: its middle half, its median, whiskers to 1% and 99%, and every value beyond."""
    from matplotlib.figure import Figure

    times = {label: np.asarray(each)[np.asarray(each) > 0] for label, each in measurement.times.items() if np.any(each)}
    figure = Figure(figsize=(9, 0.9 + 0.28 * len(times)), layout="constrained")
    axes = figure.subplots()
    boxes = axes.boxplot(
        list(times.values()),
        orientation="horizontal",
        whis=(1, 99),
        widths=0.6,
        patch_artist=True,
        medianprops={"color": "black"},
        flierprops={"marker": ".", "markersize": 2, "rasterized": True},
    )
    for label, box in zip(times, boxes["boxes"], strict=True):
        box.set_facecolor(next((colour for name, colour in _COLOURS.items() if name in label), "#56b4e9"))
    axes.set_yticks(range(1, len(times) + 1), list(times), parse_math=False)
    if measurement.deadline_ms:
        axes.axvline(measurement.deadline_ms, color="#d55e00", linestyle="--")
    axes.set(
        xscale="log",
        xlabel="ms; whiskers at 1% and 99%" + "; the dashed line is the deadline" * bool(measurement.deadline_ms),
    )
    axes.xaxis.set_major_formatter("{x:g}")
    axes.invert_yaxis()
    axes.grid(axis="x", which="both", color="#e8e8ee")
    axes.set_axisbelow(True)
    figure.savefig(drawn := io.StringIO(), format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    return drawn.getvalue()[drawn.getvalue().index("<svg") :]


def _html_table(rows: Rows) -> str:
    lines = [
        "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
        for tag, row in zip(["th"] + ["td"] * len(rows), rows, strict=False)
    ]
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def as_page(report: dict[str, Any], measurements: dict[str, Measurement]) -> str:
    mode = "Full" if report["full"] else "Quick"
    parts = [f"<h1>Craniux timing</h1><p>{mode} run of {report['date']}. {html.escape(brief(report['hardware']))}</p>"]
    for name, case in report["cases"].items():
        parts.append(
            f"<h2>{html.escape(name)}</h2><p>{html.escape(case.get('method') or 'Not run: ' + case['error'])}</p>"
        )
        if name in measurements:
            parts += (
                [_plot(measurements[name])] if any(np.any(each) for each in measurements[name].times.values()) else []
            )
            parts += map(_html_table, _tables(case))
    head = f'<meta charset="utf-8"><title>Craniux timing</title><style>{_STYLE}</style>'
    return f'<!doctype html><html lang="en">{head}{"".join(parts)}</html>'
