"""The one exception that users are meant to see, and help for wording it."""

import difflib
import importlib
import traceback
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType


class CraniuxError(Exception):
    """A mistake or a condition that the user can fix. The message names the cause and the fix.

    `key` is the setting at fault, so that a form can show the message beside its field.
    """

    def __init__(self, message: str, key: str = "") -> None:
        super().__init__(message)
        self.key = key


def unknown(what: str, name: str, known: Iterable[str], key: str = "") -> CraniuxError:
    """The error for a name that does not exist, with the nearest one that does."""
    by_folded = {option.casefold(): option for option in known}
    nearest = difflib.get_close_matches(name[:200].casefold(), by_folded, n=1, cutoff=0.5)
    hint = f" Did you mean '{by_folded[nearest[0]]}'?" if nearest else ""
    choices = f" Choose from: {listing(by_folded.values(), 24)}." if by_folded else " There are none."
    return CraniuxError(f"Unknown {what} '{name[:200]}'.{hint}{choices}", key)


def listing(names: Iterable[object], most: int = 8) -> str:
    """The names with commas between them, cut short after `most`."""
    texts = [str(name) for name in names]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def require(module: str, extra: str) -> ModuleType:
    """Import an optional library, or name the command that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise CraniuxError(
            f"This needs the optional library '{module}' ({error}). "
            f'In the Craniux folder, run: pip install ".[{extra}]"'
        ) from error


def explain(error: BaseException) -> str:
    """A `CraniuxError`'s message, or a traceback that starts where the framework calls the engine."""
    if isinstance(error, CraniuxError):
        return str(error)
    core = Path(__file__).parent
    ours = [core / package for package in ("engine", "ring", "session", "transport")]
    frames = error.__traceback__
    while frames and Path(frames.tb_frame.f_code.co_filename).parent in ours:
        frames = frames.tb_next
    return "".join(traceback.format_exception(type(error), error, frames or error.__traceback__)).rstrip()
