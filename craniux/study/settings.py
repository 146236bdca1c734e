"""The grid of settings, each as a whole session that another process can run."""

import hashlib
import itertools
import json
import math
import os
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from craniux import wire
from craniux.engine import registry, user_files
from craniux.engine.roles import ROLES
from craniux.engine.slot import Slot
from craniux.errors import CraniuxError
from craniux.offline.evaluation import evaluation_config, scorer_slot
from craniux.session.config import absolute_reference
from craniux.study.worker import PackedSession

MOST_SETTINGS = 1000
_SESSION_KEYS = ("session", "preset")
_VALUE = re.compile(r"""'[^']*'|"[^"]*"|[\[\]{},]|[^\[\]{},'"]+|.""", re.DOTALL)
_LIBRARIES = ("numpy", "scipy", "scikit-learn", "pyriemann", "numba", "mne")


@dataclass
class Setting:
    """`values` are those that were varied. `fingerprint` changes with all that could change its results."""

    values: dict[str, Any]
    session: PackedSession
    fingerprint: str


def split_values(text: str) -> list[str]:
    """At the commas that are outside brackets and quotes."""
    values, depth = [""], 0
    for piece in _VALUE.findall(text):
        depth += (piece in ("[", "{")) - (piece in ("]", "}"))
        if piece == "," and not depth:
            values.append("")
        else:
            values[-1] += piece
    if depth or not all(each.strip() for each in values):
        raise CraniuxError(
            f"'{text:.80}' has an empty value or an open bracket. Write values as in 1,2 or [C3,C4],[Cz]."
        )
    return [
        each.strip()[1:-1] if re.fullmatch(r"""'[^']*'|"[^"]*\"""", each.strip()) else each.strip() for each in values
    ]


def grid(session: str, varied: Sequence[str], changes: Mapping[str, str]) -> list[Setting]:
    """Every combination. `session` may be several, with commas between."""
    sessions = [session] if os.path.exists(session) else split_values(session)
    axes = {"session": sessions} if len(sessions) > 1 else {}
    for given in varied:
        key, equals, values = (each.strip() for each in given.partition("="))
        if not (key and equals):
            raise CraniuxError(f"'{given:.80}' is not KEY=A,B. Write it as in processing.gain=1,2, with no spaces.")
        if key in axes or key in changes or (key in _SESSION_KEYS and axes.keys() & _SESSION_KEYS):
            raise CraniuxError(f"{key} is given twice. Give all its values at once, as in --vary {key}=A,B")
        axes[key] = split_values(values)
    for key in (key for key, values in axes.items() if len(set(values)) < len(values)):
        raise CraniuxError(f"{key} has a value twice. Use a decimal point, and put a list in brackets, as in [8,13].")
    if (count := math.prod(map(len, axes.values()))) > MOST_SETTINGS:
        raise CraniuxError(f"These are {count:,} settings, over the limit of {MOST_SETTINGS:,}. Vary fewer values.")
    return [
        _setting(sessions[0], dict(zip(axes, each, strict=True)), changes) for each in itertools.product(*axes.values())
    ]


def label_of(values: Mapping[str, Any]) -> str:
    """A session by its name, and any other value after the last part of its key, if that tells the keys apart."""
    ends = [key.rpartition(".")[2] for key in values]
    names = ends if len(set(ends)) == len(ends) else list(values)
    words = [
        str(value) if name in _SESSION_KEYS else f"{name} {value}"
        for name, value in zip(names, values.values(), strict=True)
    ]
    return ", ".join(words) or "the session"


def _setting(session: str, values: dict[str, str], changes: Mapping[str, str]) -> Setting:
    """Its engines are built here, so that a mistyped key ends the study before it begins."""
    session = next((values[key] for key in _SESSION_KEYS if key in values), session)
    try:
        config = evaluation_config(
            session, {**changes, **{k: v for k, v in values.items() if k not in _SESSION_KEYS}}, ""
        )
        config.evaluate.scorer = absolute_reference(config.evaluate.scorer, "evaluate.scorer")
        roles = ROLES if config.evaluate.application else ROLES[:2]
        slots = [
            *(Slot(role, part, 0) for role in roles for part in config.roles[role].slots()),
            scorer_slot(config, 0),
        ]
    except CraniuxError as error:
        raise CraniuxError(f"With {label_of(values)}: {error}" if values else str(error)) from error
    files = [found[0] for slot in slots if (found := registry.split_file_reference(slot.reference))]
    packed = PackedSession(wire.pack(config), {path: _sources_of(Path(path)) for path in files})
    used = [path for slot in slots for path in _files_used_by(slot)]
    fingerprint = hashlib.sha256(wire.pack([packed, states_of(used), _installation()])).hexdigest()
    return Setting({key: _typed(text) for key, text in values.items()}, packed, fingerprint)


def _typed(text: str) -> Any:
    """A number or a truth, if it would be written the same way again."""
    with suppress(ValueError, RecursionError):
        if isinstance(value := json.loads(text), int | float) and math.isfinite(value) and json.dumps(value) == text:
            return value
    return text


def _sources_of(engine: Path) -> dict[str, bytes]:
    own = user_files.Source(engine, engine.read_bytes())
    sources = [own, *user_files.imported_by(own).values()]
    return {each.path.relative_to(engine.parent).as_posix(): each.content for each in sources}


def _files_used_by(slot: Slot) -> list[str]:
    """Those that its parameters name, and the modules of an installed class."""
    component = slot.component
    values = [getattr(component, name) for name, declared in component.declared_parameters.items() if declared.path]
    modules = [sys.modules.get(each.__module__) for each in type(component).__mro__]
    values += [getattr(module, "__file__", "") for module in modules if not user_files.is_users(module)]
    return [path for value in values for path in (value if isinstance(value, list) else [value]) if path]


def states_of(paths: Iterable[str | Path]) -> list[tuple[bytes, int, int]]:
    """The name, size and time of each file that exists."""
    found = []
    for path in paths:
        with suppress(OSError, ValueError):
            state = os.stat(path)
            found.append((os.fsencode(path), state.st_size, state.st_mtime_ns))
    return found


@cache
def _installation() -> str:
    """An editable install changes without a new version."""
    core, engines = (Path(sys.modules[name].__path__[0]) for name in ("craniux", "craniux.engines"))
    states = states_of(sorted({*core.rglob("*.py"), *engines.rglob("*.py")}))
    return hashlib.sha256(wire.pack([states, [metadata.version(name) for name in _LIBRARIES]])).hexdigest()
