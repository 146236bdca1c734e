"""Keeps a session going with the chosen devices, whatever fails."""

import logging
import re
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from craniux import CraniuxError, Session, start_session
from craniux.engine import registry
from craniux.engine.roles import ROLES
from craniux.engine.slot import Slot
from craniux.errors import explain
from craniux.messages.parts import PartDescription
from craniux.recording.recovery import find_journals, recover
from craniux.session.config import SessionConfig
from craniux.session.files import load_session
from craniux.session.saved import write_settings

from .devices import Entry
from .memory import Memory
from .settings import Home

PRESET, TASK, OUTPUT = "home-grasp", "prompted-grasp", "output"
PROMPTS, ENABLED = "prompts", "application.enabled"
_LONGEST_WAIT_SECONDS = 60.0
_RESUMES_BEFORE_RESTART = 3
_HEALTHY_SECONDS = 60.0

log = logging.getLogger("craniux.home")


def decoder_file(home: Home, entry: Entry) -> Path:
    return home.folder / "decoders" / (re.sub(r"[^\w-]", "_", entry.name) + ".json")


def input_keys(home: Home, entry: Entry) -> dict[str, Any]:
    """The changes that put an input in place, with its stages and its own trained decoder."""
    is_preset = entry.decoder in registry.installed("preset")
    config = load_session(entry.decoder if is_preset else home.path(f"devices/{entry.decoder}"))
    keys: dict[str, Any] = {
        "acquisition.engine": entry.reference,
        "processing.engine": config.roles["processing"].engine,
    }
    for role in ROLES[:2]:
        keys[f"{role}.stages"] = [f"{name}:{part.reference}" for name, part in config.roles[role].stages.items()]
    for name, part in config.roles["acquisition"].stages.items():
        keys.update({f"acquisition.{name}.{key}": value for key, value in part.parameters.items()})
    if not (path := decoder_file(home, entry)).exists():
        # Loading an untrained one keeps a swap from handing it the model of another input.
        slots = [Slot("processing", each, 0) for each in config.roles["processing"].slots()]
        if hasattr(decoder := slots[0].component, "minimum_accuracy") and not decoder.minimum_accuracy:
            decoder.minimum_accuracy = type(decoder).declared_parameters["minimum_accuracy"].default
        write_settings(path, "processing", {slot.id: slot.settings() for slot in slots})
    return {**keys, "processing.load": str(path)}


def home_session(home: Home, entry: Entry) -> SessionConfig:
    fixed = {"subject": home.about.subject, "protocol": "none", "display": "required"}
    return load_session(PRESET, {**fixed, **input_keys(home, entry)}).changed(home.about.set, str(home.folder))


class Rig:
    """One thread calls `tend` again and again. `input` and `output` are what the session has now."""

    def __init__(self, home: Home, memory: Memory, before_closing: Callable[[], None]) -> None:
        self._home, self._memory, self._before_closing = home, memory, before_closing
        self.session: Session | None = None
        self.input: Entry | None = None
        self.output: Entry | None = None
        self.parts: dict[str, list[PartDescription]] = {}
        # For each job that failed: why, when to try again, and how often it has failed.
        self._failures: dict[str, tuple[str, float, int]] = {}
        self._resumes, self._resume_at = 0, 0.0
        self._run, self._run_began = 0, 0.0
        self._saved_scores: tuple[float | None, float | None] = (None, None)

    def problems(self) -> list[str]:
        return [cause for cause, _, _ in self._failures.values()]

    def retry_now(self) -> None:
        self._failures, self._resumes, self._resume_at = {}, 0, 0.0

    @property
    def is_enabled(self) -> bool:
        return bool(self.parts and self.parts["application"][0]["values"]["enabled"])

    def _enable(self, enabled: bool) -> None:
        assert self.session
        try:
            if not self.parts or enabled != self.is_enabled:
                self.session.set({ENABLED: enabled})
                self.describe()
        except CraniuxError:
            # It could not be told to hold still, but a session that is closed moves nothing.
            if not enabled:
                self.close()

    def output_parameters(self, entry: Entry) -> dict[str, Any]:
        if entry == self.output:
            return next(part["values"] for part in self.parts["application"] if part["id"] == OUTPUT)
        saved = self._memory.kept.settings.get(entry.name, {})
        return {key.rpartition(".")[2]: value for key, value in saved.items()}

    def release_output(self) -> None:
        """One way or another, the session no longer has the device."""
        try:
            if self.output:
                self._install_output(None)
        except CraniuxError:
            self.close()

    def tend(self, wanted_input: Entry | None, wanted_output: Entry | None, enabled: bool = True) -> None:
        if self.session and (self.session.status()["state"] == "stopped" or not wanted_input):
            self.close()
        if wanted_input and wanted_input != self.input:
            self._attempt(f"{wanted_input.title} cannot be used", lambda: self._install_input(wanted_input))
        if self.session and wanted_output != self.output:
            title = wanted_output.title if wanted_output else "The output"
            self._attempt(f"{title} cannot be used", lambda: self._install_output(wanted_output))
        if self.session:
            self._enable(enabled)
        if self.session:
            self._attempt("It cannot run", self._follow_stop_button)
        if self.session:
            self._attempt("The decoder cannot be saved", self._keep_decoder)

    def _attempt(self, what: str, job: Callable[[], None]) -> None:
        _, retry_at, count = self._failures.get(what, ("", 0.0, 0))
        if time.monotonic() >= retry_at:
            try:
                job()
                self._failures.pop(what, None)
            except Exception as error:
                log.error("%s. %s", what, cause := explain(error))
                wait = min(_LONGEST_WAIT_SECONDS, 2.0 ** min(count + 1, 10))
                self._failures[what] = (f"{what}. {cause[-400:]}", time.monotonic() + wait, count + 1)

    def _install_input(self, entry: Entry) -> None:
        if self.session:
            try:
                self.session.suspend()
                self.session.swap("acquisition", entry.reference, input_keys(self._home, entry))
            except Exception:
                # The subject has turned away from the old input, so it must not go on driving the device.
                self.close()
                raise
        else:
            self._recover_runs()
            self.session = start_session(home_session(self._home, entry), out=self._home.runs, suspended=True)
            self._restore_settings(PROMPTS)
        self.input = entry
        self._restore_settings(entry.name)

    def _install_output(self, entry: Entry | None) -> None:
        assert self.session
        # The old one goes first, so that it is out of use even if the new one is refused.
        if self.output:
            self.session.suspend()
            self.session.swap("application", TASK, {"application.devices": []})
            self.output = None
            self.describe()
        if entry:
            self.session.suspend()
            self.session.swap("application", TASK, {f"application.{OUTPUT}.device": entry.reference})
            self.output = entry
            self._restore_settings(entry.name)

    def _restore_settings(self, owner: str) -> None:
        assert self.session
        settings = self._memory.kept.settings.get(owner, {})
        try:
            self.session.set(settings)
        except CraniuxError:
            for key, value in settings.items():
                try:
                    self.session.set({key: value})
                except CraniuxError as error:
                    log.warning("A saved setting of %s no longer fits, and is left out. %s", owner, error)
        self.describe()

    def describe(self) -> None:
        assert self.session
        self.parts = {role: self.session.describe(role) for role in ROLES}

    def _recover_runs(self) -> None:
        self._home.runs.mkdir(exist_ok=True)
        for journal in find_journals(self._home.runs):
            try:
                log.info("Recovered %s.", recover(journal).path)
            except CraniuxError as error:
                log.error("%s", error)

    def _follow_stop_button(self) -> None:
        assert self.session
        status, now = self.session.status(), time.monotonic()
        if self._memory.kept.stopped:
            if status["state"] == "running":
                self.session.suspend()
        elif status["state"] == "running":
            if now > self._resume_at + _HEALTHY_SECONDS:
                self._resumes = 0
        elif not status["cause"]:
            self.session.resume()
        elif now >= self._resume_at:
            self._resumes += 1
            self._resume_at = now + min(_LONGEST_WAIT_SECONDS, 2.0 ** min(self._resumes, 10))
            if self._resumes % (_RESUMES_BEFORE_RESTART + 1):
                self.session.resume()
            else:
                self.close()

    def run_is_due(self) -> bool:
        """Whether the open run has had its time."""
        status = self.session.status() if self.session else None
        if not status or status["run"] != self._run or status["state"] != "running":
            self._run, self._run_began = status["run"] if status else 0, time.monotonic()
        return time.monotonic() - self._run_began > 60 * self._home.about.run_minutes

    def new_run(self) -> None:
        assert self.session
        self._run_began = time.monotonic()
        self.session.new_run()

    def _keep_decoder(self) -> None:
        """A training may land after the phone has stopped waiting for it."""
        assert self.session
        results = self.session.status()["results"]
        scores = (results.get("trained_accuracy"), results.get("held_back_accuracy"))
        if any(scores) and scores != self._saved_scores:
            self.save_decoder()
            self._saved_scores = scores

    def take_up_decoder(self) -> None:
        """After a new decoder has set its own threshold: one that the subject has chosen holds, as after a reboot."""
        assert self.input
        self._restore_settings(self.input.name)
        self.save_decoder()

    def save_decoder(self) -> None:
        assert self.session and self.input
        self.session.save("processing", decoder_file(self._home, self.input))

    def close(self) -> None:
        session, self.session, self.input, self.output, self.parts = self.session, None, None, None, {}
        if session:
            self._before_closing()
            with suppress(CraniuxError):
                session.close()
