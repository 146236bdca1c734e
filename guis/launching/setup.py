"""The launcher's first page: choose a session, change it, save it and connect it."""

from collections.abc import Callable, Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

from pyqtgraph.Qt import QtGui, QtWidgets

from craniux import CraniuxError, LiveSource
from craniux.engine import registry
from craniux.engine.roles import ROLES
from craniux.errors import listing
from craniux.schema import Step
from craniux.session.config import Part, SessionConfig
from craniux.session.files import save_session
from craniux.signals import missing_channel
from craniux.text import resolve_path

from .. import theme, widgets
from ..forms import Choice, Entry, Field, Form, Problem, as_text, reveal
from ..link import Worker
from .decoder_choice import DecoderChoice
from .draft import NOBODY, Draft
from .protocol_editor import ProtocolEditor
from .role_editor import RoleEditor, load_classes
from .runs_page import RunsPage
from .source_tools import BY_NAME, SourceTools

_SESSION_FILES = "Session files (*.toml)"
_MONITOR = "companions.windows.monitor"
_ABOUT = {
    "subject": {"help": "The subject's code. It names the run files."},
    "investigators": {"help": "Names, with commas between them."},
    "session": {"help": "The number of this session. Runs are numbered within it."},
}
_DETAILS = {
    "age": {"help": "In years, or a range such as 30-39. NWB and BIDS ask for these three.", "placeholder": "years"},
    "sex": {"help": "F, M, O for other, or U for unknown.", "placeholder": "F, M, O or U"},
    "species": {"help": "`human`, or a Latin name such as Macaca mulatta.", "placeholder": "not given"},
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
        self._live_changes: list[dict[str, Any]] = []
        self._missing = ""
        # What to do once the page has loaded, for a click that also ended the typing of a path.
        self._afterwards: Callable[[], None] | None = None
        self.source = Choice()
        self.source.setAccessibleName("Preset")
        self.source.setMinimumWidth(200)
        for name in registry.installed("preset"):
            self.source.addItem(name, name)
        self.source.activated.connect(lambda: self._choose(self.source.currentData()))
        self.open_button = theme.button("Open…", self._browse, "Open a session file.")
        self.save_button = theme.button("Save…", self._save, "Save all this as a session file.")
        connect = "Check the session, and show the signal. Nothing is recorded yet."
        self.start_button = widgets.command("Connect", "F5", self._check_and_start, connect, "primary")
        self.start_button.setMinimumWidth(110)
        self.mend_button = theme.button("Name the channels…", lambda: self.tools.name_channels(self._missing))
        self.keep_button = theme.button("Keep the changes…", self._keep_changes, "Take them into the session file.")
        self.description, self.note = theme.label(look="muted"), theme.label(look="muted", wrap=True)
        self.problem = Problem()
        self.protocol, self.runs = ProtocolEditor(self._set_protocol), RunsPage()
        self.tools = SourceTools(self._settled, lambda changes: self._change(changes, True))
        self._columns = {role: theme.scrolling(QtWidgets.QWidget()) for role in ROLES}
        engines, self.tabs = QtWidgets.QWidget(), QtWidgets.QTabWidget()
        theme.column(engines, theme.row(*self._columns.values()))
        for page, name in ((engines, "Engines"), (self.protocol, "Protocol"), (self.runs, "Runs")):
            self.tabs.addTab(page, name)
        self.tabs.currentChanged.connect(lambda: self._show_runs())
        for widget in (self.description, self.note):
            widget.setMinimumWidth(1)
        header = [theme.label("Session", "title"), self.source, self.open_button, self.save_button, self.description]
        footer = theme.row(self.note, self.keep_button, self.mend_button, self.start_button)
        footer.setStretch(0, 1)
        parts = [theme.row(*header, None), self._make_top(), self.tabs, self.problem, footer]
        theme.column(self, *parts, margin=12).setStretchFactor(self.tabs, 1)
        self.keep_button.hide()
        self.open(draft.source)

    def _make_top(self) -> Any:
        monitors = range(len(QtGui.QGuiApplication.screens()) + 1)
        display = {"help": "Where the subject's display opens.", "choices": list(monitors)}
        forms = ((_ABOUT, 96), (_DETAILS, 56), ({**_FILES, "display": display}, 96))
        self._forms = [Form(each, self._set, eager=True, label_width=width) for each, width in forms]
        self._fields = {_KEYS.get(name, name): field for form in self._forms for name, field in form.fields.items()}
        for number in monitors:
            self._fields[_MONITOR].editor.setItemText(number, f"Fills monitor {number}" if number else "In a window")
        self.decoder = DecoderChoice(lambda draft: self._load(draft, ("processing",)))
        top = theme.row(*self._forms, self.decoder)
        top.setContentsMargins(0, 6, 0, 0)
        top.setSpacing(24)
        for place, share in enumerate((3, 2, 4, 4)):
            top.setStretch(place, share)
        return top

    @property
    def fields(self) -> dict[str, Field]:
        engines = {key: each for editor in self.editors.values() for key, each in editor.fields.items()}
        return self._fields | engines | self.protocol.fields

    def close_workers(self) -> None:
        for worker in (self.worker, self.runs.worker, self.tools.worker):
            worker.close()

    # Loading

    def open(self, source: str) -> None:
        """Who is in the chair, and on which amplifier, does not change with a preset. A file may say otherwise."""
        kept = self._surroundings(self.config) if self.config else {}
        self._live_changes = []
        self._load(Draft(source, self.draft.out), ROLES, kept=kept)

    def _choose(self, source: str) -> None:
        is_preset = self.config is not None and source in registry.installed("preset")
        kept = self._surroundings(self.config) if self.config and is_preset else {}
        if self.ask_to_save(lambda: self.open(source), kept):
            self._show_source()
        else:
            self.open(source)

    def ask_to_save(self, go_on: Callable[[], None], kept: Collection[str] = ()) -> bool:
        """Whether it has asked. It does if changes would be lost, other than those of the day and the `kept`."""
        keys = [key for each in (*self.draft.without_decoder().edits, *self._live_changes) for key in each]
        if lost := [key for key in dict.fromkeys(keys) if key not in (*_ABOUT, *_DETAILS, *kept)]:
            save = self._keep_changes if self._live_changes else self._save
            answers = {"Save…": save, "Drop them": go_on, "Cancel": None}
            widgets.ask(self, "Not saved", "These changes are not saved:", listing(lost), answers)
        return bool(lost)

    def _surroundings(self, config: SessionConfig) -> dict[str, Any]:
        about, source = config.about, config.roles["acquisition"]
        kept: dict[str, Any] = {} if about.subject in NOBODY else {"subject": about.subject}
        kept |= about.model_dump(include={"investigators", "session", *_DETAILS}, exclude_defaults=True)
        if "monitor" in (windows := config.companions.get("windows", Part("")).parameters):
            kept[_MONITOR] = windows["monitor"]
        if self.editors["acquisition"].is_live_source:
            parameters = {"engine": source.engine, "host": source.host, **source.parts[""].parameters}
            kept |= {f"acquisition.{name}": value for name, value in parameters.items()}
        return kept

    def _load(self, draft: Draft, roles: tuple[str, ...], blamed: str = "", kept: dict[str, Any] | None = None) -> None:
        """Engines take seconds to import, so that is done on another thread. A refusal goes to the `blamed` field."""

        def read() -> tuple[SessionConfig, dict[str, Any]]:
            if kept:
                draft.edits.append(_carried_over(kept, draft))
            config = draft.edited()
            return config, {role: load_classes(config.roles[role]) for role in roles}

        def show(found: tuple[SessionConfig, dict[str, Any]]) -> None:
            afterwards = self._afterwards
            self.draft, self.config = draft, found[0]
            self.set_busy("")
            for role, classes in found[1].items():
                tools = self.tools if role == "acquisition" else None
                self.editors[role] = RoleEditor(self.config.roles[role], classes, self._change, tools)
                self._columns[role].setWidget(self.editors[role])
            if roles == ROLES:
                self._show_session(self.config)
            self._show_decoders()
            if roles == ROLES or self.protocol.spared is not draft.spares:
                self.protocol.show_steps(self.config.protocol, draft.spares)
            if afterwards:
                afterwards()

        def refused(error: CraniuxError) -> None:
            self.set_busy("")
            self._show_source()
            self._show_decoders()
            for role, editor in self.editors.items():
                editor.engine.show_reference(self.config.roles[role].engine if self.config else "")
            self.show_error(CraniuxError(str(error), blamed or error.key * (roles != ROLES)), rejected=True)

        self.set_busy("Loading…")
        self.worker.run(read, show, refused)

    def _show_source(self) -> None:
        self.source.select(self.draft.source, Path(self.draft.source).name)

    def _show_session(self, config: SessionConfig) -> None:
        self._show_source()
        self.description.setText(config.about.description)
        theme.set_help(self.description, config.about.description)
        monitor = config.companions.get("windows", Part("")).parameters.get("monitor", 0)
        values = {"folder": self.draft.out, "recorder": config.recorder.host, "display": monitor}
        for form in self._forms:
            form.show_values({**config.about.model_dump(), **values})
            for field in form.fields.values():
                field.rejected = False
                field.show_error("")
        self.protocol.endless.setChecked(self.draft.endless)
        self.keep_button.hide()
        self._show_runs()

    # The subject's earlier work

    def _show_runs(self) -> None:
        if self.config and self.tabs.currentWidget() is self.runs:
            self.runs.show_runs(resolve_path(self.draft.out), self.config.about.subject)

    def _show_decoders(self) -> None:
        if self.config:
            self.decoder.offer(self.draft, self.config, self._brought_by_decoder(self.config))

    def _brought_by_decoder(self, config: SessionConfig) -> dict[str, Any]:
        if not self.draft.decoder:
            return {}
        own, now = (
            self.editors["processing"].values(each.roles["processing"])
            for each in (self.draft.without_decoder().edited(), config)
        )
        return {key.partition(".")[2]: value for key, value in now.items() if own.get(key) != value}

    def show_outcome(self, saved: str, failure: str, changes: list[dict[str, Any]]) -> None:
        """After a session. `changes` are those that were made live, in order."""
        merged = {key: value for each in changes for key, value in each.items()}
        cap = {key: value for key, value in merged.items() if key.removeprefix("acquisition.") in BY_NAME}
        if cap and "acquisition.engine" not in merged:
            # The cap is as it was at the next Connect.
            self._change(cap, True)
            self._afterwards = lambda: self._show_outcome(saved, failure, changes)
        else:
            self._show_outcome(saved, failure, changes)

    def _show_outcome(self, saved: str, failure: str, changes: list[dict[str, Any]]) -> None:
        self.set_busy("")
        self._live_changes = changes
        keys = listing(dict.fromkeys(key for each in changes for key in each), 4)
        self.note.setText(saved + f" You changed {keys}." * bool(changes))
        self.keep_button.setVisible(bool(changes))
        self.problem.say(failure)
        self._show_decoders()
        self.tabs.setCurrentWidget(self.runs)
        self._show_runs()

    def _keep_changes(self) -> None:
        def keep() -> None:
            self._load(replace(self.draft, edits=[*self.draft.edits, *self._live_changes]), ROLES)
            self._afterwards, self._live_changes = self._save, []

        merged = {key: value for each in self._live_changes for key, value in each.items()}
        lines = [f"{key} = {as_text(value):.100}" for key, value in merged.items()]
        answers = {"Keep, and save…": keep, "Cancel": None}
        widgets.ask(self, "Keep the changes", "These were changed:", "\n".join(lines[:25]), answers)

    # Changes

    def _set(self, name: str, value: Any) -> None:
        if name == "folder":
            self.draft.out = value.strip() or "runs"
        elif name == "subject":
            self._set_subject(value.strip())
        else:
            self._change({_KEYS.get(name, name): value})
        if name in ("folder", "subject"):
            # One subject's decoder must not stay for the next.
            if self.draft.decoder:
                self._load(self.draft.without_decoder(), ("processing",))
            else:
                self._show_decoders()
            self._show_runs()

    def _set_subject(self, code: str) -> None:
        """One subject's age and sex must not stay for the next."""
        before = self.config.about if self.config else None
        self._change({"subject": code})
        if before and before.subject not in (*NOBODY, code) and (before.age or before.sex):
            self._change(blank := {"age": "", "sex": ""})
            for form in self._forms:
                form.show_values(blank)

    def _set_protocol(self, steps: list[Step]) -> None:
        assert self.config
        changes = {"protocol": [step.model_dump(exclude_defaults=True) for step in steps] or "none"}
        self.config = self.config.changed(changes)
        self.draft.edits = [*(each for each in self.draft.edits if "protocol" not in each), changes]
        self._show_decoders()

    def _change(self, changes: dict[str, Any], parts_changed: bool = False) -> None:
        key = next(iter(changes))
        if parts_changed:
            draft = self.draft.without_decoder() if key in ("processing.engine", "processing.load") else self.draft
            blamed = key if key.endswith(".load") else ""
            self._load(replace(draft, edits=[*draft.edits, changes]), (key.partition(".")[0],), blamed)
        elif self.config:
            try:
                self.config = self.config.changed(changes)
                self.draft.edits.append(changes)
            except CraniuxError as error:
                self.show_error(CraniuxError(str(error), key), rejected=True)

    def set_busy(self, text: str) -> None:
        self.note.setText(text)
        self.problem.say()
        self.mend_button.hide()
        self._afterwards = None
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
        self._missing = missing_channel(str(error))
        if self._missing:
            self.mend_button.show()
            self.note.setText(f"The session needs a channel called {self._missing}, and the source has none.")

    # Saving and connecting

    def _finished_draft(self, again: Callable[[], None] | None = None) -> Draft | None:
        """None if a field holds something that was not accepted, or is still being read. Then `again` may follow."""
        for field in self.fields.values():
            if isinstance(field.editor, Entry):
                field.editor.commit()
        if self.worker.pending:
            self._afterwards = again
            return None
        if wrong := [field for field in self.fields.values() if field.rejected]:
            self.problem.say(f"First put right: {', '.join(field.label.text() for field in wrong)}.")
            reveal(wrong[0].problem)
            return None
        for field in self.fields.values():
            field.show_error("")
        for problem in [self.problem, *(each for editor in self.editors.values() for each in editor.problems.values())]:
            problem.say()
        self.draft.endless = self.protocol.endless.isChecked()
        return self.draft

    def _settled(self) -> tuple[SessionConfig, dict[str, Any]] | None:
        if not (self._finished_draft() and self.config):
            return None
        roles = self.config.roles
        return self.config, {
            key: value for role, each in self.editors.items() for key, value in each.values(roles[role]).items()
        }

    def _check_and_start(self) -> None:
        if not (draft := self._finished_draft(self._check_and_start)) or not self.config:
            return
        subject = self.config.about.subject
        typed = any(each.get("subject") == subject for each in draft.edits)
        if self.editors["acquisition"].is_live_source and subject in NOBODY and not typed:
            cause = f"With an amplifier, the runs should not be filed as '{subject}'. Type the subject's code."
            self.show_error(CraniuxError(cause, "subject"))
        elif self.tools.worker.pending:
            self.problem.say("The source is still being tested. Connect when that is done.")
        else:
            self.set_busy("Starting the engines, and checking that they fit together…")
            self._start(draft)

    def _browse(self) -> None:
        if path := QtWidgets.QFileDialog.getOpenFileName(self, "Open a session", "", _SESSION_FILES)[0]:
            self._choose(path)

    def _save(self) -> None:
        if not (draft := self._finished_draft(self._save)) or not self.config:
            return
        usual = draft.source if Path(draft.source).is_file() else f"my-{self.config.name}.toml"
        if not (chosen := QtWidgets.QFileDialog.getSaveFileName(self, "Save", usual, _SESSION_FILES)[0]):
            return
        # Without a suffix, the name would be taken for a preset's.
        path = Path(chosen if Path(chosen).suffix.casefold() == ".toml" else f"{chosen}.toml")

        def saved(warnings: list[str]) -> None:
            edits = [{"processing.load": draft.decoder}] * bool(draft.decoder)
            self._load(replace(draft, source=str(path), edits=edits), ROLES)
            self._afterwards = lambda: self.note.setText(" ".join([f"Saved {path}.", *warnings]))

        self.worker.run(lambda: save_session(draft.to_save(), path), saved, self.show_error)


def _carried_over(kept: dict[str, Any], draft: Draft) -> dict[str, Any]:
    """A preset takes it all, but keeps an amplifier of its own. A session file takes a subject if it has none."""
    config = draft.edited()
    if draft.source not in registry.installed("preset"):
        return {key: kept[key] for key in kept.keys() & {"subject", *_DETAILS} if config.about.subject in NOBODY}
    source = load_classes(config.roles["acquisition"])[""]
    has_amplifier = isinstance(source, type) and issubclass(source, LiveSource)
    is_playback = config.roles["acquisition"].engine == "playback"
    return {
        key: value
        for key, value in kept.items()
        if not (key.startswith("acquisition.") and (has_amplifier or is_playback))
    }
