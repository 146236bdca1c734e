"""Text files and paths as people really save and type them."""

import codecs
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from craniux.errors import CraniuxError

MAX_LINE_CHARACTERS = 200_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def detect_encoding(head: bytes) -> str:
    """The encoding that a file's first bytes mark; UTF-8 if they mark none."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if b"\0" in head[:2]:
        return "utf-16-le" if head[0] else "utf-16-be"
    return "utf-8"


def read_text(path: Path, most_bytes: int) -> str:
    """A whole file in UTF-8, UTF-16 or UTF-32, with `\\n` for every kind of line end."""
    try:
        with path.open("rb") as file:
            content = file.read(most_bytes + 1)
    except OSError as error:
        raise CraniuxError(f"Cannot read {path}: {error.strerror}. {path_advice(path)}") from error
    if len(content) > most_bytes:
        raise CraniuxError(f"{path} is over the limit of {most_bytes:,} bytes for such a file. Is it the right one?")
    try:
        text = content.decode(detect_encoding(content))
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise CraniuxError(f"{path}, line {line}: this is not UTF-8 or UTF-16 text. Save it as UTF-8.") from error
    return text.replace("\r\n", "\n").replace("\r", "\n")


@contextmanager
def read_lines(path: Path, most_bytes: int) -> Iterator[Iterator[str]]:
    """As `read_text`, but line by line, for a file too large to hold."""
    if path.stat().st_size > most_bytes:
        raise CraniuxError(f"{path} is over the limit of {most_bytes:,} bytes for such a file. Split it.")
    with path.open("rb") as binary:
        encoding = detect_encoding(binary.read(4))
    with path.open(encoding=encoding, errors="replace") as file:

        def lines() -> Iterator[str]:
            for number, line in enumerate(iter(lambda: file.readline(MAX_LINE_CHARACTERS), ""), 1):
                if "\ufffd" in line or "\0" in line:
                    raise CraniuxError(f"{path}, line {number}: this is not UTF-8 or UTF-16 text. Save it as UTF-8.")
                if len(line) == MAX_LINE_CHARACTERS:
                    raise CraniuxError(f"{path}, line {number}: it is over the limit of {len(line):,} characters.")
                yield line

        yield lines()


def path_advice(path: str | Path) -> str:
    """For one that is not found. In TOML's double quotes, `data\\new.edf` has a line break."""
    is_escaped = any(character in str(path) for character in "\b\f\n\r\t")
    return "A backslash was read as an escape. Put the path in single quotes." if is_escaped else "Check the path."


def resolve_path(typed: str, folder: str | Path = "") -> Path:
    """An absolute path. A relative one starts at `folder`, and backslashes part folders on every system."""
    # Explorer's "Copy as path" adds these.
    if len(typed) > 2 and typed[0] == typed[-1] == '"':
        typed = typed[1:-1]
    base = Path(folder) if Path(folder).is_dir() else Path()
    path = base / os.path.expanduser(typed)
    if "\\" in typed and not os.path.exists(path):
        path = base / os.path.expanduser(typed.replace("\\", "/"))
    return Path(os.path.abspath(path))
