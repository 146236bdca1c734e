"""The age, sex and species of subjects, as `craniux convert` is told them."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from unicodedata import normalize

from craniux.errors import CraniuxError, listing
from craniux.readers.delimited import NO_VALUE
from craniux.readers.records import OTHERS, read_records
from craniux.recording.run import Run
from craniux.schema import SubjectDetails, checked

_COLUMNS = {"subject": ("participant_id", "participant", "subject_id"), "age": (), "sex": (), "species": ()}

log = logging.getLogger("craniux")


class GivenDetails:
    """A subject's row of the `table` wins over what is given for all."""

    def __init__(self, for_all: Mapping[str, str] | None = None, table: Path | None = None) -> None:
        self._for_all, self._table = _checked(for_all or {}, "--"), table
        self._rows: dict[str, dict[str, str]] = {}
        self._subjects: dict[Path, str] = {}
        for line, row in read_records(table, _COLUMNS, ["subject"]) if table else ():
            subject, where = normalize("NFC", row.pop("subject")), f"{table}, line {line}: "
            if not subject or subject in self._rows:
                raise CraniuxError(f"{where}the subject is missing, or has a row already. Give each one row.")
            self._rows[subject] = _checked(row | {OTHERS: ""}, where)
        if table and not any(self._rows.values()):
            raise CraniuxError(f"{table} gives no age, sex or species. Give it columns of these names.")

    def check(self, runs: Sequence[Path]) -> None:
        """Learn whose runs they are, also for an anonymous export. A bad file is named when its turn comes."""
        for path in runs if self._for_all or self._rows else ():
            with suppress(CraniuxError), Run(path) as run:
                self._subjects[path] = normalize("NFC", run.attributes.get("subject", ""))
        subjects = list(dict.fromkeys(self._subjects.values()))
        if len(subjects) > 1 and self._for_all.keys() & {"age", "sex"}:
            raise CraniuxError(
                f"--age and --sex are for one subject, and these runs are of {listing(subjects)}. "
                "Give --subjects with a table of subject, age and sex."
            )
        if self._table and (unlisted := [each for each in subjects if self._row(each) is None]):
            log.warning("%s has no row for %s.", self._table, listing(unlisted))

    def _row(self, subject: str) -> dict[str, str] | None:
        return self._rows.get(subject, self._rows.get(f"sub-{subject}"))

    def of(self, run: Path) -> dict[str, str]:
        return self._for_all | (self._row(self._subjects.get(run, "")) or {})


def _checked(given: Mapping[str, str], where: str) -> dict[str, str]:
    filled = {name: text for name, text in given.items() if text.strip().casefold() not in NO_VALUE}
    return checked(SubjectDetails, filled, where).model_dump(exclude_defaults=True)
