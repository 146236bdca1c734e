"""`craniux new`."""

import keyword
import re
from pathlib import Path
from typing import Annotated

import typer

import craniux
from craniux.errors import CraniuxError, unknown
from craniux.places import require_legal
from craniux.system import system

from ..terminal import printable

_HOW_TO_RUN = {
    "acquisition": ("playback", "acquisition.engine={}"),
    "stage": ("center-out", "acquisition.stages={},ar-spectrum"),
    "processing": ("center-out", "processing.engine={}"),
    "application": ("push-pull", "application.engine={}"),
    "device": ("threshold-crossing", "application.out.device={}"),
}


def new(
    role: Annotated[str, typer.Argument(help=f"One of: {', '.join(_HOW_TO_RUN)}.")],
    name: Annotated[str, typer.Argument(help="The file to write, with or without .py.")],
) -> None:
    """Write a small working engine, stage or device to start from."""
    import inspect

    from craniux.engine import registry

    kind = role.strip().casefold()
    if kind not in _HOW_TO_RUN:
        raise unknown("role", role, _HOW_TO_RUN)
    path = Path(name if name.lower().endswith(".py") else f"{name}.py").expanduser()
    if not re.fullmatch(r"\w[\w-]{0,63}", path.stem):
        raise CraniuxError(f"'{printable(name):.80}' will not do. A name is up to 64 letters, digits, '-' and '_'.")
    require_legal(path)
    template = Path(inspect.getfile(registry.load(kind, "template"))).read_text(encoding="utf-8")
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(template.replace("class Template(", f"class {_class_name(path.stem)}("))
    except FileExistsError:
        raise CraniuxError(f"{path} exists, and is left as it is. Choose another name.") from None
    except OSError as error:
        raise CraniuxError(f"{path} cannot be written: {error.strerror}. Check the folder.") from None
    preset, setting = _HOW_TO_RUN[kind]
    lines = [
        f"Wrote {path}. Edit it, and then:",
        f"  craniux check {system.quoted(path)}",
        f"  craniux run {preset} --set {system.quoted(setting.format(path))} --seconds 30",
    ]
    print(printable("\n".join(lines)))


def _class_name(stem: str) -> str:
    name = "".join(word[:1].upper() + word[1:] for word in re.split(r"[_-]", stem))
    usable = name.isidentifier() and not keyword.iskeyword(name) and name not in craniux.__all__
    return name if usable else "My" + re.sub(r"\W", "", name, flags=re.ASCII)
