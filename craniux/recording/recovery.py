"""Turns the journals that a crash left behind into run files."""

from dataclasses import dataclass
from pathlib import Path

from craniux.errors import CraniuxError
from craniux.recording.journal import SUFFIX, is_being_written, read_header
from craniux.recording.writer import RunWriter


@dataclass
class Recovered:
    path: Path
    blocks: int
    damaged_bytes: int


def find_journals(folder: Path) -> list[Path]:
    if not folder.is_dir():
        raise CraniuxError(f"There is no folder {folder}. Give the folder that the session recorded into.")
    return sorted(folder.glob(f"*{SUFFIX}"))


def recover(journal: Path) -> Recovered:
    """Build a run from every good record. A damaged journal is kept beside the run; a whole one is removed."""
    if is_being_written(journal):
        raise CraniuxError(f"{journal} is being recorded now. Its session closes it when it stops.")
    read_header(journal)
    path = journal.with_suffix(".h5")
    copies = 0
    while path.exists():
        copies += 1
        path = journal.with_name(f"{journal.stem}-recovered{copies}.h5")
    writer = RunWriter(journal, path)
    try:
        writer.catch_up()
        if not writer.records:
            raise CraniuxError(f"{journal} holds no good record. It is left as it is.")
        writer.finish(recovered=True)
    except (OSError, RuntimeError) as error:
        writer.discard()
        raise CraniuxError(f"Cannot write {path}: {error}. The journal is kept; make room and try again.") from error
    except BaseException:
        writer.discard()
        raise
    if writer.damaged_bytes or writer.refused:
        journal.rename(path.with_suffix(".damaged"))
    else:
        journal.unlink()
    return Recovered(path, writer.blocks, writer.damaged_bytes)
