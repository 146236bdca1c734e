"""A study's tidy table and its page, from what `craniux study --json` prints."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from craniux.errors import listing
from craniux.places import replacing
from craniux.study.findings import numeric_metrics
from craniux.study.settings import label_of as setting_label
from craniux.study.statistics import measure

from ..tables import write_table
from .drawing import BLUE, GREY, ORANGE, RED, Chart, legend, new_figure, short
from .labels import label_of
from .markup import drawn, escaped, folded, table_of, write_page

Table = dict[str, Any]
_MOST_DRAWN = 24
# A longer list, such as a value for each round, is one cell.
_MOST_PLACES = 3
_OWN_COLUMNS = ("score", "chance", "p", "split", "error")


def write_study(found: Table, folder: Path) -> dict[str, str]:
    """It returns the paths of the `table` and the `page`."""
    table, page = folder / "results.csv", folder / "study.html"
    rows = [{**row["settings"], **_flat(row["metrics"])} for row in found["rows"]]
    names = list(dict.fromkeys(name for row in rows for name in row))
    header = [f"metric_{name}" if name in ("subject", *_OWN_COLUMNS) else name for name in names]
    with replacing(table) as partial:
        cells = (
            [row["subject"], *map(flat.get, names), *map(row.get, _OWN_COLUMNS)]
            for row, flat in zip(found["rows"], rows, strict=True)
        )
        write_table(partial, ["subject", *header, *_OWN_COLUMNS], cells)
    body = [*_opening(found), *_means(found), *drawn("the subjects", lambda: [_chart(found)]), *_subjects(found)]
    with replacing(page) as partial:
        write_page(partial, f"Study of {found['session']}", [*body, *_comparisons(found), *_rest(found)])
    return {"table": str(table), "page": str(page)}


def _flat(metrics: Table) -> Table:
    flat: Table = {}
    for name, value in metrics.items():
        if isinstance(value, dict):
            flat |= {f"{name}.{key}": item for key, item in value.items()}
        elif isinstance(value, list) and 1 < len(value) <= _MOST_PLACES:
            flat |= {f"{name}.{place}": item for place, item in enumerate(value, 1)}
        else:
            flat[name] = value[0] if isinstance(value, list) and len(value) == 1 else value
    return flat


def _columns(found: Table) -> list[tuple[Table, list[Table]]]:
    """Each setting's summary with its rows, and last those of the choice."""
    count = len(found["summary"])
    columns = [(summary, found["rows"][place::count]) for place, summary in enumerate(found["summary"])]
    return columns + [(found["unbiased"], found["chosen"])] * bool(found["chosen"])


def _figure(value: float | None) -> str:
    return "" if value is None or value != value else f"{value:.4g}" if abs(value) >= 100 else f"{value:.3f}"


def _span(interval: list[float] | None) -> str:
    return " to ".join(map(_figure, interval or ()))


def _p(value: float | None) -> str:
    return "" if value is None else "under 0.001" if value < 0.001 else f"{value:.2g}"


def _opening(found: Table) -> Iterator[str]:
    subjects = found["rows"][:: len(found["summary"])]
    splits = Counter(row["split"] for row in subjects if row["split"])
    facts = [f"Subjects: {len(subjects)}", f"settings: {len(found['summary'])}"]
    facts += [f"split: {split}" + f" ({count})" * (len(splits) > 1) for split, count in splits.items()]
    yield f'<p class="quiet">{escaped(" · ".join(facts))}</p>'
    if found["shuffle_labels"] is not None:
        yield '<p class="alarm">This is a control: the training labels were spoilt.</p>'
    if failed := sum("error" in row for row in found["rows"]):
        yield f'<p class="alarm">{failed} of {len(found["rows"])} rows failed, and are in no mean. See below.</p>'
    for text in found["doubts"]:
        yield f'<p class="alarm">{escaped(text)}</p>'
    if any("parts" in split for split in splits):
        yield "<p>Where a subject has one run, parts of it train and test. Expect less on another run or day.</p>"


def _means(found: Table) -> Iterator[str]:
    better = "lower" if found["lower_is_better"] else "higher"
    yield f"<h2>Mean {escaped(label_of(found['metric']))}</h2><p>{escaped(found['verdict'])}</p>"
    rows = (
        [
            *(each["label"], each["subjects"], _figure(each["mean"]), _span(each["interval"])),
            *(_figure(each["chance"]), _figure(each["chance_limit"]), _p(each["p"])),
        ]
        for each, _ in _columns(found)
    )
    yield table_of(["setting", "subjects", "mean", "95% interval", "chance", "chance reaches (95%)", "p"], rows)
    method = f"Here {better} is better. The interval is Student's, over subjects."
    if count := found["permutations"]:
        method += f" Chance is the same outputs scored against {count} permutations of the test's labels, so p is at "
        method += f"least {1 / (count + 1):.2g}. It tells whether these subjects beat chance, not whether others would."
    yield f'<p class="quiet">{escaped(method)}</p>'


def _chart(found: Table) -> Chart | None:
    every = _columns(found)
    columns = every if len(every) <= _MOST_DRAWN else [*every[: _MOST_DRAWN - 1], every[-1]]
    scores = np.array([[row["score"] for row in rows] for _, rows in columns], float)
    if not np.isfinite(scores).any():
        return None
    figure, (axes,) = new_figure(1.3 + 0.45 * len(columns))
    places = np.arange(len(columns))
    for own, offset in zip(scores.T, np.linspace(0.12, 0.3, scores.shape[1]), strict=True):
        axes.plot(own, places + offset, ".-", color=GREY, linewidth=0.3, label="subject")
    for place, (summary, rows) in enumerate(columns):
        colour = RED if rows is found["chosen"] else BLUE
        axes.plot(summary["interval"] or [], [place] * len(summary["interval"] or []), color=colour, linewidth=2)
        axes.plot(np.array(summary["mean"], float), place, "o", color=colour, label="mean" if colour == BLUE else "")
        if summary["chance"] is not None:
            span = [summary["chance"], summary["chance_limit"]]
            axes.plot(span, [place - 0.15] * 2, "|-", color=ORANGE, linewidth=3, label="chance, to its 95%")
    axes.set_yticks(places, [short(summary["label"], 44) for summary, _ in columns])
    axes.set(xlabel=label_of(found["metric"]), ylim=(len(columns) - 0.4, -0.5))
    legend(axes, loc="upper left", bbox_to_anchor=(1, 1))
    caption = "The mean has its 95% interval, and a grey line follows one subject."
    caption += f" It leaves out {len(every) - len(columns)} settings, which the tables have." * (columns is not every)
    return Chart("Each subject", caption, figure)


def _subjects(found: Table) -> Iterator[str]:
    def cell(row: Table) -> str:
        return "failed" if "error" in row else _figure(row["score"]) + f" (p {_p(row['p'])})" * (row["p"] is not None)

    columns = _columns(found)
    header = ["subject", *(summary["label"] for summary, _ in columns), *["the setting chosen"] * bool(found["chosen"])]
    rows = []
    for own in zip(*(rows for _, rows in columns), strict=True):
        times = Counter(map(setting_label, own[-1]["settings"])) if found["chosen"] else Counter()
        chosen = "; ".join(f"{label} ({count} folds)" if count > 1 else label for label, count in times.items())
        rows.append([own[0]["subject"], *map(cell, own), *[chosen] * bool(found["chosen"])])
    yield table_of(header, rows)


def _comparisons(found: Table) -> Iterator[str]:
    if not found["comparisons"]:
        return
    header = [
        "setting",
        "minus",
        "subjects",
        "difference",
        "95% interval",
        "higher in",
        "lower in",
        "p",
        "p, corrected",
    ]
    rows = (
        [
            *(setting_label(each["first"]), setting_label(each["second"]), each["subjects"]),
            *(_figure(each["difference"]), _span(each["interval"]), each["higher"], each["lower"]),
            *(_p(each["p"]), _p(each["p_corrected"])),
        ]
        for each in found["comparisons"]
    )
    yield "<h2>Settings compared</h2>"
    yield table_of(header, rows)
    yield (
        '<p class="quiet">A paired, two-sided t test over the subjects who have both. Holm\'s method corrects p for '
        "the number of comparisons; the intervals are not corrected.</p>"
    )


def _rest(found: Table) -> Iterator[str]:
    summaries = [summary for summary, _ in _columns(found)]
    names = dict.fromkeys(name for each in summaries for name in numeric_metrics(each["metrics"]))
    means = ([label_of(name), *(_figure(measure(each["metrics"], name)) for each in summaries)] for name in names)
    yield "<h2>The mean of every metric</h2>"
    yield table_of(["metric", *(each["label"] for each in summaries)], means, "There is none.")
    labelled = [(summary["label"], row) for summary, rows in _columns(found) for row in rows]
    failures = [[row["subject"], label, row["error"]] for label, row in labelled if "error" in row]
    yield "<h2>Failures and warnings</h2>"
    failures += [[path, "left out", cause] for path, cause in found["left_out"].items()]
    yield table_of(["subject or file", "setting", "cause"], failures, "No row failed, and no file was left out.")
    warned: dict[str, dict[str, None]] = {}
    for row in found["rows"]:
        for text in row["warnings"]:
            warned.setdefault(text, {})[row["subject"]] = None
    if warned:
        rows = ([listing(subjects), text] for text, subjects in warned.items())
        yield folded(f"Warnings: {len(warned)}", table_of(["subjects", "warning"], rows))
