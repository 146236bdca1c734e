"""Child processes that end when their parent does, and the pipes between the two."""

import logging
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import IO

from craniux import wire
from craniux.messages.to_parent import Beat, Piece, Saved, ToParent
from craniux.system import system
from craniux.transport.pulse import VARIABLE, Pulse

# A block's arrays are too small to gain from threads, and idle BLAS threads spin on the cores that the ring needs.
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
# Each run has a builder thread of its own, and glibc would keep what each has freed. Other systems ignore these.
RETURN_MEMORY = {"MALLOC_ARENA_MAX": "1", "MALLOC_MMAP_THRESHOLD_": "4194304", "MALLOC_TRIM_THRESHOLD_": "8388608"}
# An engine frees and needs a block's arrays again and again, and glibc would have each of their pages fault anew.
KEEP_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(16 << 20), "MALLOC_TRIM_THRESHOLD_": str(32 << 20)}
_SECONDS_TO_LEAVE = 8.0


def spawn(
    module: str,
    *arguments: str,
    capture_log: bool = False,
    environment: dict[str, str] | None = None,
    pulse: Pulse | None = None,
) -> "subprocess.Popen[bytes]":
    """Start `python -m module` outside the terminal's process group, so that Ctrl+C reaches only the launcher."""
    python, variables = system.python()
    return subprocess.Popen(
        [python, "-P", "-m", module, *arguments],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE if capture_log else None,
        env={
            **os.environ,
            **ONE_THREAD,
            **variables,
            **(environment or {}),
            "PYTHONIOENCODING": "utf-8",
            VARIABLE: pulse.handle if pulse else "",
        },
        **system.child_options(capture_log, pulse.descriptors if pulse else ()),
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
    """A process's view of whatever started it. This one serves a role that runs as a thread.

    `gone` is set when the process is to leave. It is ended if that takes more than `patience` seconds.
    """

    def __init__(self, tell: Callable[[ToParent], None]) -> None:
        self.tell = tell
        self.gone = threading.Event()
        self.patience = _SECONDS_TO_LEAVE
        self.pulse: Pulse | None = None
        # Whether the pipe has closed. Without that, `gone` was a signal to this process alone.
        self.has_let_go = False

    def beat(self, allowance: float, doing: str = "") -> None:
        """Promise another beat within `allowance` seconds. Without it this process is taken for hung."""
        self.tell(Beat(allowance, doing))

    def flush(self) -> None:
        """Wait, for a second at most, until all that was told would outlive this process."""


class PipeParent(Parent):
    """The parent at the other end of standard input and output. Telling it something never waits for it.

    What it has not taken yet gives way to newer messages of the same kind, so nothing piles up and nothing is missed.
    """

    def __init__(self) -> None:
        self._incoming, self._outgoing = take_pipes()
        self._unsent: dict[object, ToParent] = {}
        self._news, self._is_writing = threading.Condition(), False
        super().__init__(self._enqueue)
        self.pulse = Pulse.inherited()
        first = wire.read_frame(self._incoming)
        if first is None:
            raise SystemExit(0)
        self.packed_setup = first
        # As at a shutdown, when every process gets it at once.
        signal.signal(signal.SIGTERM, lambda number, frame: self.gone.set())
        system.take_closing_for_sigterm()
        for target in (self._write, self._await_end, self._enforce_leaving):
            threading.Thread(target=target, name="parent", daemon=True).start()

    def beat(self, allowance: float, doing: str = "") -> None:
        super().beat(allowance, doing)
        system.watch_for_hang(allowance)

    def _enqueue(self, message: ToParent) -> None:
        key = message.number if isinstance(message, Piece) else getattr(message, "kind", type(message))
        with self._news:
            if self._unsent.pop(key, None) and isinstance(message, Saved) and message.kind == "state":
                needed = set(message.pieces)
                self._unsent = {
                    name: each for name, each in self._unsent.items() if type(name) is not int or name in needed
                }
            self._unsent[key] = message
            self._news.notify_all()

    def flush(self) -> None:
        with self._news:
            self._news.wait_for(lambda: not (self._unsent or self._is_writing), 1.0)

    def _write(self) -> None:
        with suppress(OSError):
            while True:
                with self._news:
                    self._is_writing = False
                    self._news.notify_all()
                    self._news.wait_for(lambda: self._unsent)
                    self._is_writing = True
                    message = self._unsent.pop(Beat, None) or self._unsent.pop(next(iter(self._unsent)))
                wire.write_frame(self._outgoing, wire.pack(message))

    def _await_end(self) -> None:
        self._incoming.read()
        self.has_let_go = True
        self.gone.set()

    def _enforce_leaving(self) -> None:
        self.gone.wait()
        time.sleep(self.patience)
        os._exit(1)
