"""Runs an engine's background job in a process of its own, where not even the GIL can delay a block."""

import copy
import importlib
import inspect
import os
import subprocess
import sys
import threading
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from msgspec import Struct

from craniux import wire
from craniux.engine import registry, user_files
from craniux.engine.chain import Chain
from craniux.engine.framework_side import Job
from craniux.engine.slot import Slot
from craniux.engine.state import freeze, thaw
from craniux.engine.training import progress_listener
from craniux.errors import CraniuxError, explain
from craniux.messages.inputs import JobResult
from craniux.schema import Realtime
from craniux.system import system
from craniux.transport import child
from craniux.transport.realtime import keep_off, step_aside

_ARRAY = "__array_number__"
_ATTEMPTS = 3
PROCESS_DIED = f"The training process died {_ATTEMPTS} times, perhaps for lack of memory. The examples are kept."


class _Module(Struct):
    """An installed module by its `name`, or an engine's `file`, whose name is a hash of its text."""

    name: str
    file: str = ""


class _Work(Struct):
    """The function is in the last of the `modules`. `arrays` has the type and shape of each frame that follows."""

    modules: list[_Module]
    function: str
    arguments: Any
    arrays: list[tuple[str, tuple[int, ...]]]
    ring_cores: list[int]


class _Outcome(Struct):
    """A packed `result`, or an `error`."""

    result: bytes | None
    error: str = ""


# The job's process sends its progress, and then the outcome.
_NEWS: wire.Decoder[float | _Outcome] = wire.Decoder(float | _Outcome)


def _call(function: Callable[..., Any], arguments: tuple[Any, ...]) -> _Outcome:
    try:
        return _Outcome(wire.pack(freeze(function(*arguments), with_estimators=True)))
    except Exception as error:
        return _Outcome(None, explain(error))


def run_here(slot: Slot, job: Job) -> JobResult:
    """Do a job in this process, and now."""
    outcome = _call(job.function, _copied_arguments(job))
    return JobResult(slot.id, job.number, outcome.result, outcome.error)


def _copied_arguments(job: Job) -> tuple[Any, ...]:
    """The arguments as another process would get them."""
    return tuple(thaw(copy.deepcopy(job.frozen_arguments)))


def lift_arrays(frozen: Any, arrays: list[Any]) -> Any:
    """Move the arrays to a list, so that they are sent as they are and never packed."""
    if isinstance(frozen, np.ndarray):
        arrays.append(frozen)
        return {_ARRAY: len(arrays) - 1}
    if isinstance(frozen, dict):
        return {key: lift_arrays(item, arrays) for key, item in frozen.items()}
    return [lift_arrays(item, arrays) for item in frozen] if isinstance(frozen, list) else frozen


def restore_arrays(lifted: Any, arrays: list[Any]) -> Any:
    if isinstance(lifted, dict):
        if _ARRAY in lifted:
            return arrays[lifted[_ARRAY]]
        return {key: restore_arrays(item, arrays) for key, item in lifted.items()}
    return [restore_arrays(item, arrays) for item in lifted] if isinstance(lifted, list) else lifted


class _RunningJob:
    """One job under way. `outcome` is set, and `wake` called, when it has ended. `here` is for a debugger."""

    def __init__(self, job: Job, owner: type, wake: Callable[[], None], here: bool, realtime: Realtime) -> None:
        self.job, self.progress = job, 0.0
        self.outcome: _Outcome | None = None
        self._wake, self._realtime = wake, realtime
        self._cancelled = False
        self._process: subprocess.Popen[bytes] | None = None
        if here:
            threading.Thread(target=self._run_here, args=(job,), name="training", daemon=True).start()
            return
        arrays: list[Any] = []
        modules = [_module_of(each.__module__) for each in (owner, job.function)]
        arguments = lift_arrays(job.frozen_arguments, arrays)
        frames = [(each.dtype.str, each.shape) for each in arrays]
        request = _Work(modules, job.function.__qualname__, arguments, frames, realtime.cores)
        threading.Thread(target=self._run, args=(wire.pack(request), arrays), name="training", daemon=True).start()

    def cancel(self) -> None:
        self._cancelled = True
        if self._process:
            self._process.kill()

    def _run_here(self, job: Job) -> None:
        progress_listener.set(lambda fraction: setattr(self, "progress", float(fraction)))
        self.outcome = _call(job.function, _copied_arguments(job))
        self._wake()

    def _run(self, request: bytes, arrays: list[Any]) -> None:
        step_aside(self._realtime)
        outcomes = (self._attempt(request, arrays) for _ in range(_ATTEMPTS) if not self._cancelled)
        self.outcome = next(filter(None, outcomes), _Outcome(None, PROCESS_DIED))
        self._wake()

    def _attempt(self, request: bytes, arrays: list[Any]) -> _Outcome | None:
        with suppress(OSError), child.spawn(__name__) as process:
            self._process = process
            assert process.stdin and process.stdout
            wire.write_frame(process.stdin, request)
            for array in arrays:
                wire.write_frame(process.stdin, array.reshape(-1).view(np.uint8).data)
            while not self._cancelled and (frame := wire.read_frame(process.stdout)):
                news = _NEWS.decode(frame)
                if isinstance(news, _Outcome):
                    return news
                self.progress = news
        return None


class BackgroundJobs:
    """The jobs that one role has under way."""

    def __init__(self, wake: Callable[[], None], here: bool, realtime: Realtime) -> None:
        self._options = (wake, here, realtime)
        self.running: dict[tuple[Slot, int], _RunningJob] = {}

    def start(self, chain: Chain) -> None:
        """Start those that the chain has asked for since the last call."""
        for slot, job in chain.new_jobs():
            self.running[slot, job.number] = _RunningJob(job, type(slot.component), *self._options)

    def all_ended(self) -> bool:
        return all(job.outcome for job in self.running.values())

    def under_way(self) -> list[tuple[Slot, Job]]:
        return [(slot, running.job) for (slot, _), running in self.running.items()]

    def take_ended(self) -> Iterator[JobResult]:
        for (slot, number), job in list(self.running.items()):
            if job.outcome:
                del self.running[slot, number]
                yield JobResult(slot.id, number, job.outcome.result, job.outcome.error)

    def progress(self) -> dict[str, float]:
        """By the full key of the action that each completes."""
        return {
            f"{slot.key}.{slot.side.activity.jobs[number][1]}": job.progress
            for (slot, number), job in self.running.items()
        }

    def keep_only(self, slots: Collection[Slot]) -> None:
        """Cancel the jobs of all other parts."""
        for key in [key for key in self.running if key[0] not in slots]:
            self.running.pop(key).cancel()


def _module_of(name: str) -> _Module:
    return _Module(name, str(sys.modules[name].__file__) if user_files.is_engine_file(name) else "")


def find_function(owner: type, module: str, name: str) -> Callable[..., Any] | None:
    """A function from the file or package of an engine or of one of its bases, so that no other code can be named."""
    homes = {base.__module__.rpartition(".")[0] or base.__module__ for base in owner.__mro__[:-1]}
    loaded = user_files.module_with(module, name)
    is_near = (module.rpartition(".")[0] or module) in homes or user_files.is_users(loaded)
    found: Any = loaded if is_near else None
    for part in name.split("."):
        found = getattr(found, part, None)
    return (
        found
        if inspect.isfunction(found) and (found.__module__ == module or user_files.is_engine_file(found.__module__))
        else None
    )


def _import(module: _Module) -> Any:
    if not module.file:
        return importlib.import_module(module.name)
    if (loaded := registry.load_file(module.file)).__name__ != module.name:
        raise CraniuxError(f"{module.file}, or a module beside it, has changed. Swap it in, and train again.")
    return loaded


def main() -> None:
    system.defer_this_process()
    incoming, outgoing = child.take_pipes()

    def read() -> bytes:
        frame = wire.read_frame(incoming)
        return os._exit(0) if frame is None else frame

    request = wire.unpack_as(_Work, read())
    # On Windows it has its parent's cores, whichever thread started it.
    keep_off(request.ring_cores)
    arrays = [np.frombuffer(read(), dtype).reshape(shape).copy() for dtype, shape in request.arrays]

    def call() -> Any:
        *_, function = (_import(where) for where in request.modules)
        for name in request.function.split("."):
            function = getattr(function, name)
        return function(*thaw(restore_arrays(request.arguments, arrays)))

    child.exit_when_closed(incoming)
    progress_listener.set(lambda fraction: wire.write_frame(outgoing, wire.pack(float(fraction))))
    with suppress(BrokenPipeError):
        wire.write_frame(outgoing, wire.pack(_call(call, ())))
    os._exit(0)


if __name__ == "__main__":
    main()
