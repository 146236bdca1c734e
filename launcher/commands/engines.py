"""`craniux engines`."""

from typing import Annotated, Any

import typer

from craniux.errors import CraniuxError, unknown

from ..completion import part_names
from ..terminal import JsonOption, brief, show


def engines(
    name: Annotated[
        str,
        typer.Argument(
            help="Describe this engine, stage, device or .py file, or print PRESET.toml.", autocompletion=part_names
        ),
    ] = "",
    as_json: JsonOption = False,
    markdown: Annotated[bool, typer.Option("--markdown", help="Print the reference, as in docs/engines.md.")] = False,
) -> None:
    """List the engines, stages, devices and presets, or describe one."""
    from craniux.engine import registry
    from craniux.session.files import load_session, preset_path

    from .. import reference

    kinds = reference.KINDS
    if markdown and not name:
        print(reference.whole_page(), end="")
        return
    if not name:
        listed = {kind: {each: _summary(kind, each) for each in registry.installed(kind)} for kind in kinds}
        listed["preset"] = {each: load_session(each).about.description for each in registry.installed("preset")}
        show(listed, as_json)
        return
    if in_file := registry.split_file_reference(name):
        classes = list(registry.classes_in_file(in_file[0]).values())
    else:
        classes = [registry.load(kind, name) for kind in kinds if name.casefold() in registry.installed(kind)]
    if not classes and (preset := name.casefold().removesuffix(".toml")) in registry.installed("preset"):
        print(preset_path(preset).read_text(encoding="utf-8"), end="")
        return
    if not classes:
        raise unknown("engine", name, [each for kind in (*kinds, "preset") for each in registry.installed(kind)])
    # A file may hold several classes of one kind.
    named = {each.__name__ if in_file else each.kind: each.describe() for each in classes}
    if markdown:
        print("\n".join(reference.section(title if in_file else name, each) for title, each in named.items()), end="")
    else:
        show({title: each if as_json else _readable(each) for title, each in named.items()}, as_json)


def _summary(kind: str, name: str) -> str:
    from craniux.engine import registry

    try:
        return str(registry.load(kind, name).describe()["help"].partition("\n")[0])
    except CraniuxError as error:
        return f"(unavailable: {error})"


def _readable(described: dict[str, Any]) -> dict[str, Any]:
    def parameter(each: dict[str, Any]) -> str:
        default = "auto" if each["default"] is None else brief(each["default"]) or "empty"
        notes = [f"{default} {each['unit']}".strip(), " | ".join(map(str, each["choices"])), "live" * each["live"]]
        return f"{each['help']} ({'; '.join(filter(None, notes))})"

    return {
        "about": " ".join(described["help"].split()),
        "parameters": {name: parameter(each) for name, each in described["parameters"].items()},
        "outputs": {
            name: f"{each['help']} ({each['unit']})".removesuffix(" ()") for name, each in described["outputs"].items()
        },
        "models": {name: each["help"] for name, each in described["models"].items()},
        "actions": {name: " ".join(text.split()) for name, text in described["actions"].items()},
    }
