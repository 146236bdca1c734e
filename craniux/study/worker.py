"""One evaluation after another, in a process that an engine may take down without harm to the study."""

import gc
import hashlib
import logging
import os
import queue
import subprocess
import threading
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from msgspec import Struct

from craniux import __version__, wire
from craniux.errors import CraniuxError, explain
from craniux.offline.evaluation import NO_CONTROL, Evaluator, Played, are_the_same
from craniux.places import replacing, user_folder
from craniux.readers.recording import MARKED_BAD
from craniux.session.config import SessionConfig
from craniux.system import system
from craniux.transport import child

_ATTEMPTS = 2
_IDLE_SECONDS = 60.0
_MOST_WARNINGS = 20


class PackedSession(Struct):
    """`sources` has, for the path of each engine file, the texts of it and of the modules beside it."""

    config: bytes
    sources: dict[str, dict[str, bytes]]


class Task(Struct):
    session: PackedSession
    train: list[Played]
    test: list[Played]
    seed: int
    shuffle_labels: int | None
    permutations: int
    version: str = __version__


class Result(Struct):
    """`by_chance` has the metrics of each permutation. `is_given` tells of a decoder that was trained elsewhere."""

    metrics: dict[str, Any] = {}
    by_chance: list[dict[str, Any]] = []
    warnings: list[str] = []
    error: str = ""
    is_given: bool = False


_processes: dict[int, "subprocess.Popen[bytes]"] = {}


def perform(task: bytes) -> bytes:
    """A packed `Task` to its packed `Result`. Each calling thread, here or in a Dask worker, has one process."""
    thread = threading.get_ident()
    for _ in range(_ATTEMPTS):
        if thread in _processes and _processes[thread].poll() is not None:
            _end(_processes.pop(thread))
        process = _processes[thread] = _processes.get(thread) or child.spawn(__name__)
        assert process.stdin and process.stdout
        with suppress(OSError, ValueError, wire.MalformedMessageError):
            wire.write_frame(process.stdin, task)
            if (result := wire.read_frame(process.stdout)) is not None:
                return result
        if _processes.pop(thread, None) is None:
            break
        _end(process)
    cause = system.describe_exit(process.wait())
    return wire.pack(Result(error=f"Its process died each time: {cause}. Look at the engines, and at the free memory."))


def end_processes() -> None:
    while _processes:
        process = _processes.popitem()[1]
        process.kill()
        _end(process)


def _end(process: "subprocess.Popen[bytes]") -> None:
    assert process.stdin and process.stdout
    with suppress(OSError):
        process.stdin.close()
    process.wait()
    process.stdout.close()


def _at_hand(path: str, sources: dict[str, bytes]) -> str:
    """The engine file itself, if it is here as it was when the study began; else a copy."""

    def is_there(file: Path, content: bytes) -> bool:
        return file.read_bytes() == content if file.is_file() else not content

    if all(is_there(Path(path).parent / name, content) for name, content in sources.items()):
        return path
    folder = user_folder().absolute() / "engines" / hashlib.sha256(wire.pack(sources)).hexdigest()[:16]
    for name, content in sources.items():
        if not (folder / name).is_file():
            with replacing(folder / name) as partial:
                partial.write_bytes(content)
    return str(folder / next(iter(sources)))


def _moved(value: Any, places: dict[str, str]) -> Any:
    """With each `file.py` and `file.py:Class` in its new place."""
    if isinstance(value, dict):
        return {_moved(key, places): _moved(item, places) for key, item in value.items()}
    if isinstance(value, list):
        return [_moved(item, places) for item in value]
    for old, new in places.items() if isinstance(value, str) else ():
        if value == old or value.startswith(f"{old}:"):
            return new + value.removeprefix(old)
    return value


def _evaluate(task: Task) -> Result:
    if task.version != __version__:
        raise CraniuxError(f"A worker has Craniux {__version__}, and not {task.version}. Install the same on all.")
    places = {path: _at_hand(path, sources) for path, sources in task.session.sources.items()}
    config = wire.convert(_moved(wire.unpack(task.session.config), places), SessionConfig)
    if task.shuffle_labels is not None and not task.train:
        raise CraniuxError(NO_CONTROL)
    for test in (each for each in task.test if are_the_same(each.path, config.roles["processing"].loaded_from)):
        raise CraniuxError(f"The decoder is loaded from {test.path}, which would test itself. Test it on another run.")
    first = config.changed({"acquisition.file": (task.train or task.test)[0].path})
    evaluator = Evaluator(first, task.seed, keeps_tests=task.permutations > 0)
    try:
        evaluator.follow_steps({"train": task.train, "test": task.test}, task.shuffle_labels)
    finally:
        evaluator.ring.close()
    for one, other in evaluator.twins():
        raise CraniuxError(f"{one} and {other} are the same recording, which would test itself. Remove one.")
    return Result(evaluator.metrics(), evaluator.by_chance(task.permutations), is_given=evaluator.is_given)


class _Warnings(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.texts: dict[str, None] = {}

    def emit(self, record: logging.LogRecord) -> None:
        """The first ones are kept, the last, and those of bad runs."""
        if len(self.texts) >= _MOST_WARNINGS and MARKED_BAD not in next(reversed(self.texts)):
            self.texts.popitem()
        self.texts[record.getMessage()] = None


def _read_tasks(incoming: IO[bytes], tasks: "queue.SimpleQueue[bytes]") -> None:
    """It also ends this process in the middle of a task, once the parent has gone."""
    with suppress(OSError, wire.MalformedMessageError):
        while (task := wire.read_frame(incoming)) is not None:
            tasks.put(task)
    os._exit(0)


def main() -> None:
    incoming, outgoing = child.take_pipes()
    tasks: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_read_tasks, args=(incoming, tasks), daemon=True).start()
    log, said = logging.getLogger("craniux"), _Warnings()
    log.propagate = False
    log.addHandler(said)
    # A cluster's worker outlives the study, and is not to keep this memory.
    with suppress(queue.Empty):
        while task := tasks.get(timeout=_IDLE_SECONDS):
            said.texts.clear()
            try:
                result = _evaluate(wire.unpack_as(Task, task))
            except (Exception, SystemExit) as error:
                result = Result(error=explain(error))
            result.warnings = list(said.texts)
            wire.write_frame(outgoing, wire.pack(result))
            gc.collect()
            # What the first task has imported stays, and need not be searched after every other.
            if not gc.get_freeze_count():
                gc.freeze()
    os._exit(0)


if __name__ == "__main__":
    main()
