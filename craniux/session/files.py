"""Reads and writes session files, and finds presets."""

import datetime
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from craniux import wire
from craniux.engine import registry
from craniux.engine.further_sources import KEY as FURTHER
from craniux.engine.roles import ROLES
from craniux.errors import CraniuxError, unknown
from craniux.places import replacing
from craniux.schema import About, Step, checked, updated
from craniux.session.config import TABLES, TOP_KEYS, Part, RoleConfig, SessionConfig, absolute_reference, default_id
from craniux.text import read_text, resolve_path

FORMAT_VERSION = 1
MAX_FILE_BYTES = 4_000_000
_MAX_EXTENDS = 8
# What TOML makes of a drive's path in double quotes. A relative one is told by `path_advice` when it is not found.
_ESCAPED_PATH = re.compile(r"[A-Za-z]:(?! ).*[\b\f\t\r]", re.DOTALL)


def preset_path(name: str) -> Path:
    """A preset's entry point names the package that holds `<name>.toml`."""
    return Path(registry.load("preset", name).__file__).parent / f"{name.strip().casefold()}.toml"


def load_session(session: str | Path | SessionConfig, changes: Mapping[str, Any] | None = None) -> SessionConfig:
    """A session file or a preset, with changes such as `{"processing.gain": 2}`."""
    config = session if isinstance(session, SessionConfig) else _read(_find(str(session), ""), 0)
    return config.changed(changes or {})


def _find(name: str, folder: str) -> Path:
    path = resolve_path(name, folder)
    is_preset = name.strip().casefold() in registry.installed("preset")
    if is_preset and not path.suffix:
        return preset_path(name)
    if path.suffix or "/" in name or "\\" in name or path.is_file():
        return path
    raise CraniuxError(f"{unknown('preset', name, registry.installed('preset'))} Or give a .toml file.")


def _parse(path: Path) -> dict[str, Any]:
    text = read_text(path, MAX_FILE_BYTES)
    try:
        table = tomllib.loads(text)
    except RecursionError:
        raise CraniuxError(f"{path} is nested deeper than the limit of {wire.MAX_NESTING}.") from None
    except ValueError as error:
        hint = "Text needs straight quotes, and a number a decimal point."
        if "\\" in text and ("escape" in str(error).lower() or "hex" in str(error) or re.search(r'""\w:\\', text)):
            hint = "Write a Windows path in single quotes, as in 'C:\\data\\run.edf'."
        if (where := re.search(r"at line (\d+)", str(error))) and "\xa0" in text.split("\n")[int(where[1]) - 1]:
            hint = f"Line {where[1]} holds a no-break space. Type a plain one in its place."
        raise CraniuxError(f"{path} is not valid TOML: {error}. {hint}") from None
    wire.check_nesting(table, str(path))
    version = table.pop("format_version", FORMAT_VERSION)
    if version != FORMAT_VERSION:
        raise CraniuxError(f"{path} has format {version!r:.20}, and this Craniux reads {FORMAT_VERSION}. Update it.")
    return dict(_plain(table, path))


def _plain(value: Any, path: Path) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item, path) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item, path) for item in value]
    if isinstance(value, str) and _ESCAPED_PATH.match(value):
        raise CraniuxError(f"{path}: in {value!r} a backslash was read as an escape. Put the path in single quotes.")
    if isinstance(value, int) and abs(value) >= 2**63:
        raise CraniuxError(f"{path}: a number is over the limit of 2^63.")
    return value.isoformat() if isinstance(value, datetime.date | datetime.time) else value


def _read(path: Path, depth: int) -> SessionConfig:
    table, folder = _parse(path), str(path.parent)
    config = SessionConfig()
    if "extends" in table:
        if depth >= _MAX_EXTENDS:
            raise CraniuxError(f"{path}: 'extends' goes in a circle, or deeper than the limit of {_MAX_EXTENDS}.")
        config = _read(_find(str(table.pop("extends")), folder), depth + 1)
    config.name = path.stem
    try:
        _merge(config, table, folder)
    except CraniuxError as error:
        raise CraniuxError(f"{path}: {error}", error.key) from None
    return config


def _merge(config: SessionConfig, table: dict[str, Any], folder: str) -> None:
    for key in table.keys() - set(TOP_KEYS):
        raise unknown("key", key, TOP_KEYS, key)
    config.about = updated(config.about, {key: table[key] for key in About.model_fields if key in table}, "")
    for name in TABLES:
        setattr(config, name, updated(getattr(config, name), table.get(name, {}), f"{name}."))
    for name in ROLES:
        _merge_role(config.roles[name], _table(table.get(name, {}), name), folder, "protocol" in table)
    for name, options in _table(table.get("companions", {}), "companions").items():
        _assign(config.companions.setdefault(name, Part(name)), _table(options, f"companions.{name}"), folder)
    if "protocol" in table:
        steps = _tables(table["protocol"], "protocol")
        config.protocol = [
            checked(Step, {"name": f"step {number}", **step}, "protocol.") for number, step in enumerate(steps, 1)
        ]


def _merge_role(role: RoleConfig, table: dict[str, Any], folder: str, new_protocol: bool) -> None:
    for key in ("engine", "host"):
        if key in table:
            role.set(key, table.pop(key), folder)
    if "written_for" in table:
        role.written_for = absolute_reference(table.pop("written_for"), f"{role.name}.written_for", folder)
    elif new_protocol or not role.written_for:
        role.written_for = role.engine
    for name, parameters in _table(table.pop("engines", {}), f"{role.name}.engines").items():
        reference = absolute_reference(name, f"{role.name}.engines", folder)
        part = role.engines.setdefault(reference, Part(reference))
        _assign(part, _table(parameters, f"{role.name}.engines.{name}"), folder)
    if "stages" in table:
        role.stages = {}
        for stage in _tables(table.pop("stages"), f"{role.name}.stages"):
            reference = absolute_reference(stage.pop("stage", None), f"{role.name}.stages.stage", folder)
            role.add("stage", str(stage.pop("id", default_id(reference))), part := Part(reference))
            _assign(part, stage, folder)
    for name, given in _table(table.pop("devices", {}), f"{role.name}.devices").items():
        device = _table(given, f"{role.name}.devices.{name}")
        if "device" in device or name not in role.devices:
            role.set(f"{name}.device", device.pop("device", None), folder)
        _assign(role.devices[name], device, folder)
    inherited, given = role.parts[""].parameters.get(FURTHER), table.get(FURTHER)
    if isinstance(inherited, dict) and isinstance(given, dict) and given:
        table[FURTHER] = inherited | {name: _further(inherited.get(name), each) for name, each in given.items()}
    load = table.pop("load", None)
    for name, value in table.items():
        if name and name in role.parts and isinstance(value, dict):
            _assign(role.parts[name], value, folder)
        else:
            role.parts[""].assign(name, value, folder)
    if load:
        role.set("load", load, folder)


def _further(inherited: Any, given: Any) -> Any:
    """A further source keeps its settings, unless it gets another engine."""
    are_tables = isinstance(inherited, dict) and isinstance(given, dict)
    return inherited | given if are_tables and given.get("engine") in (None, inherited.get("engine")) else given


def _assign(part: Part, parameters: dict[str, Any], folder: str) -> None:
    for name, value in parameters.items():
        part.assign(name, value, folder)


def _table(value: Any, key: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise CraniuxError(f"'{key}' must be a table. Write [{key}] on a line of its own above its settings.", key)
    return dict(value)


def _tables(value: Any, key: str) -> list[dict[str, Any]]:
    if not (isinstance(value, list) and all(isinstance(each, dict) for each in value)):
        raise CraniuxError(f"'{key}' must be a list of tables. Write [[{key}]] above each.", key)
    return [dict(each) for each in value]


def _parameters(part: Part, kind: str) -> dict[str, Any]:
    """With paths made absolute, since the file may be saved into another folder. TOML has no None."""
    try:
        declared = registry.load(kind, part.reference).declared_parameters
    except (CraniuxError, AttributeError):
        declared = {}
    values = {
        name: "auto" if value is None else value for name, value in {**part.remembered, **part.parameters}.items()
    }
    for name, value in values.items():
        if name in declared and declared[name].path and value and name in part.folders:
            given = declared[name].validate(value)
            paths = [
                str(resolve_path(each, part.folders[name])) for each in (given if isinstance(given, list) else [given])
            ]
            values[name] = paths if isinstance(given, list) else paths[0]
    return values


def session_table(config: SessionConfig) -> dict[str, Any]:
    """The session as its file would hold it."""
    table = {"format_version": FORMAT_VERSION, **config.about.model_dump(exclude_defaults=True)}
    for name, role in config.roles.items():
        others = [part for each, part in role.engines.items() if each != role.engine and part.parameters]
        optional = {
            "host": role.host,
            "written_for": role.written_for if name in config.optional_roles else "",
            "load": role.loaded_from,
            "engines": {part.reference: _parameters(part, name) for part in others},
            "stages": [
                {"stage": part.reference, "id": each, **_parameters(part, "stage")}
                for each, part in role.stages.items()
            ],
            "devices": {
                each: {"device": part.reference, **_parameters(part, "device")} for each, part in role.devices.items()
            },
        }
        table[name] = {"engine": role.engine, **_parameters(role.parts[""], name)}
        table[name].update({key: value for key, value in optional.items() if value})
    optional = {name: getattr(config, name).model_dump(exclude_defaults=True) for name in TABLES}
    optional["companions"] = {name: _parameters(part, "companion") for name, part in config.companions.items()}
    optional["protocol"] = [step.model_dump(exclude_defaults=True) for step in config.protocol]
    return {**table, **{key: value for key, value in optional.items() if value}}


def save_session(config: SessionConfig, path: Path) -> list[str]:
    """The file takes its name only once it has been read back. Returns warnings of what it will not do."""
    import tomli_w

    if not path.suffix or (path.is_file() and path.suffix.casefold() != ".toml"):
        raise CraniuxError(f"{path} is no name for a session file. Give one that ends in .toml.")
    with replacing(path) as partial:
        try:
            partial.write_text(tomli_w.dumps(session_table(config)), encoding="utf-8")
            load_session(partial)
        except (CraniuxError, TypeError, ValueError) as error:
            cause = str(error).replace(f"{partial}: ", "")
            raise CraniuxError(f"Nothing was saved, since the file would not open again. {cause}") from None
    return [
        f"{name}.{part_id + '.' * bool(part_id)}{key} is also in {role.loaded_from}, whose value wins."
        for name, role in config.roles.items()
        for part_id, saved in (role.loaded or {}).items()
        for key, value in saved["parameters"].items()
        if part_id in role.parts and role.parts[part_id].parameters.get(key, value) != value
    ]
