"""The script that a trusted page includes, and the folder of the browser's extension. They share their parts."""

import json
from pathlib import Path
from typing import Any

from craniux.places import write_private
from craniux.system import system

PAGES = Path(__file__).with_name("pages")
_PARTS, _EXTENSION = Path(__file__).with_name("script"), Path(__file__).with_name("extension")
_SHARED = ("dialogs.js", "finder.js", "layer.js", "flashes.js", "selector.js")


def page_script() -> str:
    """A page that has it twice runs it once."""
    parts = "\n".join((_PARTS / name).read_text("utf-8") for name in (*_SHARED, "own_page.js"))
    return f"if (!window.craniux?.state) {{\n{parts}}}\n"


def write_extension(folder: Path, settings: dict[str, Any]) -> None:
    """`settings` hold the token. A browser reads them again whenever it looks for the session."""
    system.make_private_folder(folder)
    sources = [*_EXTENSION.iterdir(), *(_PARTS / name for name in _SHARED), PAGES / "keys.js", PAGES / "style.css"]
    files = {path.name: path.read_text("utf-8") for path in sources}
    for name, text in {"session.json": json.dumps(settings), **files, "craniux.js": page_script()}.items():
        if not (path := folder / name).is_file() or path.read_text("utf-8", "replace") != text:
            write_private(path, text)
