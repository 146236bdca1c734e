"""A study's results as plain data: its rows, the settings that were chosen, the means and the comparisons."""

import itertools
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from craniux.engine.block import Array
from craniux.errors import listing, unknown
from craniux.readers.recording import MARKED_BAD
from craniux.study.running import Study
from craniux.study.settings import Setting, label_of
from craniux.study.statistics import against_chance, averaged, holm, interval, mean, measure, paired
from craniux.study.subjects import Fold, Subject

CHOSEN = "chosen in training"
_USUAL_METRICS = ("balanced_accuracy", "auc", "accuracy", "correlation")
_OF_FAILURE = re.compile(
    "false_.*|(.*_)?error|time_on_at_rest|rests_closed|invalid_share|lag_seconds|undecided|rejected"
)
# With more settings, each is compared with the first alone.
_MOST_IN_PAIRS = 12


@dataclass
class _Row:
    shown: dict[str, Any]
    by_chance: Array
    is_given: bool
    doubts: list[str]


def numeric_metrics(metrics: Mapping[str, Any]) -> list[str]:
    """Also those that are None here, and may be numbers elsewhere."""
    tables = {name: each for name, each in metrics.items() if isinstance(each, dict)}
    plain = [name for name, each in metrics.items() if not isinstance(each, str | dict)]
    return [*plain, *(f"{name}.{key}" for name, table in tables.items() for key in table)]


def check_metric(name: str, metrics: Mapping[str, Any]) -> None:
    if name not in numeric_metrics(metrics):
        raise unknown("metric", name, numeric_metrics(metrics))


class Findings:
    """`metric` is what settings are chosen and compared by; if empty, the scorer's main one."""

    def __init__(self, study: Study, metric: str, lower_is_better: bool) -> None:
        self._study = study
        self._metric = metric or self._main_metric()
        self._sign = -1 if lower_is_better or _OF_FAILURE.fullmatch(self._metric) else 1

    def _main_metric(self) -> str:
        study = self._study
        names: dict[str, None] = {}
        for subject, setting in itertools.product(study.subjects, study.settings):
            for metrics in (study.result(setting, fold).metrics for fold in subject.folds()):
                names |= {name: None for name in numeric_metrics(metrics) if math.isfinite(measure(metrics, name))}
        return next((name for name in (*_USUAL_METRICS, *names) if name in names), "")

    def _row(self, subject: Subject, settings: list[Setting]) -> _Row:
        """With a setting for each fold. A fold that failed spoils the row, since a mean of the rest could mislead."""
        folds = subject.folds()
        results = [self._study.result(setting, fold) for setting, fold in zip(settings, folds, strict=True)]
        error = subject.error or next((each.error for each in results if each.error), "")
        metrics = {} if error else averaged([each.metrics for each in results])
        scores = [measure(each.metrics, self._metric) for each in results if not error]
        permuted = [
            [measure(other, self._metric) for other in each.by_chance]
            for each, score in zip(results, scores, strict=False)
            if math.isfinite(score)
        ]
        is_whole = permuted and all(len(each) == self._study.permutations for each in permuted)
        by_chance = np.mean(permuted, axis=0) if is_whole else np.full(self._study.permutations, np.nan)
        shown: dict[str, Any] = {
            "metrics": metrics,
            "score": mean(scores),
            **against_chance(mean(scores), by_chance, self._sign),
            "split": subject.split if subject.files else "",
            "folds": [
                {"train": [*map(str, fold.train)], "test": [*map(str, fold.test)], "metrics": each.metrics}
                for fold, each in zip(folds, results, strict=True)
            ],
            "warnings": list(dict.fromkeys(text for each in results for text in each.warnings)),
        }
        doubts = [text for text in shown["warnings"] if MARKED_BAD in text]
        if unscored := sum(not math.isfinite(each) for each in scores):
            count = f"{unscored} of {len(scores)}"
            doubts.append(f"Folds that give no {self._metric} are in no mean: {count}. Their tests may lack a class.")
        is_given = any(each.is_given for each in results)
        return _Row(shown | ({"error": error} if error else {}), by_chance, is_given, doubts)

    def _choice(self, fold: Fold) -> Setting | None:
        """The best within the training data, and of equals the first. One that failed there is no candidate."""
        scores = []
        for setting in self._study.settings:
            results = [self._study.result(setting, each, is_inner=True) for each in fold.inner()]
            score = mean([measure(each.metrics, self._metric) for each in results])
            is_usable = math.isfinite(score) and not any(each.error for each in results)
            scores.append(round(self._sign * score, 12) if is_usable else -math.inf)
        return self._study.settings[scores.index(max(scores))] if max(scores) > -math.inf else None

    def _chosen_row(self, subject: Subject) -> _Row:
        folds, first = subject.folds(), self._study.settings[0]
        chosen = [*filter(None, map(self._choice, folds))]
        if len(chosen) < len(folds):
            errors = (self._study.result(first, each, True).error for fold in folds for each in fold.inner())
            cause = next(filter(None, errors), f"There is no training data with a {self._metric}.")
            subject, chosen = (
                Subject(subject.name, error=f"No setting could be chosen (--no-choice tries none). {cause}"),
                [],
            )
        row = self._row(subject, chosen)
        row.shown = {"subject": subject.name, "settings": [each.values for each in chosen], **row.shown}
        return row

    def _summary(self, rows: list[_Row]) -> dict[str, Any]:
        scored = [each for each in rows if math.isfinite(each.shown["score"])]
        scores = [each.shown["score"] for each in scored]
        by_chance = np.mean([each.by_chance for each in scored], axis=0) if scored else np.empty(0)
        return {
            "subjects": len(scores),
            "mean": mean(scores),
            "interval": interval(scores),
            **against_chance(mean(scores), by_chance, self._sign),
            "metrics": averaged([each.shown["metrics"] for each in scored]) or {},
        }

    def _comparisons(self, columns: list[list[_Row]]) -> list[dict[str, Any]]:
        scores = [
            {str(place): row.shown["score"] for place, row in enumerate(rows) if math.isfinite(row.shown["score"])}
            for rows in columns
        ]
        settings, places = self._study.settings, range(len(columns))
        pairs = (
            itertools.combinations(places, 2) if len(places) <= _MOST_IN_PAIRS else ((0, each) for each in places[1:])
        )
        found = [
            {
                "first": settings[later].values,
                "second": settings[earlier].values,
                **paired(scores[later], scores[earlier]),
            }
            for earlier, later in pairs
        ]
        return [each | {"p_corrected": p} for each, p in zip(found, holm([each["p"] for each in found]), strict=True)]

    def _doubts(self, rows: list[_Row]) -> list[str]:
        """What is to be read before the figures are believed."""
        found = dict.fromkeys(f"{row.shown['subject']}: {text}" for row in rows for text in row.doubts)
        tested: dict[str, dict[str, None]] = {}
        for subject in self._study.subjects:
            for test in (test for fold in subject.folds() for test in fold.test):
                tested.setdefault(test.path, {})[subject.name] = None
        shared = {listing(names): path for path, names in tested.items() if len(names) > 1}
        twice = (f"{names}: Each is tested on {path}, yet counts as another person." for names, path in shared.items())
        return [*found, *twice]

    def as_table(self) -> dict[str, Any]:
        study, columns = self._study, []
        for setting in study.settings:
            columns.append([self._row(subject, [setting] * len(subject.folds())) for subject in study.subjects])
            for subject, row in zip(study.subjects, columns[-1], strict=True):
                row.shown = {"subject": subject.name, "settings": setting.values, **row.shown}
        summary = [
            {"label": label_of(setting.values), "settings": setting.values, **self._summary(rows)}
            for setting, rows in zip(study.settings, columns, strict=True)
        ]
        chosen = [self._chosen_row(subject) for subject in study.subjects if study.chooses]
        unbiased = {"label": CHOSEN, **self._summary(chosen)} if chosen else summary[0] if len(summary) == 1 else None
        by_subject = [row for rows in zip(*columns, strict=True) for row in rows]
        is_given = any(row.is_given for row in by_subject)
        return {
            "metric": self._metric,
            "lower_is_better": self._sign < 0,
            "permutations": study.permutations,
            "shuffle_labels": study.shuffle_labels,
            "rows": [row.shown for row in by_subject],
            "chosen": [row.shown for row in chosen],
            "summary": summary,
            "unbiased": unbiased,
            "verdict": _verdict(summary, unbiased, study.shuffle_labels is not None, is_given),
            "doubts": self._doubts(by_subject),
            "comparisons": self._comparisons(columns),
        }


def _verdict(summary: list[dict[str, Any]], unbiased: dict[str, Any] | None, is_control: bool, is_given: bool) -> str:
    if not any(each["subjects"] for each in summary):
        return "No row has a figure."
    if is_control:
        return "This is a control: the training labels were spoilt, so a decoder that learns should be at chance."
    given = "A decoder was loaded, and Craniux cannot tell whether it was trained on these test recordings."
    if len(summary) == 1 and is_given:
        return f"{given} The figure is unbiased only if it was not."
    if len(summary) == 1:
        return "This figure is unbiased, provided that the session's settings were not tuned on these test recordings."
    warning = "The best of the settings' own means is too good, since the tests have picked it."
    warning += f" {given} If it was, no figure of it is unbiased." * is_given
    if unbiased and unbiased["subjects"]:
        return f"The unbiased figure is '{CHOSEN}': each fold chose its setting within its training data. {warning}"
    return f"Each mean is unbiased only for a setting that was fixed beforehand. {warning}"
