"""Runs an engine's background job in a process of its own, where not even the GIL can delay a block."""

import copy
import importlib
import os
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from craniux import wire
from craniux.engine import registry
from craniux.engine.component import Job
from craniux.engine.state import freeze, thaw
from craniux.engine.training import progress_listener
from craniux.errors import CraniuxError, explain
from craniux.ring import child
from craniux.ring.priority import defer_this_process

_ARRAY = "__array_number__"


def run_here(function: Callable[..., Any], arguments: tuple[Any, ...]) -> dict[str, Any]:
    """Call a job's function in this process. The outcome is a packed `result`, or an `error`."""
    try:
        return {"result": wire.pack(freeze(function(*arguments))), "error": ""}
    except Exception as error:
        return {"result": None, "error": explain(error)}


def copied_arguments(job: Job) -> tuple[Any, ...]:
    """The arguments as another process would get them."""
    return tuple(thaw(copy.deepcopy(job.frozen_arguments)))


def _lift_arrays(frozen: Any, arrays: list[Any]) -> Any:
    """Move the arrays to a list, so that they are sent as they are and never packed."""
    if isinstance(frozen, np.ndarray):
        arrays.append(frozen)
        return {_ARRAY: len(arrays) - 1}
    if isinstance(frozen, dict):
        return {key: _lift_arrays(item, arrays) for key, item in frozen.items()}
    return [_lift_arrays(item, arrays) for item in frozen] if isinstance(frozen, list) else frozen


def _restore_arrays(lifted: Any, arrays: list[Any]) -> Any:
    if isinstance(lifted, dict):
        if _ARRAY in lifted:
            return arrays[lifted[_ARRAY]]
        return {key: _restore_arrays(item, arrays) for key, item in lifted.items()}
    return [_restore_arrays(item, arrays) for item in lifted] if isinstance(lifted, list) else lifted


class Training:
    """One job under way. `outcome` is set, and `wake` called, when it has ended. `here` is for a debugger."""

    def __init__(self, job: Job, owner: type, wake: Callable[[], None], here: bool) -> None:
        self.progress = 0.0
        self.outcome: dict[str, Any] | None = None
        self._wake = wake
        self._cancelled = False
        self._process: Any = None
        if here:
            threading.Thread(target=self._run_here, args=(job,), name="training", daemon=True).start()
            return
        arrays: list[Any] = []
        request = {
            "modules": [_where(each.__module__) for each in (owner, job.function)],
            "function": job.function.__qualname__,
            "arguments": _lift_arrays(job.frozen_arguments, arrays),
            "arrays": [[array.dtype.str, array.shape] for array in arrays],
        }
        threading.Thread(target=self._run, args=(wire.pack(request), arrays), name="training", daemon=True).start()

    def cancel(self) -> None:
        self._cancelled = True
        if self._process:
            self._process.kill()

    def _run_here(self, job: Job) -> None:
        progress_listener.set(lambda fraction: setattr(self, "progress", float(fraction)))
        self.outcome = run_here(job.function, copied_arguments(job))
        self._wake()

    def _run(self, request: bytes, arrays: list[Any]) -> None:
        outcome = {"result": None, "error": "The training process died, perhaps for lack of memory. Try again."}
        with suppress(OSError), child.spawn(__name__) as self._process:
            wire.write_frame(self._process.stdin, request)
            while arrays:
                wire.write_frame(self._process.stdin, arrays.pop(0).reshape(-1).view(np.uint8).data)
            while not self._cancelled and (frame := wire.read_frame(self._process.stdout)):
                message = wire.unpack(frame)
                if "progress" not in message:
                    outcome = message
                    break
                self.progress = message["progress"]
        self.outcome = outcome
        self._wake()


def _where(module_name: str) -> dict[str, str]:
    module = sys.modules[module_name]
    if digest := getattr(module, "__craniux_hash__", ""):
        return {"file": str(module.__file__), "hash": digest}
    return {"name": module_name}


def _import(where: dict[str, str]) -> Any:
    if "name" in where:
        return importlib.import_module(where["name"])
    if registry.file_hash(where["file"]) != where["hash"]:
        raise CraniuxError(f"{where['file']} has changed since it was loaded. Swap it in, and train again.")
    return registry.load_file(where["file"])


def main() -> None:
    defer_this_process()
    incoming, outgoing = child.take_pipes()
    request = wire.unpack(wire.read_frame(incoming) or b"")
    arrays = [
        np.frombuffer(wire.read_frame(incoming) or b"", dtype).reshape(shape).copy()
        for dtype, shape in request["arrays"]
    ]

    def call() -> Any:
        *_, function = (_import(where) for where in request["modules"])
        for name in request["function"].split("."):
            function = getattr(function, name)
        return function(*thaw(_restore_arrays(request["arguments"], arrays)))

    child.exit_when_closed(incoming)
    progress_listener.set(lambda fraction: wire.write_frame(outgoing, wire.pack({"progress": float(fraction)})))
    wire.write_frame(outgoing, wire.pack(run_here(call, ())))
    os._exit(0)


if __name__ == "__main__":
    main()
