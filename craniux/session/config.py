"""A session as its file and `--set` describe it."""

import copy
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from craniux.engine import registry
from craniux.engine.further_sources import KEY as FURTHER
from craniux.engine.roles import ROLES
from craniux.errors import CraniuxError, unknown
from craniux.messages.parts import TRUSTED_FILES, PartConfig, Settings
from craniux.schema import (
    About,
    Evaluation,
    Limits,
    NetworkTable,
    Realtime,
    RecorderTable,
    Step,
    as_list,
    checked,
    updated,
)
from craniux.session.classes import as_references
from craniux.session.saved import read_settings
from craniux.text import resolve_path

TABLES = ("limits", "network", "realtime", "recorder", "evaluate")
TOP_KEYS = (*About.model_fields, *ROLES, *TABLES, "protocol", "companions", "extends")
_ID = re.compile(r"[\w-]{1,64}")


def absolute_reference(reference: object, key: str, folder: str = "") -> str:
    """An installed name in lower case, or `file.py:Class` with the file's absolute path."""
    if not isinstance(reference, str) or not reference.strip():
        raise CraniuxError(f"{key} must be a name or a .py file, not {reference!r:.60}.", key)
    if in_file := registry.split_file_reference(reference.strip()):
        return str(resolve_path(in_file[0], folder)) + (f":{in_file[1]}" if in_file[1] else "")
    return reference.strip().casefold()


def _names(value: Any) -> list[str]:
    names = as_list(value)
    if not isinstance(names, list):
        raise CraniuxError(f"{value!r:.60} is not a list of names. Write them with commas between.")
    return [str(name) for name in names]


def short_name(reference: str) -> str:
    """A reference without its folder, which may differ from day to day."""
    return re.split(r"[\\/]", reference)[-1]


def default_id(reference: str) -> str:
    return re.sub(r"[^\w-]", "_", re.sub(r"\.py(:.*)?$", "", short_name(reference)))


def _with_absolute_paths(settings: Any, folder: str) -> Any:
    """Those of a further source, whose class is not loaded here."""
    if not isinstance(settings, dict):
        return settings
    paths = {key: str(resolve_path(str(settings[key]), folder)) for key in ("file", "events") if settings.get(key)}
    if "engine" in settings:
        paths["engine"] = absolute_reference(settings["engine"], f"acquisition.{FURTHER}", folder)
    return settings | paths


@dataclass
class Part:
    """An engine, stage or device. `folders` says where each parameter was written, for relative paths."""

    reference: str
    parameters: dict[str, Any] = field(default_factory=dict)
    folders: dict[str, str] = field(default_factory=dict)
    # Values from an earlier use. One that the class no longer declares is dropped, not refused.
    remembered: dict[str, Any] = field(default_factory=dict)

    def assign(self, name: str, value: Any, folder: str) -> None:
        if name == FURTHER and isinstance(value, dict):
            value = {source: _with_absolute_paths(settings, folder) for source, settings in value.items()}
        self.parameters[name], self.folders[name] = value, folder

    def config(self, part_id: str, kind: str) -> PartConfig:
        part = copy.deepcopy(self)
        return PartConfig(
            id=part_id,
            kind=kind,
            reference=part.reference,
            parameters=part.parameters,
            folders=part.folders,
            remembered=part.remembered,
        )


@dataclass
class RoleConfig:
    """`engines` keeps parameters by engine name. `written_for` is the engine that the protocol assumes."""

    name: str
    engine: str = ""
    written_for: str = ""
    host: str = ""
    engines: dict[str, Part] = field(default_factory=dict)
    stages: dict[str, Part] = field(default_factory=dict)
    devices: dict[str, Part] = field(default_factory=dict)
    loaded_from: str = ""
    loaded: Settings | None = None

    @property
    def parts(self) -> dict[str, Part]:
        """By id; the engine's is empty."""
        return {"": self.engines.setdefault(self.engine, Part(self.engine)), **self.stages, **self.devices}

    def slots(self) -> list[PartConfig]:
        """What a `Chain` is built from."""
        kinds = {"": self.name, **dict.fromkeys(self.stages, "stage"), **dict.fromkeys(self.devices, "device")}
        return [part.config(name, kinds[name]) for name, part in self.parts.items()]

    def add(self, kind: str, name: str, part: Part) -> None:
        key = f"{self.name}.{name}"
        if (kind == "device") != (self.name == "application"):
            home = "the application" if kind == "device" else "acquisition or processing"
            raise CraniuxError(f"{key}: a {kind} belongs to {home}. Move it there.", key)
        if not _ID.fullmatch(name):
            raise CraniuxError(f"{key}: an id is up to 64 letters, digits, '-' and '_'.", key)
        if name in self.stages:
            raise CraniuxError(f'{key}: two stages have this id. Give one of them another, with id = "...".', key)
        (self.devices if kind == "device" else self.stages)[name] = part

    def set(self, key: str, value: Any, folder: str) -> None:
        """`key` is without the role."""
        full_key = f"{self.name}.{key}"
        part_id, _, name = key.partition(".") if "." in key else ("", "", key)
        if key == "engine":
            further = self.parts[""].parameters.get(FURTHER) if self.engine else None
            self.engine = absolute_reference(value, full_key, folder)
            if further:
                # They belong to the rig, whichever amplifier it has.
                self.parts[""].assign(FURTHER, further, folder)
            self.loaded_from, self.loaded = "", None
        elif key == "host":
            self.host = str(value).strip()
        elif key == "load":
            self._load(resolve_path(str(value), folder))
        elif key == "stages":
            self._choose_stages(_names(value), folder)
        elif key == "devices":
            self.devices = {each: self._part(each, full_key) for each in _names(value) if each in self.devices}
        elif part_id == FURTHER:
            source, _, setting = name.partition(".")
            known = copy.deepcopy(self.parts[""].parameters.get(FURTHER, {}))
            if not setting or not isinstance(known, dict) or not isinstance(known.setdefault(source, {}), dict):
                raise CraniuxError(f"Name one setting, as in {self.name}.{FURTHER}.emg.engine=udp.", full_key)
            known[source][setting] = value
            self.parts[""].assign(FURTHER, known, folder)
        elif part_id and name == "device":
            reference = absolute_reference(value, full_key, folder)
            if part_id not in self.devices or self.devices[part_id].reference != reference:
                self.add("device", part_id, Part(reference))
        elif part_id and name == "stage":
            self._part(part_id, full_key)
            self.stages[part_id] = Part(absolute_reference(value, full_key, folder))
        else:
            self._part(part_id, full_key).assign(name, value, folder)

    def _part(self, part_id: str, key: str) -> Part:
        if part_id not in self.parts:
            error = unknown("stage or device", part_id, [*self.stages, *self.devices])
            raise CraniuxError(f"{key}: {error}", key)
        return self.parts[part_id]

    def _choose_stages(self, names: list[str], folder: str) -> None:
        """Each name is the id of a stage that stays, a stage to add, or `id:stage`."""
        before, self.stages = self.stages, {}
        for name in names:
            stage_id, colon, reference = name.partition(":")
            if not colon or not _ID.fullmatch(stage_id) or reference[:1] == "\\":
                stage_id, reference = "", name
            if name in before:
                self.add("stage", name, before[name])
            elif name.casefold() != "none":
                reference = absolute_reference(reference, f"{self.name}.stages", folder)
                self.add("stage", stage_id or default_id(reference), Part(reference))

    def _load(self, path: Path) -> None:
        key = f"{self.name}.load"
        settings = read_settings(path, self.name)
        for part_id, saved in settings.items():
            theirs = short_name(saved["reference"])
            if part_id not in self.parts:
                raise CraniuxError(
                    f"{path} holds {self.name}.{part_id} ({theirs}), which this session lacks. Add it.", key
                )
            if theirs != (ours := short_name(self.parts[part_id].reference)):
                raise CraniuxError(
                    f"{path} was saved from '{theirs}', not '{ours}'. Choose or swap that in first.", key
                )
        for part_id, saved in settings.items():
            saved["parameters"].pop(TRUSTED_FILES, None)
            for name, value in saved["parameters"].items():
                self.parts[part_id].assign(name, value, "")
        self.loaded_from, self.loaded = str(path), settings


@dataclass
class SessionConfig:
    name: str = ""
    about: About = field(default_factory=About)
    roles: dict[str, RoleConfig] = field(default_factory=lambda: {role: RoleConfig(role) for role in ROLES})
    protocol: list[Step] = field(default_factory=list)
    companions: dict[str, Part] = field(default_factory=dict)
    limits: Limits = field(default_factory=Limits)
    network: NetworkTable = field(default_factory=NetworkTable)
    realtime: Realtime = field(default_factory=Realtime)
    recorder: RecorderTable = field(default_factory=RecorderTable)
    evaluate: Evaluation = field(default_factory=Evaluation)

    @property
    def hosts(self) -> dict[str, str]:
        """Each process's host; empty for the launcher's own."""
        return {**{name: role.host for name, role in self.roles.items()}, "recorder": self.recorder.host}

    @property
    def optional_roles(self) -> list[str]:
        """The roles that may skip the protocol's orders, since it was written for another engine."""
        return [name for name, role in self.roles.items() if role.engine != role.written_for]

    def changed(self, changes: Mapping[str, Any], folder: str = "") -> "SessionConfig":
        """A copy with these keys set. What chooses a part comes first, so that its parameters find it."""
        config = copy.deepcopy(self)
        ranks = {"engine": 0, "stages": 1, "devices": 1, "stage": 2, "device": 2, "load": 3}
        for key in sorted(changes, key=lambda key: ranks.get(key.rpartition(".")[2], 4)):
            config.assign(key.strip(), as_references(changes[key]), folder or str(Path.cwd()))
        config.check()
        return config

    def assign(self, key: str, value: Any, folder: str) -> None:
        """Set one key in place, without `check`."""
        top, _, rest = key.partition(".")
        if top in About.model_fields and not rest:
            self.about = updated(self.about, {top: value}, "")
        elif top == "protocol":
            self._set_protocol(rest, value)
        elif top == "companions" and not rest:
            self.companions = {name: self.companions.get(name, Part(name)) for name in _names(value) if name != "none"}
        elif top not in TOP_KEYS:
            raise unknown("key", key, [*TOP_KEYS[:-1], *(f"{role}.{rest}" for role in ROLES if rest)], key)
        elif not rest or top not in (*ROLES, *TABLES, "companions"):
            raise CraniuxError(f"'{key}' cannot be set. Name one setting, as in processing.gain=2.", key)
        elif top in ROLES:
            self.roles[top].set(rest, value, folder)
        elif top == "companions":
            name, _, option = rest.partition(".")
            self.companions.setdefault(name, Part(name)).assign(option, value, folder)
        elif top == "evaluate" and rest not in Evaluation.model_fields:
            self.evaluate.parameters = {**self.evaluate.parameters, rest: value}
        else:
            setattr(self, top, updated(getattr(self, top), {rest: value}, f"{top}."))

    def _set_protocol(self, key: str, value: Any) -> None:
        if not key and isinstance(value, list) and value and all(isinstance(each, dict) for each in value):
            self.protocol = [checked(Step, each, "protocol.") for each in value]
            return
        steps = {step.name: step for step in self.protocol}
        name, _, setting = key.partition(".")
        wanted = [name] if key else [each for each in _names(value) if each != "none"]
        for missing in set(wanted) - steps.keys():
            raise unknown("protocol step", missing, steps, "protocol")
        if not key:
            # A step that is named is wanted, and none can go back to one that is left out.
            gone = steps.keys() - {*wanted, "continue", "suspend"}
            self.protocol = [
                updated(step, {"skip": False} | ({"on_failure": "stop"} if step.on_failure in gone else {}), "")
                for step in map(steps.__getitem__, wanted)
            ]
            return
        change = {setting: value}
        if setting.partition(".")[0] in ROLES:
            change = {"set": {**steps[name].set, setting: value}}
        self.protocol = [
            updated(step, change, f"protocol.{name}.") if step.name == name else step for step in self.protocol
        ]

    def check(self) -> None:
        """Refuse what no engine has to be loaded for."""
        for name, role in self.roles.items():
            if not role.engine:
                raise CraniuxError(
                    f'The session names no {name} engine. Add engine = "..." under [{name}]; '
                    "`craniux engines` lists them.",
                    f"{name}.engine",
                )
        names = [step.name for step in self.protocol]
        for step in self.protocol:
            for key in [*step.set, *step.do]:
                if key.partition(".")[0] not in ROLES or "." not in key:
                    raise CraniuxError(
                        f"The protocol's step '{step.name}' names '{key}'. "
                        "Start it with a role, as in processing.train.",
                        "protocol",
                    )
            if step.on_failure not in ("stop", "continue", "suspend", *names):
                raise unknown("on_failure", step.on_failure, ["stop", "continue", "suspend", *names], "protocol")
