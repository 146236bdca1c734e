"""The launcher's first page: choose a session, change it, save it and start it."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from pyqtgraph.Qt import QtGui, QtWidgets

from craniux import CraniuxError
from craniux.engine import registry
from craniux.engine.roles import ROLES
from craniux.session.config import Part, SessionConfig
from craniux.session.files import save_session

from .. import theme
from ..forms import Choice, Entry, Field, Form, Problem, reveal
from ..link import Worker
from .draft import Draft
from .role_editor import RoleEditor, load_classes

_SESSION_FILES = "Session files (*.toml)"
_MONITOR = "companions.windows.monitor"
_ABOUT = {
    "subject": {"help": "The subject's code. It names the run files."},
    "investigators": {"help": "Names, with commas between them."},
    "session": {"help": "The number of this session. Runs are numbered within it."},
}
_FILES = {
    "folder": {"help": "Where the run files go.", "path": True, "folder": True},
    "recorder": {"help": "The host that writes them, as HOST or HOST:PORT.", "placeholder": "this computer"},
}
_KEYS = {"recorder": "recorder.host", "display": _MONITOR}


class SetupPage(QtWidgets.QWidget):
    """`start` is given the draft once every field is in order."""

    def __init__(self, draft: Draft, start: Callable[[Draft], None]) -> None:
        super().__init__()
        self.draft, self._start = draft, start
        self.worker = Worker()
        self.config: SessionConfig | None = None
        self.editors: dict[str, RoleEditor] = {}
        self.steps: dict[str, Any] = {}
        self.source = Choice()
        self.source.setMinimumWidth(200)
        for name in registry.installed("preset"):
            self.source.addItem(name, name)
        self.source.activated.connect(lambda: self.open(self.source.currentData()))
        self.open_button = theme.button("Open…", self._browse, "Open a session file.")
        self.save_button = theme.button("Save…", self._save, "Save all this as a session file.")
        self.start_button = theme.button("Start", self._check_and_start, "Check the session, and run it.", "primary")
        self.start_button.setMinimumWidth(110)
        self.description, self.note = theme.label(look="muted", wrap=True), theme.label(look="muted", wrap=True)
        self.note.setMinimumWidth(1)
        self.problem = Problem()
        monitors = range(len(QtGui.QGuiApplication.screens()) + 1)
        display = {"help": "Where the subject's display opens.", "choices": list(monitors)}
        self._forms = [Form(each, self._set, eager=True) for each in (_ABOUT, {**_FILES, "display": display})]
        self._fields = {_KEYS.get(name, name): field for form in self._forms for name, field in form.fields.items()}
        for number in monitors:
            self._fields[_MONITOR].editor.setItemText(number, f"Fills monitor {number}" if number else "In a window")
        self._protocol = theme.scrolling(QtWidgets.QWidget())
        self._protocol.setFixedHeight(104)
        self._columns = {role: theme.scrolling(QtWidgets.QWidget()) for role in ROLES}
        cells = QtWidgets.QGridLayout()
        for place, top in enumerate([*self._forms, self._protocol]):
            cells.addWidget(top, 0, place)
            cells.addWidget(self._columns[ROLES[place]], 1, place)
            cells.setColumnStretch(place, 1)
        for form in self._forms:
            form.layout().setContentsMargins(10, 0, 14, 0)
            form.layout().setRowStretch(99, 1)
        cells.setRowStretch(1, 1)
        header = theme.row(theme.label("Session", "title"), self.source, self.open_button, self.save_button, None)
        footer = theme.row(self.note, self.start_button)
        footer.setStretch(0, 1)
        theme.column(self, header, self.description, cells, self.problem, footer, margin=14).setSpacing(10)
        self.open(draft.source)

    @property
    def fields(self) -> dict[str, Field]:
        return self._fields | {key: each for editor in self.editors.values() for key, each in editor.fields.items()}

    def open(self, source: str) -> None:
        # Who is in the chair does not change with the preset, though a session file may say otherwise.
        about = [edit for edit in self.draft.edits if edit.keys() <= {*_ABOUT, _MONITOR}]
        self._load(Draft(source, self.draft.out, about if source in registry.installed("preset") else []), ROLES)

    def _load(self, draft: Draft, roles: tuple[str, ...]) -> None:
        """Engines take seconds to import, so that is done on another thread."""

        def read() -> tuple[SessionConfig, dict[str, Any]]:
            config = draft.edited()
            return config, {role: load_classes(config.roles[role]) for role in roles}

        def show(found: tuple[SessionConfig, dict[str, Any]]) -> None:
            self.draft, self.config = draft, found[0]
            self.set_busy("")
            for role, classes in found[1].items():
                self.editors[role] = RoleEditor(self.config.roles[role], classes, self._change)
                self._columns[role].setWidget(self.editors[role])
            if roles == ROLES:
                self._show_session(self.config)

        def refused(error: CraniuxError) -> None:
            self.set_busy("")
            self._show_source()
            for role, editor in self.editors.items():
                editor.engine.show_reference(self.config.roles[role].engine if self.config else "")
            self.show_error(error if roles != ROLES else CraniuxError(str(error)), rejected=True)

        self.set_busy("Loading…")
        self.worker.run(read, show, refused)

    def _show_source(self) -> None:
        self.source.select(self.draft.source, Path(self.draft.source).name)

    def _show_session(self, config: SessionConfig) -> None:
        self._show_source()
        self.description.setText(config.about.description)
        monitor = config.companions.get("windows", Part("")).parameters.get("monitor", 0)
        values = {"folder": self.draft.out, "recorder": config.recorder.host, "display": monitor}
        for form in self._forms:
            form.show_values({**config.about.model_dump(), **values})
            for field in form.fields.values():
                field.rejected = False
                field.show_error("")
        page, grid = QtWidgets.QWidget(), QtWidgets.QGridLayout()
        self.steps = {
            step.name: QtWidgets.QCheckBox(step.name.replace("&", "&&"), checked=True) for step in config.protocol
        }
        for place, box in enumerate(self.steps.values()):
            grid.addWidget(box, *divmod(place, 2))
        self.endless = QtWidgets.QCheckBox("Stay in the last step until Stop")
        self.endless.setEnabled(bool(self.steps))
        heading = theme.label("Protocol" if self.steps else "No protocol: it runs until you stop it", "muted")
        theme.column(page, heading, grid, self.endless, None).setContentsMargins(10, 0, 0, 0)
        self._protocol.setWidget(page)

    def _set(self, name: str, value: Any) -> None:
        if name == "folder":
            self.draft.out = value.strip() or "runs"
        else:
            self._change({_KEYS.get(name, name): value})

    def _change(self, changes: dict[str, Any], parts_changed: bool = False) -> None:
        key = next(iter(changes))
        if parts_changed:
            self._load(replace(self.draft, edits=[*self.draft.edits, changes]), (key.partition(".")[0],))
        elif self.config:
            try:
                self.config = self.config.changed(changes)
                self.draft.edits.append(changes)
            except CraniuxError as error:
                self.show_error(CraniuxError(str(error), key), rejected=True)

    def set_busy(self, text: str) -> None:
        self.note.setText(text)
        self.problem.say()
        self.setEnabled(not text)
        for button in (self.start_button, self.save_button):
            button.setEnabled(self.config is not None)

    def show_error(self, error: CraniuxError, rejected: bool = False) -> None:
        """Beside the field at fault; else beside its part; else at the foot of the page."""
        if field := self.fields.get(error.key):
            (field.reject if rejected else field.show_error)(error)
            reveal(field.problem)
        elif not any(editor.show_error(error) for editor in self.editors.values()):
            self.problem.say(str(error))

    def _finished_draft(self) -> Draft | None:
        """None if a field holds something that was not accepted."""
        for field in self.fields.values():
            if isinstance(field.editor, Entry):
                field.editor.commit()
        if wrong := [field for field in self.fields.values() if field.rejected]:
            self.problem.say(f"First put right: {', '.join(field.label.text() for field in wrong)}.")
            reveal(wrong[0].problem)
        if wrong or self.worker.pending:
            return None
        for field in self.fields.values():
            field.show_error("")
        for editor in self.editors.values():
            for problem in editor.problems.values():
                problem.say()
        skipped = [name for name, box in self.steps.items() if not box.isChecked()]
        return replace(self.draft, skipped=skipped, endless=self.endless.isChecked())

    def _check_and_start(self) -> None:
        if draft := self._finished_draft():
            self.set_busy("Starting the engines, and checking that they fit together…")
            self._start(draft)

    def _browse(self) -> None:
        if path := QtWidgets.QFileDialog.getOpenFileName(self, "Open a session", "", _SESSION_FILES)[0]:
            self.open(path)

    def _save(self) -> None:
        if not (draft := self._finished_draft()) or not self.config:
            return
        chosen = QtWidgets.QFileDialog.getSaveFileName(self, "Save", f"{self.config.name}.toml", _SESSION_FILES)[0]
        if chosen:
            # Without a suffix, the name would be taken for a preset's.
            path = Path(chosen if Path(chosen).suffix else f"{chosen}.toml")
            self.worker.run(lambda: save_session(draft.config(), path), lambda _: self.open(str(path)), self.show_error)
