"""Which phones may see and command the service.

A code is good for one phone, which gets a token in exchange. Each code and each phone is a file of its own, so that
`craniux home pair` and `revoke` need no word with the running service. Tokens are stored only as hashes.
"""

import datetime
import hashlib
import math
import secrets
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from craniux.errors import CraniuxError, unknown
from craniux.system import system

from .settings import read_json, write_json

CODE_DIGITS = 8
FREE_GUESSES = 5
_FIRST_WAIT_SECONDS, _LONGEST_WAIT_SECONDS = 30.0, 3600.0


def _digest(secret: str) -> str:
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


class Pairing:
    def __init__(self, home: Path, clock: Callable[[], float] = time.time) -> None:
        self._folder, self._clock = home / "pairing", clock
        self._guesses = self._folder / "guesses.json"

    def new_code(self, seconds: float) -> str:
        """It also ends a wait that wrong guesses have caused."""
        system.make_private_folder(self._folder)
        code = f"{secrets.randbelow(10**CODE_DIGITS):0{CODE_DIGITS}}"
        write_json(self._folder / f"code-{_digest(code)}.json", {"expires": self._clock() + seconds})
        self._guesses.unlink(missing_ok=True)
        return code

    def pair(self, typed: str, name: str) -> str:
        """A new phone's token. Guesses are counted over all links, and across restarts."""
        now, guesses = self._clock(), {"count": 0, "time": 0.0}
        with suppress(CraniuxError):
            guesses.update(read_json(self._guesses))
        if guesses["count"] >= FREE_GUESSES:
            wait = min(_LONGEST_WAIT_SECONDS, _FIRST_WAIT_SECONDS * 2 ** min(10, guesses["count"] - FREE_GUESSES))
            # A clock that was set back must not lock the subject out for years.
            if 0 < (left := guesses["time"] + wait - now) <= wait:
                raise CraniuxError(f"Too many wrong codes. Try again in {math.ceil(left)} seconds.")
        # Counted first: if that cannot be written, the guess is not looked at.
        write_json(self._guesses, {"count": guesses["count"] + 1, "time": now})
        path = self._folder / f"code-{_digest(''.join(each for each in typed if each.isalnum()))}.json"
        if not path.is_file() or read_json(path)["expires"] < now:
            raise CraniuxError("That code is wrong, used or too old. Check it, or ask the lab for a new one.")
        token = secrets.token_urlsafe(32)
        phone = {
            "name": "".join(filter(str.isprintable, name))[:40].strip() or "phone",
            "paired": datetime.date.fromtimestamp(now).isoformat(),
            "token": _digest(token),
        }
        write_json(self._phone_file(_digest(token)[:8]), phone)
        path.unlink()
        self._guesses.unlink(missing_ok=True)
        return token

    def _phone_file(self, phone: str) -> Path:
        return self._folder / f"phone-{phone}.json"

    def identify(self, token: str) -> str:
        """The id of the phone that has this token; empty if none does."""
        digest = _digest(token)
        with suppress(CraniuxError, KeyError):
            if secrets.compare_digest(read_json(self._phone_file(digest[:8]))["token"], digest):
                return digest[:8]
        return ""

    def is_paired(self, phone: str) -> bool:
        return bool(phone) and self._phone_file(phone).is_file()

    def phones(self) -> list[dict[str, Any]]:
        found = []
        for path in sorted(self._folder.glob("phone-*.json")):
            with suppress(CraniuxError, KeyError):
                phone = read_json(path)
                found.append({"id": path.stem.removeprefix("phone-"), "name": phone["name"], "paired": phone["paired"]})
        return found

    def revoke(self, phone: str) -> None:
        """One phone by its id, or with `all` every phone and every unused code."""
        if phone == "all":
            for path in self._folder.glob("*.json"):
                path.unlink()
        elif phone in (known := [each["id"] for each in self.phones()]):
            self._phone_file(phone).unlink()
        else:
            raise unknown("phone", phone, known)
