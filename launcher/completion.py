"""What the shell offers on Tab, beyond subcommands and options."""

import glob
import os
from contextlib import suppress

import typer

from craniux.engine import registry
from craniux.errors import CraniuxError


def format_names() -> list[str]:
    return list(registry.installed("converter"))


def part_names() -> list[str]:
    kinds = (*registry.COMPONENT_KINDS, "scorer", "companion", "preset")
    return sorted({name for kind in kinds for name in registry.installed(kind)})


def session_names(incomplete: str) -> list[str]:
    """Presets and session files. With none of those, the shell offers every file."""
    start = glob.escape(incomplete)
    found = [
        *(name for name in registry.installed("preset") if name.startswith(incomplete)),
        *glob.glob(f"{start}*.toml"),
    ]
    return [*found, *glob.glob(f"{start}*{os.sep}")] if found else []


def session_keys(context: typer.Context) -> list[str]:
    """The keys for `--set`, once a session is named. No engine file is run for it."""
    from craniux.session.files import load_session

    keys = []
    # While an option lacks its value, the parser leaves the arguments unassigned.
    named = [context.params.get("session"), *context.args[:1], context.params.get("preset")]
    with suppress(CraniuxError):
        for role in load_session(next(filter(None, named), "")).roles.values():
            keys.append(f"{role.name}.engine")
            for slot in role.slots():
                if slot["reference"] in registry.installed(slot["kind"]):
                    start = ".".join(filter(None, (role.name, slot["id"])))
                    keys += [
                        f"{start}.{name}" for name in registry.load(slot["kind"], slot["reference"]).declared_parameters
                    ]
    return keys
