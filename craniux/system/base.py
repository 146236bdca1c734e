"""What Craniux asks of an operating system. A method's body here is what holds where a system has nothing better."""

import mmap
import os
import socket
import sys
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, TypeVar

T = TypeVar("T")


class System(ABC):
    """`init` is what starts a service at boot."""

    name = sys.platform
    init = "systemd"
    is_linux = False
    is_posix = True

    # Files

    def sync(self, descriptor: int) -> None:
        """Return once a file's content would outlive a power cut."""
        os.fsync(descriptor)

    def sync_folder(self, folder: Path) -> None:
        """The same for a new or renamed file's name."""
        if (descriptor := self.open_folder(folder)) is not None:
            try:
                self.sync(descriptor)
            finally:
                os.close(descriptor)

    @abstractmethod
    def open_folder(self, folder: Path) -> int | None:
        """A descriptor that follows it through a rename; None where a folder cannot be opened."""

    def path_of(self, descriptor: int) -> Path | None:
        """An open folder's present name, where the system tells that."""
        return None

    def release_pages(self, path: Path, end: int = 0) -> None:
        """Have a file written out from now on, and its pages used again: up to byte `end`, or all. It never waits.

        Otherwise a large file fills the memory, and is then written in one burst that holds everything else up.
        """
        return

    @abstractmethod
    def lock(self, file: IO[bytes]) -> bool:
        """False if another has locked it. The lock ends with the open file, and keeps nobody from reading."""

    def patiently(self, operation: Callable[[], T]) -> T:
        """Rename, remove or open a file that another program may be holding for a moment."""
        return operation()

    def name_problem(self, path: Path) -> str:
        """Why no file may have this path, and what to do; empty if one may."""
        return ""

    def advice_on_writing(self, path: Path, error: OSError) -> str:
        return "Check the folder and its space."

    @abstractmethod
    def create_private_file(self, path: Path) -> None:
        """An empty one that only its owner can read."""

    @abstractmethod
    def make_private_folder(self, path: Path) -> None:
        """Also its parents, which are not private. One that exists stays as it is."""

    # Users

    def user_number(self, name: str = "") -> int | None:
        """This process's, or that of a name. 0 is root, and None is nobody's."""
        return None

    def user_name(self, number: int) -> str:
        return ""

    def has_group(self, name: str) -> bool:
        return False

    # Processes

    def python(self) -> tuple[str, dict[str, str]]:
        """The program and the variables that start this interpreter as the very process that is created."""
        return sys.executable, {}

    @abstractmethod
    def child_options(self, outlives_terminal: bool, descriptors: tuple[int, ...]) -> dict[str, Any]:
        """For `Popen`, so that Ctrl+C reaches only the parent. One that `outlives_terminal` cannot print to it."""

    @abstractmethod
    def describe_exit(self, code: int) -> str:
        """As in `it exited with code 1`."""

    def take_closing_for_sigterm(self) -> None:
        """Where closing a terminal would end this process at once, have it get SIGTERM and some time to act."""
        return

    @abstractmethod
    def prepare_stack_dump(self) -> None:
        """In a process whose parent may call `have_stack_dumped`."""

    @abstractmethod
    def watch_for_hang(self, allowance: float) -> None:
        """This process will be taken for hung unless it calls this again within that many seconds."""

    @abstractmethod
    def have_stack_dumped(self, pid: int) -> None:
        """Have a child that is past its allowance write where it is to its standard error."""

    @abstractmethod
    def shared_page(self, handle: str, size: int) -> tuple[str, mmap.mmap, tuple[int, ...]]:
        """New memory, or that of a parent's `handle`: its handle, itself, and the descriptors that children need."""

    # Time and priority. Only the real-time mode needs privileges, and none of the rest must succeed.

    def clock_through_sleep(self) -> float:
        """Seconds on a clock that goes on while the computer sleeps, as an amplifier does."""
        return time.perf_counter()

    def stay_prompt(self) -> None:
        """Keep this process's timers fine, and it from being slowed down for having no window in front."""
        return

    def favour_this_process(self) -> None:
        """Call it before any thread is started."""
        self.stay_prompt()

    @abstractmethod
    def defer_this_process(self) -> None:
        """Call it before any thread is started."""

    def defer_new_threads(self) -> None:
        """Have those that this thread starts give way to the process's others, where threads can differ."""
        return

    def step_aside(self, other_cores: list[int]) -> None:
        """For a thread in real-time mode that is about to start slow work, which would inherit that mode."""
        return

    def let_others_run(self) -> None:
        """For a loop that spins, so that two may share a core."""
        time.sleep(0)

    @abstractmethod
    def wait_finely(self, descriptor: int, seconds: float) -> bool:
        """Whether it has become readable, in a wait that is finer than a millisecond. Without one, False at once."""

    def usable_cores(self) -> int:
        return os.cpu_count() or 1

    def pin(self, cores: list[int]) -> str:
        """This and the next two return why the system refused, and after a full stop how to allow it."""
        return "this system does not pin processes. Leave it out."

    @abstractmethod
    def raise_priority(self) -> str:
        """As far as is safe."""

    def lock_memory(self) -> str:
        return "only Linux has it. Leave it out."

    # The network

    def can_limit_retransmission(self) -> bool:
        """Whether ZeroMQ's `tcp_maxrt` may be set. Where a socket refuses that option, it drops each connection."""
        return True

    # What only the shortcut between processes needs, which only Linux has.

    def local_socket(self, kind: int) -> socket.socket:
        raise OSError("no local sockets")

    def is_own_user(self, connection: socket.socket) -> bool:
        return False

    def send_descriptor(self, connection: socket.socket, message: bytes, descriptor: int) -> None:
        raise OSError("no local sockets")

    def receive_descriptors(self, connection: socket.socket, most_bytes: int) -> tuple[bytes, list[int]]:
        raise OSError("no local sockets")

    def new_poller(self) -> Any:
        """An `epoll`."""
        raise OSError("no epoll")

    def new_memory_file(self) -> int:
        raise OSError("no memory files")

    def keep_out_of_core_dumps(self, memory: mmap.mmap) -> None:
        return

    def free_pages(self, memory: mmap.mmap, start: int, length: int) -> None:
        return

    # The desktop

    def has_screen(self) -> bool:
        """Found out without loading Qt."""
        return True

    def expanded(self, arguments: list[str]) -> list[str]:
        """A command's arguments, with `~` and patterns of files filled in where the shell has not done so."""
        return arguments

    @abstractmethod
    def quoted(self, word: object) -> str:
        """As one word of a command that the user is to type."""

    @abstractmethod
    def speaker(self, language: str) -> list[str]:
        """The program that speaks its standard input; empty if there is none."""

    @abstractmethod
    def copier(self) -> list[str]:
        """The same for the clipboard."""


def accepts_tcp_option(number: int) -> bool:
    try:
        with socket.socket() as probe:
            probe.setsockopt(socket.IPPROTO_TCP, number, 5)
    except OSError:
        return False
    return True
