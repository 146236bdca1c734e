"""The append-only, checksummed file that holds a run until its HDF5 file is closed and verified."""

import glob
import os
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from craniux import wire
from craniux.errors import CraniuxError
from craniux.places import replacing, second_places
from craniux.recording.records import RECORD_KINDS, ROLE_NUMBERS, STAMP, Stamp
from craniux.system import system

JOURNAL_VERSION = 1
SUFFIX = ".journal"
# Of an engine's rescued records that have been made a run by themselves. Their own run may still take them in.
HELD_SUFFIX = ".held"

_MARK = b"\x89CXJ"
# The mark, the entry's length, its CRC-32, and the CRC-32 of those twelve bytes.
_FRAME = struct.Struct("<4sIII")
_SEARCH_BYTES = 1 << 20
# Up to this size, joining an entry to its frame costs less than a second write.
_COPIED_BYTES = 1 << 16


def _header_entry(header: dict[str, Any]) -> bytes:
    stamp = STAMP.pack(b"", 0, 0, ROLE_NUMBERS["recorder"], RECORD_KINDS["header"], 0)
    return stamp + wire.pack({**header, "kind": "header", "journal_version": JOURNAL_VERSION})


def is_being_written(path: Path) -> bool:
    with path.open("rb") as file:
        return not system.lock(file)


class JournalWriter:
    """`size` bytes are written whole; `synced_size` of them would outlive a power cut."""

    def __init__(self, path: Path, mode: str = "r+b") -> None:
        self.path = path
        self._file = path.open(mode, buffering=0)
        system.lock(self._file)
        self.size = self.synced_size = self._file.seek(0, os.SEEK_END)
        self._dirty = False

    @classmethod
    def create(cls, path: Path, header: dict[str, Any]) -> "JournalWriter":
        journal = cls(path, "x+b")
        try:
            # Twice, since every other record depends on it.
            for _ in range(2):
                journal.append(_header_entry(header))
            journal.sync()
            system.sync_folder(path.parent)
        except OSError:
            journal.close()
            path.unlink()
            raise
        return journal

    def append(self, entry: bytes | memoryview) -> None:
        """Add an entry, or raise OSError and leave the journal as it was."""
        start = struct.pack("<4sII", _MARK, len(entry), zlib.crc32(entry))
        frame = start + struct.pack("<I", zlib.crc32(start))
        try:
            self._file.seek(self.size)
            for part in [frame, entry] if len(entry) > _COPIED_BYTES else [frame + entry]:
                remaining = memoryview(part)
                while remaining:
                    remaining = remaining[self._file.write(remaining) :]
        except OSError:
            self._file.truncate(self.size)
            raise
        self.size, self._dirty = self.size + _FRAME.size + len(entry), True

    def sync(self) -> None:
        """After a failure, `cut` it at `synced_size`: the system may drop those pages, and call the next sync good."""
        if self._dirty:
            system.sync(self._file.fileno())
            self.synced_size, self._dirty = self.size, False

    def cut(self, size: int) -> None:
        """Forget what lies beyond. The next sync is a real one."""
        self.size, self.synced_size = size, min(self.synced_size, size)
        self._dirty = True
        self._file.truncate(size)

    def is_in_place(self) -> bool:
        try:
            return os.path.samestat(self.path.stat(), os.fstat(self._file.fileno()))
        except OSError:
            return False

    def copy_to(self, path: Path, meanwhile: Callable[[], None]) -> None:
        """What is synced, read through the open file, which outlives its name. What cannot be read becomes damage."""
        with replacing(path) as partial, partial.open("wb") as copy:
            for start in range(0, self.synced_size, _SEARCH_BYTES):
                size, content = min(_SEARCH_BYTES, self.synced_size - start), b""
                with suppress(OSError):
                    self._file.seek(start)
                    content = self._file.read(size)
                copy.write(content.ljust(size, b"\0"))
                meanwhile()
        system.sync_folder(path.parent)

    def close(self) -> None:
        self._file.close()


class JournalReader:
    """Reads every good entry, also those after a damaged stretch, and can go on where it stopped."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.position = 0
        self.damaged_bytes = 0

    def entries(self, end: int | None = None) -> Iterator[tuple[Stamp, bytes]]:
        """Each entry's stamp and packed record, up to byte `end`."""
        with self._path.open("rb") as file:
            end = os.fstat(file.fileno()).st_size if end is None else end
            while self.position < end:
                file.seek(self.position)
                entry = self._read_entry(file, end)
                if entry is None:
                    resume = self._find_mark(file, self.position + 1, end)
                    self.damaged_bytes += resume - self.position
                    self.position = resume
                else:
                    self.position += _FRAME.size + STAMP.size + len(entry[1])
                    yield entry

    def _read_entry(self, file: IO[bytes], end: int) -> tuple[Stamp, bytes] | None:
        frame = file.read(_FRAME.size)
        if len(frame) < _FRAME.size:
            return None
        mark, length, checksum, frame_checksum = _FRAME.unpack(frame)
        room = min(wire.MAX_MESSAGE_BYTES, end - self.position - _FRAME.size)
        if mark != _MARK or frame_checksum != zlib.crc32(frame[:-4]) or not STAMP.size <= length <= room:
            return None
        stamp, packed = file.read(STAMP.size), file.read(length - STAMP.size)
        is_whole = len(stamp) == STAMP.size and zlib.crc32(packed, zlib.crc32(stamp)) == checksum
        return (Stamp(*STAMP.unpack(stamp)), packed) if is_whole else None

    @staticmethod
    def _find_mark(file: IO[bytes], start: int, end: int) -> int:
        for offset in range(start, end, _SEARCH_BYTES):
            file.seek(offset)
            if (found := file.read(_SEARCH_BYTES + len(_MARK)).find(_MARK)) >= 0:
                return min(end, offset + int(found))
        return end


def journals_in(folder: Path) -> list[Path]:
    """No hidden file is one, such as the `._` file that a Mac leaves beside each on a stick."""
    return sorted(folder.glob(f"[!.]*{SUFFIX}"))


def rescued_journals(session_id: str, *folders: Path) -> list[Path]:
    """What a session's engines still held when they ended, in this host's second places and in `folders`."""
    pattern = f"rescued-{glob.escape(session_id)}-*"
    found: set[Path] = set()
    for place in (*second_places(), *folders):
        with suppress(OSError):
            found.update(place.resolve().glob(pattern))
    return sorted(path for path in found if path.suffix in (SUFFIX, HELD_SUFFIX))


def read_header(path: Path) -> dict[str, Any]:
    """A journal's header; empty if both of its copies are damaged."""
    for stamp, packed in JournalReader(path).entries():
        if stamp.kind != RECORD_KINDS["header"]:
            break
        header: dict[str, Any] = wire.unpack(packed)
        if header["journal_version"] > JOURNAL_VERSION:
            raise CraniuxError(f"{path} was written by a newer Craniux. Update this one, and try again.")
        return header
    return {}
