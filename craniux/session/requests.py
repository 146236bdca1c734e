"""Serves what clients ask of a session, on the session's thread. `Client` says what each request does."""

import copy
import logging
import time
from pathlib import Path
from typing import Any

from craniux.engine import registry
from craniux.engine.roles import ROLES
from craniux.errors import CraniuxError, unknown
from craniux.messages import to_engine, to_session
from craniux.messages.inputs import CallAction, LoadSettings, OutsideMessage, SetParameters
from craniux.messages.parts import PartDescription, Settings
from craniux.messages.to_session import Changed, LiveChange, Noted, Suspended, ValuesSet
from craniux.ring.protocol_history import keys_set_by
from craniux.session.config import SessionConfig
from craniux.session.files import save_session, session_table
from craniux.session.installer import EngineInstaller
from craniux.session.lifecycle import Lifecycle, StoppedError
from craniux.session.links import BusyError, ProcessLinks
from craniux.session.remarks import Remarks
from craniux.session.restarts import Restarter
from craniux.session.runs import RunSequence
from craniux.text import path_advice

_SECONDS_TO_CLOSE, _SECONDS_TO_STEER = 20.0, 1.0

log = logging.getLogger("craniux.session")


def _role(key: str) -> tuple[str, str]:
    role, _, rest = key.strip().partition(".")
    if role not in ROLES:
        raise unknown("role", role, ROLES, key)
    return role, rest


class ClientRequests:
    def __init__(
        self,
        lifecycle: Lifecycle,
        links: ProcessLinks,
        installer: EngineInstaller,
        runs: RunSequence,
        restarter: Restarter,
        remarks: Remarks,
    ) -> None:
        self._lifecycle, self._links, self._installer, self._runs = lifecycle, links, installer, runs
        self._in_spite_of_deaths, self._remarks = restarter.in_spite_of_deaths, remarks
        self._as_started = copy.deepcopy(installer.config)
        # What clients have set or swapped. The keys that the protocol sets are left out, since they are no settings.
        self.changes: list[LiveChange] = []

    def _remember(self, changes: dict[str, Any], folder: str) -> None:
        steered = keys_set_by(self._as_started.protocol)
        if kept := {key.strip(): value for key, value in changes.items() if key.strip() not in steered}:
            repeated = bool(self.changes) and self.changes[-1]["changes"].keys() == kept.keys()
            self.changes = [*self.changes[: len(self.changes) - repeated], LiveChange(changes=kept, folder=folder)]

    def on_set(self, request: to_session.Set) -> ValuesSet:
        changes = request.changes
        by_role: dict[str, dict[str, Any]] = {}
        for key, value in changes.items():
            role, name = _role(key)
            by_role.setdefault(role, {})[name] = value
        if not (fixed := [key for key in changes if not self._installer.is_live(key)]):
            answer = self._set_live(by_role)
            self._remember(answer["values"], request.folder)
            return answer
        if self._lifecycle.state == "running":
            remedy = (
                f"Use: craniux ctl swap {_role(fixed[0])[0]} ENGINE"
                if fixed[0].endswith(".engine")
                else "Suspend first."
            )
            raise CraniuxError(f"{fixed[0]} cannot change during a run. {remedy}", fixed[0])
        block = self.on_swap(to_session.Swap(changes, request.folder))["block"]
        values = {
            f"{part['key']}.{name}": value
            for role in by_role
            for part in self._installer.descriptions[role]
            for name, value in part["values"].items()
        }
        return {"block": block, "values": {key: values.get(key, value) for key, value in changes.items()}}

    def _set_live(self, by_role: dict[str, dict[str, Any]]) -> ValuesSet:
        links, several = self._links, len(by_role) > 1
        try:
            if several:
                for role, values in by_role.items():
                    links.call(role, to_engine.TryChanges(values))
                deadline = time.monotonic() + 1
                while not links.call("acquisition", to_engine.Hold(0.2)) and time.monotonic() < deadline:
                    pass
            answers = {role: links.call(role, to_engine.Apply(SetParameters(each))) for role, each in by_role.items()}
        finally:
            if several:
                links.attempt("acquisition", to_engine.Hold(0.0))
        return {
            "block": max((answer.block for answer in answers.values()), default=self._next_block()),
            "values": {
                f"{role}.{name}": value for role, answer in answers.items() for name, value in answer.values.items()
            },
        }

    def _next_block(self) -> int:
        return self._links.engine_statuses["acquisition"].next_block

    def _apply(self, role: str, given: CallAction | LoadSettings) -> Changed:
        block = self._links.call(role, to_engine.Apply(given)).block
        self._links.ask_status(role)
        return {"block": block}

    def on_do(self, request: to_session.Do) -> Changed:
        role, name = _role(request.action)
        ring, steps = self._links.engine_statuses["acquisition"].ring, self._installer.config.protocol
        later = ring.protocol["later"] if ring and ring.protocol.get("step") else []
        early = any(f"{role}.{name}" in step.do for step in steps if step.name in later)
        was_busy = self._links.processes[role].report.busy
        try:
            return self._apply(role, CallAction(name, request.arguments, early=early))
        except BusyError as error:
            if was_busy or error.key != f"{role}.{name}":
                raise
            # It is under way, and the status follows it as it does one that runs in the background.
            return {"block": self._next_block()}

    def on_steer(self, request: to_session.Steer) -> Changed:
        """It returns once the next block has taken the move up, so that the status shows it."""
        links = self._links
        turn = links.call("acquisition", to_engine.Steer(request.move, request.step, request.afresh, request.turn))
        deadline = time.monotonic() + _SECONDS_TO_STEER * (request.move in ("next", "repeat"))
        while (ring := links.ask_status("acquisition").ring) and time.monotonic() < deadline:
            if ring.protocol["turn"] != turn or ring.state != "running":
                break
            time.sleep(0.01)
        return {"block": max(0, self._next_block() - 1)}

    def on_note(self, request: to_session.Note) -> Noted:
        return {"number": self._remarks.note(request.text, request.amends), "block": self._next_block()}

    def on_mark_bad(self, request: to_session.MarkBad) -> None:
        self._remarks.mark_bad(request.reason)

    def on_save_session(self, request: to_session.SaveSession) -> list[str]:
        config = self._as_started
        for each in self.changes:
            config = config.changed(each["changes"], each["folder"])
        return save_session(config, Path(request.path))

    def on_send(self, request: to_session.Send) -> Changed:
        given = OutsideMessage(request.name, request.value)
        return {"block": self._links.call(_role(request.role)[0], to_engine.Apply(given)).block}

    def on_describe(self, request: to_session.Describe) -> list[PartDescription]:
        return self._links.call(_role(request.role)[0], to_engine.Describe())

    def on_settings(self, request: to_session.Settings) -> Settings:
        return self._links.call(_role(request.role)[0], to_engine.Settings())

    def on_find_unsaved(self, request: to_session.FindUnsaved) -> list[str]:
        return self._links.call(_role(request.role)[0], to_engine.FindUnsaved())

    def on_read_media(self, request: to_session.ReadMedia) -> bytes:
        return self._links.call("application", to_engine.ReadMedia(request.name, request.start))

    def on_configuration(self, request: to_session.Configuration) -> dict[str, Any]:
        return session_table(self._installer.current())

    def on_suspend(self, request: to_session.Suspend) -> Suspended:
        if self._lifecycle.state == "running":
            self._runs.suspend()
            log.info("The session is suspended.")
        path = self._runs.await_file(_SECONDS_TO_CLOSE)
        return {"block": self._next_block(), "run": path}

    def on_resume(self, request: to_session.Resume) -> Changed:
        if self._lifecycle.state == "running":
            self._links.attempt("acquisition", to_engine.DoWithoutDisplay())
        self._in_spite_of_deaths(self._runs.resume)
        return {"block": self._next_block()}

    def on_new_run(self, request: to_session.NewRun) -> Changed:
        return {"block": self._links.call("acquisition", to_engine.NewRun())}

    def on_swap(self, request: to_session.Swap) -> Changed:
        changes = request.changes
        for key in changes:
            if _role(key)[1] == "host":
                raise CraniuxError(f"{key} cannot change in mid-session. Stop, and start again.", key)
        config = self._installer.current().changed(changes, request.folder)
        replaced = [role for role in ROLES if f"{role}.engine" in changes]
        for role in replaced:
            self._check_name(config, role)
        text = "; ".join(f"{key} = {value}" for key, value in changes.items())
        answer = self._install(config, replaced, text)
        self._remember(changes, request.folder)
        return answer

    @staticmethod
    def _check_name(config: SessionConfig, role: str) -> None:
        """A slip of the finger should not end a run."""
        reference = config.roles[role].engine
        in_file = registry.split_file_reference(reference)
        if config.hosts[role]:
            return
        if in_file and not Path(in_file[0]).is_file():
            raise CraniuxError(f"There is no file {in_file[0]}. {path_advice(in_file[0])}", f"{role}.engine")
        if not in_file and reference not in registry.installed(role):
            raise unknown(f"{role} engine", reference, registry.installed(role), f"{role}.engine")

    def _install(self, config: SessionConfig, replaced: list[str], text: str) -> Changed:
        was_running = self._lifecycle.state == "running"
        if was_running:
            self._runs.suspend()
            # What changed between the request and the suspend, as by the protocol, must not be undone.
            config = self._installer.rebased(config)
        try:
            self._in_spite_of_deaths(lambda: self._installer.install(config, replaced))
        except StoppedError:
            raise
        except CraniuxError as error:
            if was_running:
                self._resume_after_change()
            raise CraniuxError(f"{error}\nNothing was changed.", error.key) from None
        self._runs.record_event("swap", text)
        log.info("Changed: %s", text)
        if was_running:
            self._resume_after_change()
        return {"block": self._next_block()}

    def _resume_after_change(self) -> None:
        try:
            self._in_spite_of_deaths(self._runs.resume)
        except CraniuxError as error:
            self._lifecycle.cause = f"It could not resume after a change. {error}"
            raise

    def on_load(self, request: to_session.Load) -> Changed:
        """At one block if only models and live parameters differ; else as a swap does it."""
        role, path = _role(request.role)[0], request.path
        config = self._installer.current().changed({f"{role}.load": path})
        saved, now = config.roles[role].loaded or {}, self._installer.settings(role)
        differing = [
            f"{role}.{part_id}.{name}" if part_id else f"{role}.{name}"
            for part_id, part in saved.items()
            for name, value in part["parameters"].items()
            if part_id not in now or now[part_id]["parameters"].get(name) != value
        ]
        if all(map(self._installer.is_live, differing)):
            answer = self._apply(role, LoadSettings(saved))
        else:
            answer = self._install(config, [], f"{role}.load = {path}")
        self._remember({f"{role}.load": path}, "")
        return answer
