"""A user's texts on disk, each a plain file of UTF-8. A session writes files of its own, and changes no earlier one."""

import datetime
import re
from contextlib import suppress
from itertools import count
from pathlib import Path
from unicodedata import category

from craniux import CraniuxError
from craniux.places import write_private
from craniux.system import system
from craniux.text import read_text

_MOST_BYTES = 1 << 20
_MOST_READ = 200
_SENTENCE = re.compile(r"[^.?!\n]+[.?!]?")


def now_as_name() -> str:
    return datetime.datetime.now().strftime("%Y-%m-%d %H.%M.%S")


def folder_name(subject: str) -> str:
    """No two subjects share one, in any script."""
    return "".join(each if each in "-_" or category(each)[0] in "LMN" else f"%{ord(each):02X}" for each in subject)


class TextFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.refusals: dict[Path, str] = {}

    def newest(self) -> list[str]:
        """The texts, from the one that was written last. What is too large or cannot be read is passed over."""
        dated, texts = [], []
        for path in (self.path / "texts").glob("[!.]*.[tT][xX][tT]"):
            with suppress(OSError):
                dated.append((path.stat().st_mtime_ns, path))
        for _, path in sorted(dated, reverse=True)[:_MOST_READ]:
            try:
                texts.append(read_text(path, _MOST_BYTES).replace("\0", ""))
            except CraniuxError as error:
                self.refusals[path] = str(error)
        return texts

    def keep(self, keeper: str, number: int, text: str) -> None:
        """Whole or not at all, also across a power cut."""
        write_private(path := self.path / "texts" / f"{keeper} {number}.txt", text)
        system.sync_folder(path.parent)


def words_to_learn(texts: list[str], most: int) -> str:
    """Each sentence once, since a text that took several days is in several files."""
    sentences = dict.fromkeys(each.strip() for text in texts for each in _SENTENCE.findall(text))
    return "\n".join(sentences)[:most]


def save_letter(folder: Path, text: str) -> Path:
    names = (f"letter {now_as_name()}{f' ({number})' * (number > 1)}.txt" for number in count(1))
    path = next(folder / name for name in names if not (folder / name).exists())
    write_private(path, text + "\n")
    system.sync_folder(folder)
    return path
