"""The folder that a session records into, and the second places that it turns to when that fails."""

import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from craniux.places import second_places
from craniux.system import system


class RecordingFolder:
    """`path` is where runs go now, and `chosen` where the user wanted them. `failure` is why the two differ."""

    def __init__(self, chosen: Path, session_id: str) -> None:
        self.chosen = self.path = chosen
        self.places = [chosen, *(place / session_id for place in second_places())]
        self.failure = ""
        self._descriptor: int | None = None

    def enter(self, path: Path, renamed_to: Path | None = None) -> None:
        """Hold on to the folder itself, so that it is known again under another name."""
        old, self.path, self._descriptor = self._descriptor, path, None
        if old is not None:
            os.close(old)
        with suppress(OSError):
            self._descriptor = system.open_folder(renamed_to or path)

    def problem(self) -> str:
        """Why nothing more can be made in it; empty if all is well."""
        try:
            now = self.path.stat()
            if self._descriptor is not None and not os.path.samestat(now, os.fstat(self._descriptor)):
                return "it has been renamed or removed"
        except FileNotFoundError:
            return "it has been renamed or removed"
        except OSError as error:
            return str(error.strerror)
        return "" if os.access(self.path, os.W_OK) else "it has become read-only"

    def new_name(self) -> Path | None:
        """After a rename, where the system tells that."""
        with suppress(OSError):
            found = None if self._descriptor is None else system.path_of(self._descriptor)
            if found and os.path.samestat(found.stat(), os.fstat(self._descriptor or -1)):
                return found
        return None

    def next_places(self, room: int) -> Iterator[Path]:
        """The later places that can be made, and have `room` bytes free."""
        for place in self.places[self.places.index(self.path) + 1 :]:
            with suppress(OSError):
                system.make_private_folder(place.parent)
                place.mkdir(exist_ok=True)
                if shutil.disk_usage(place).free > room:
                    yield place

    def remove(self, names: Iterable[str]) -> None:
        """As far as that can still be done."""
        for name in names:
            with suppress(OSError):
                os.unlink(self.path / name if self._descriptor is None else name, dir_fd=self._descriptor)

    def free_bytes(self) -> int:
        try:
            return shutil.disk_usage(self.path).free
        except OSError:
            return 0

    def alarm(self) -> str:
        if self.path == self.chosen:
            return ""
        cause = f": {self.failure}" if self.failure else ""
        return f"{self.chosen} has failed{cause}. The runs go to {self.path}; copy them from there afterwards."
