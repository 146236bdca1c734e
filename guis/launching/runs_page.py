"""A subject's runs with their results, and the buttons for their reports, exports and folder."""

import glob
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from pyqtgraph.Qt import QtCore, QtGui, QtWidgets

from craniux import CraniuxError
from craniux.places import run_stem

from .. import theme, widgets
from ..forms import Choice, Problem
from ..link import Worker, run_command
from .monitor import results_text

_MOST_RUNS = 300
_FORMATS = {"MATLAB": "mat", "MNE (FIF)": "fif", "EDF": "edf", "NWB": "nwb", "CSV": "csv"}
_COLUMNS = {"Run": 150, "Began": 120, "Length": 60, "Session": 110, "Remarks": 220, "Results": 200}


@dataclass
class RunLine:
    path: Path
    began: str = ""
    length: str = ""
    session: str = ""
    remarks: str = ""
    results: str = ""
    bad: str = ""
    is_sound: bool = False


def _read(path: Path, subject: str) -> RunLine | None:
    from craniux import open_run
    from craniux.recording.events import EXPERIMENTER

    try:
        with open_run(path) as run:
            about = run.attributes
            if about.get("subject", "").casefold() != subject.casefold():
                return None
            minutes, seconds = divmod(round(len(run.raw) / run.rate) if len(run.raw) else 0, 60)
            bad, lost = about.get("bad", ""), about.get("lost_samples")
            flaws = [
                f"Bad: {bad}" * bool(bad),
                "Incomplete" * (not about["complete"]),
                f"{lost} samples lost" * bool(lost),
            ]
            notes = [each.text for each in run.events("note") if each.source == EXPERIMENTER]
            return RunLine(
                path,
                about.get("start_time", "")[:16].replace("T", " "),
                f"{minutes}:{seconds:02}",
                about.get("session_name", ""),
                " · ".join(filter(None, [*flaws, *notes])),
                " · ".join(" ".join(each) for each in results_text(run.results)),
                bad,
                not any(flaws),
            )
    except (CraniuxError, OSError, KeyError, ValueError, RuntimeError) as error:
        return RunLine(path, remarks=str(error))


def list_runs(folder: Path, subject: str) -> list[RunLine]:
    """The newest first. A journal that a crash has left is listed with how to recover it."""
    pattern = glob.escape(run_stem(subject, 0).removesuffix("000")).casefold()
    paths = [path for path in folder.glob("*") if path.suffix in (".h5", ".journal")]
    own = sorted((path for path in paths if Path(path.name.casefold()).match(f"{pattern}[0-9]*r[0-9]*")), reverse=True)
    lines = [line for path in own[:_MOST_RUNS] if (line := _read(path, subject))]
    return sorted(lines, key=lambda line: line.began or "9", reverse=True)


class RunsPage(QtWidgets.QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.worker = Worker()
        self.lines: list[RunLine] = []
        self._folder, self._subject = Path(), ""
        self.table, self.state, self.problem = widgets.table(list(_COLUMNS)), theme.label(look="muted"), Problem()
        self.table.setAccessibleName("Runs")
        self.state.setMinimumWidth(1)
        for column, width in enumerate(_COLUMNS.values()):
            self.table.setColumnWidth(column, width)
        self.table.itemSelectionChanged.connect(self._enable)
        self.table.cellDoubleClicked.connect(lambda *_: self._report())
        self.format = Choice()
        self.format.setAccessibleName("Export format")
        self.format.setMinimumContentsLength(9)
        for words, name in _FORMATS.items():
            self.format.addItem(words, name)
        self.report_button = theme.button("Report", self._report, "Write its report, and open that in the browser.")
        self.export_button = theme.button("Export", self._export, "Write it in this format, beside the run.")
        self.bad_button = theme.button("Mark as bad…", self._mark, "Say why it should not be analysed.")
        self.folder_button = theme.button("Folder", lambda: self._open(self._folder), "Open the folder of the runs.")
        buttons = [self.report_button, self.format, self.export_button, self.bad_button, self.folder_button]
        theme.column(self, self.table, self.problem, theme.row(*buttons, self.state, None))

    def show_runs(self, folder: Path, subject: str) -> None:
        self._folder, self._subject = folder, subject
        self.worker.run(lambda: list_runs(folder, subject), self._show, self.problem.say)

    def _show(self, lines: list[RunLine]) -> None:
        chosen = self._chosen.path if self._chosen and len(lines) == len(self.lines) else None
        self.lines = lines
        self.table.setRowCount(len(lines))
        for row, line in enumerate(lines):
            texts = (line.path.stem, line.began, line.length, line.session, line.remarks, line.results)
            for column, text in enumerate(texts):
                colour = theme.ERROR if column == 4 and not line.is_sound else theme.TEXT
                theme.set_help(
                    widgets.set_cell(self.table, row, column, " ".join(text.split())[:1000], colour), text[:3000]
                )
        self.table.setCurrentCell(next((row for row, line in enumerate(lines) if line.path == chosen), 0), 0)
        self.state.setText("" if lines else f"{self._folder} has no run of {self._subject}.")
        self._enable()

    @property
    def _chosen(self) -> RunLine | None:
        return self.lines[row] if 0 <= (row := self.table.currentRow()) < len(self.lines) else None

    def _enable(self) -> None:
        for button in (self.report_button, self.export_button, self.bad_button):
            button.setEnabled(self._chosen is not None and not self.worker.pending)
        self.bad_button.setText("Not bad after all" if self._chosen and self._chosen.bad else "Mark as bad…")
        self.folder_button.setEnabled(self._folder.is_dir())

    def _work(self, text: str, job: Callable[[], Any], then: Callable[[Any], Any]) -> None:
        def ended(outcome: Any) -> None:
            self.state.clear()
            (self.problem.say if isinstance(outcome, CraniuxError) else then)(outcome)
            self._enable()

        self.problem.say()
        self.state.setText(text)
        self.worker.run(job, ended, ended)
        self._enable()

    def _convert(self, to: str, then: Callable[[Path], Any]) -> None:
        def convert(path: Path) -> Path:
            # An earlier export may lack a mark that was made since.
            answer = run_command("convert", "--to", to, "--overwrite", path)
            for cause in answer["failed"].values():
                raise CraniuxError(cause)
            return Path(answer["written"][0])

        if line := self._chosen:
            self._work("Writing…", lambda: convert(line.path), then)

    def _report(self) -> None:
        self._convert("html", self._open)

    def _export(self) -> None:
        self._convert(self.format.currentData(), lambda path: self.state.setText(f"Wrote {path.name}"))

    def _open(self, path: Path) -> None:
        if QtGui.QDesktopServices.openUrl(QtCore.QUrl.fromLocalFile(str(path))):
            self.state.setText(f"Opening {path.name}")
        else:
            self.problem.say(f"This desktop has no program for it. Open it yourself: {path}")

    def _mark(self) -> None:
        if (line := self._chosen) and line.bad:
            self._set_mark(line.path, "")
        elif line:
            self.ask_why_bad(line.path)

    def ask_why_bad(self, path: Path, so_far: str = "") -> None:
        question = widgets.ask_text(self, "Mark as bad", "Why is this run bad?", partial(self._set_mark, path))
        question.setTextValue(so_far)
        question.findChild(QtWidgets.QLineEdit).end(False)

    def _set_mark(self, path: Path, reason: str) -> None:
        from craniux.recording.remarks import add_remark

        self._work(
            "Marking…", lambda: add_remark(path, "bad", reason), lambda _: self.show_runs(self._folder, self._subject)
        )
