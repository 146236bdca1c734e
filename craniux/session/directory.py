"""How a client finds a live session: a private file in its folder, and a pointer in the user's."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from craniux.errors import CraniuxError, listing
from craniux.places import user_folder, write_private

_NAME = ".craniux-live"


def write_claim(path: Path, **facts: Any) -> None:
    """A private file that holds only as long as this process lives."""
    write_private(path, json.dumps({"pid": os.getpid(), "started": psutil.Process().create_time(), **facts}))


def read_claim(path: Path) -> dict[str, Any] | None:
    with suppress(OSError, ValueError, KeyError, TypeError, psutil.Error):
        found: dict[str, Any] = json.loads(path.read_text(encoding="utf-8"))
        owner = psutil.Process(found["pid"])
        if abs(owner.create_time() - found["started"]) < 2 and owner.status() != psutil.STATUS_ZOMBIE:
            return found
    return None


def live_session(folder: Path) -> dict[str, Any] | None:
    """The address and key of the session that records into this folder, if its launcher still lives."""
    return read_claim(folder / _NAME)


def announce(folder: Path, session_id: str, address: tuple[str, int], key: str) -> None:
    if other := live_session(folder):
        raise CraniuxError(
            f"A session (process {other['pid']}) already records into {folder}. Give another --out, "
            f"or end it with: craniux ctl --dir {folder} stop"
        )
    write_claim(folder / _NAME, address=address, key=key)
    # Without a home folder a client only has to be given --dir.
    with suppress(CraniuxError):
        write_private(user_folder() / "live" / session_id, str(folder.absolute()))


def withdraw(folder: Path, session_id: str) -> None:
    for path in (folder / _NAME, user_folder() / "live" / session_id):
        with suppress(OSError):
            path.unlink()


def live_folders() -> list[Path]:
    """The folders of this user's live sessions on this host."""
    folders = []
    for pointer in sorted((user_folder() / "live").glob("[!.]*")):
        with suppress(OSError):
            if live_session(folder := Path(pointer.read_text(encoding="utf-8"))):
                folders.append(folder)
            else:
                pointer.unlink()
    return list(dict.fromkeys(folders))


def find_session(folder: str | Path | None) -> dict[str, Any]:
    if folder is None:
        folders = live_folders()
        if len(folders) > 1:
            raise CraniuxError(f"Sessions run in {listing(folders)}. Name one with --dir.")
        if not folders:
            raise CraniuxError("No session is running on this host. Start one with `craniux run`.")
        folder = folders[0]
    if not (found := live_session(Path(folder))):
        raise CraniuxError(f"No session is running in {folder}. Give the --out folder of one that is.")
    return found
