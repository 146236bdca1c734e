"""Memory that one process writes and another reads, on Linux. It has no name, and goes with the last that uses it."""

import mmap
import os
import time
from bisect import insort
from collections.abc import Sequence

from craniux.system import system
from craniux.wire import Part

# Only the pages that are written take memory.
SIZE = 1 << 31
_TRIM_SECONDS = 10.0


def map_shared(descriptor: int) -> mmap.mmap:
    memory = mmap.mmap(descriptor, SIZE)
    # A crash would otherwise write all of it out before the process could be replaced.
    system.keep_out_of_core_dumps(memory)
    return memory


class SharedMemory:
    """The writer's side. It hands out the lowest free stretch, so that the same few pages serve again and again."""

    def __init__(self) -> None:
        self.descriptor = system.new_memory_file()
        try:
            os.ftruncate(self.descriptor, SIZE)
            self.memory = map_shared(self.descriptor)
        except (OSError, OverflowError) as error:
            os.close(self.descriptor)
            raise OSError(f"no shared memory: {error}") from error
        self._taken: list[tuple[int, int]] = []
        # How far it was used since it was last trimmed, and how far before that.
        self._reach = self._earlier_reach = 0
        self._trim_at = 0.0

    def take(self, size: int) -> int | None:
        """The start of a free stretch, on a page's edge; None if there is no room."""
        start, size = 0, size + -size % mmap.PAGESIZE
        for first, end in self._taken:
            if first - start >= size:
                break
            start = end
        if start + size > SIZE:
            return None
        insort(self._taken, (start, start + size))
        self._reach = max(self._reach, start + size)
        return start

    def give_back(self, start: int) -> None:
        self._taken = [each for each in self._taken if each[0] != start]

    def write(self, start: int, parts: Sequence[Part]) -> None:
        for part in parts:
            self.memory[start : start + len(part)] = part
            start += len(part)

    def trim(self) -> None:
        """Return the pages that only a snapshot or a backlog needed, once they have lain unused for a while."""
        if time.monotonic() < self._trim_at:
            return
        self._trim_at = time.monotonic() + _TRIM_SECONDS
        if self._earlier_reach > 2 * self._reach:
            system.free_pages(self.memory, self._reach, self._earlier_reach - self._reach)
            self._earlier_reach = 0
        self._earlier_reach = max(self._earlier_reach, self._reach)
        self._reach = self._taken[-1][1] if self._taken else 0

    def close(self) -> None:
        """The mapping ends with its last view."""
        os.close(self.descriptor)
