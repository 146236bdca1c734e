"""The lab's key, which every host of a session must hold."""

import hashlib
from pathlib import Path

from zmq.utils import z85

from craniux.errors import CraniuxError
from craniux.places import user_folder, write_private
from craniux.text import read_text

_PREFIX = "craniux-key-1:"


def key_path() -> Path:
    return user_folder() / "lab.key"


def write_key(path: Path, key: str) -> None:
    write_private(path, f"{_PREFIX}{z85.decode(key.encode()).hex()}\n")


def read_key(path: Path) -> str:
    text = read_text(path, 1000).strip()
    try:
        secret = bytes.fromhex(text.removeprefix(_PREFIX))
    except ValueError:
        secret = b""
    if not text.startswith(_PREFIX) or len(secret) != 32:
        raise CraniuxError(f"{path} is not a Craniux key. Give the file that `craniux keys export` wrote.")
    return str(z85.encode(secret).decode())


def lab_key() -> str:
    if not key_path().exists():
        raise CraniuxError(
            "This host has no key, and a session on several hosts needs one. Run `craniux keys new` and "
            "`craniux keys export lab.key` on one host, and `craniux keys import lab.key` on the others."
        )
    return read_key(key_path())


def fingerprint(key: str) -> str:
    """Short, and safe to show: equal on hosts that hold the same key."""
    return hashlib.sha256(key.encode()).hexdigest()[:12]
