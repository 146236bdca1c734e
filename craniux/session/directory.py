"""How a client finds a live session: a private file in its folder, and a copy in the user's, should that go."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from craniux.errors import CraniuxError, listing
from craniux.places import user_folder, write_private
from craniux.system import system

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
            f"or end it with: craniux ctl --dir {system.quoted(folder)} stop"
        )
    write_claim(folder / _NAME, address=address, key=key)
    # Without a home folder a client only has to be given --dir.
    with suppress(CraniuxError):
        write_claim(user_folder() / "live" / session_id, address=address, key=key, folder=str(folder.resolve()))


def withdraw(folder: Path, session_id: str) -> None:
    for path in (folder / _NAME, user_folder() / "live" / session_id):
        with suppress(OSError):
            path.unlink()


def _live_sessions() -> dict[Path, dict[str, Any]]:
    """This user's on this host, by the folder that each was given."""
    sessions = {}
    for copy in sorted((user_folder() / "live").glob("[!.]*")):
        with suppress(OSError):
            if found := read_claim(copy):
                sessions[Path(found["folder"])] = found
            else:
                copy.unlink()
    return sessions


def find_session(folder: str | Path | None) -> dict[str, Any]:
    sessions = _live_sessions()
    if folder is None:
        if len(sessions) > 1:
            raise CraniuxError(f"Sessions run in {listing(sessions)}. Name one with --dir.")
        if not sessions:
            raise CraniuxError("No session is running on this host. Start one with `craniux run`.")
        return next(iter(sessions.values()))
    if not (found := live_session(Path(folder)) or sessions.get(Path(folder).resolve())):
        raise CraniuxError(f"No session is running in {folder}. Give the --out folder of one that is.")
    return found
