"""Child processes that end when their parent does, and the pipes between the two."""

import logging
import os
import queue
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import IO

from craniux import wire
from craniux.messages.to_parent import Beat, ToParent

# A block's arrays are too small to gain from threads, and idle BLAS threads spin on the cores that the ring needs.
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
# Each run has a builder thread of its own, and glibc would keep what each has freed. Other systems ignore these.
RETURN_MEMORY = {"MALLOC_ARENA_MAX": "1", "MALLOC_MMAP_THRESHOLD_": "524288", "MALLOC_TRIM_THRESHOLD_": "2097152"}
_SECONDS_TO_LEAVE = 6.0


def spawn(
    module: str, *arguments: str, capture_log: bool = False, environment: dict[str, str] | None = None
) -> "subprocess.Popen[bytes]":
    """Start `python -m module` outside the terminal's process group, so that Ctrl+C reaches only the launcher."""
    return subprocess.Popen(
        [sys.executable, "-P", "-m", module, *arguments],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE if capture_log else None,
        env={**os.environ, **ONE_THREAD, **(environment or {}), "PYTHONIOENCODING": "utf-8"},
        # Not a new session: Linux shares the cores evenly between those, whatever a process's priority.
        process_group=None if sys.platform == "win32" else 0,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )


def take_pipes() -> tuple[IO[bytes], IO[bytes]]:
    """In the child: the pipes from and to the parent. From here on, what anyone prints goes to the log."""
    incoming, outgoing = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    with open(os.devnull) as nothing:
        os.dup2(nothing.fileno(), 0)
    sys.stdout = sys.stderr
    logging.basicConfig(format="%(levelname)s %(message)s")
    logging.getLogger("craniux").setLevel(logging.INFO)
    return incoming, outgoing


def exit_when_closed(incoming: IO[bytes]) -> None:
    """End this process as soon as its parent closes the pipe, or dies."""

    def wait() -> None:
        incoming.read()
        os._exit(0)

    threading.Thread(target=wait, daemon=True).start()


class Parent:
    """A process's view of whatever started it. This one serves a role that runs as a thread."""

    def __init__(self, tell: Callable[[ToParent], None]) -> None:
        self.tell = tell
        self.gone = threading.Event()

    def beat(self, allowance: float) -> None:
        """Promise another beat within `allowance` seconds. Without it this process is taken for hung."""
        self.tell(Beat(allowance))


class PipeParent(Parent):
    """The parent at the other end of standard input and output. Telling it something never waits for it."""

    def __init__(self, patience: float = _SECONDS_TO_LEAVE) -> None:
        self._incoming, self._outgoing = take_pipes()
        self._frames: queue.Queue[bytes] = queue.Queue(maxsize=64)
        super().__init__(self._enqueue)
        first = wire.read_frame(self._incoming)
        if first is None:
            raise SystemExit(0)
        self.packed_setup = first
        threading.Thread(target=self._write, name="to parent", daemon=True).start()
        threading.Thread(target=self._await_end, args=(patience,), name="from parent", daemon=True).start()

    def beat(self, allowance: float) -> None:
        super().beat(allowance)
        # If the parent is dead and this process hangs with the GIL held, only the kernel can end it.
        if hasattr(signal, "alarm"):
            signal.alarm(min(int(allowance) + 20, 2**30))

    def _enqueue(self, message: ToParent) -> None:
        with suppress(queue.Full):
            self._frames.put_nowait(wire.pack(message))

    def _write(self) -> None:
        with suppress(OSError):
            while True:
                wire.write_frame(self._outgoing, self._frames.get())

    def _await_end(self, patience: float) -> None:
        self._incoming.read()
        self.gone.set()
        time.sleep(patience)
        os._exit(1)
