"""The names that Windows takes for files, and the arguments that its shells leave to the program."""

import glob
import os
import re
from pathlib import PureWindowsPath

_FORBIDDEN = re.compile(r'[<>:"|?*\x00-\x1f]')
_DEVICE = re.compile(r"(con|prn|aux|nul|com[1-9]|lpt[1-9]) *(\..*)?", re.IGNORECASE)
_PATTERN_OF_FILES = re.compile(r"[^=]*[*?][^=]*\.[A-Za-z]\w*")


def name_problem(path: str) -> str:
    """A colon would name a hidden stream of another file, and `con` the console."""
    # Windows puts this before a device's name when it makes a path absolute.
    parsed = PureWindowsPath(path.removeprefix("\\\\.\\"))
    for name in parsed.parts[bool(parsed.anchor) :]:
        if found := _FORBIDDEN.search(name):
            stray = " Leave out a backslash before a closing quote." * (found[0] == '"')
            return f"Windows takes no {found[0]!r} in a name.{stray or ' Choose another.'}"
        if _DEVICE.fullmatch(name):
            return f"Windows keeps the name '{name}' for a device. Choose another."
    return ""


def expanded(arguments: list[str]) -> list[str]:
    """A note or a reason stays as it is, even if it looks like a path."""
    found: list[str] = []
    for place, argument in enumerate(arguments):
        before = arguments[:place]
        is_remark = before[-1:] == ["--bad"] or (before[:1] == ["ctl"] and bool({"note", "bad"} & {*before}))
        found += [argument] if is_remark else _filled_in(argument)
    return found


def _filled_in(argument: str) -> list[str]:
    """Only what is plainly a path. Any other `~`, `*` or `%` is someone's text, such as a note."""
    if argument.startswith(("~\\", "~/")):
        argument = os.path.expanduser(argument)
    return (_PATTERN_OF_FILES.fullmatch(argument) and sorted(glob.glob(argument))) or [argument]
