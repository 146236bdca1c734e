"""Where evaluations run: on this computer's cores, or on a Dask cluster."""

import logging
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass

from craniux import wire
from craniux.errors import CraniuxError, require
from craniux.study import worker

_CONNECT_SECONDS = 10
_LEAST_WAITING = 16

log = logging.getLogger("craniux")


@dataclass
class Pool:
    """`threads` is how many can work now. It raises `CraniuxError` once none ever will."""

    executor: Executor
    threads: Callable[[], int]

    def results(self, tasks: Iterable[tuple[str, bytes]]) -> Iterator[tuple[str, bytes]]:
        """Each key with its packed result, as they come. Few tasks are handed out ahead, so memory stays flat."""
        waiting: dict[Future[bytes], str] = {}
        upcoming = iter(tasks)
        while True:
            room = max(_LEAST_WAITING, 2 * self.threads())
            while len(waiting) < room and (task := next(upcoming, None)):
                waiting[self.executor.submit(worker.perform, task[1])] = task[0]
            if not waiting:
                return
            for future in wait(waiting, 1.0, FIRST_COMPLETED).done:
                try:
                    result = future.result()
                except Exception as error:
                    result = wire.pack(worker.Result(error=f"Its worker failed: {error!r:.300}"))
                yield waiting.pop(future), result


@contextmanager
def own_cores(jobs: int) -> Iterator[Pool]:
    executor = ThreadPoolExecutor(jobs, "study")
    try:
        yield Pool(executor, lambda: jobs)
    finally:
        executor.shutdown(wait=False, cancel_futures=True)
        worker.end_processes()


@contextmanager
def cluster(address: str) -> Iterator[Pool]:
    distributed = require("distributed", "cluster")
    # It logs each lost connection with a chain of tracebacks, which one message below replaces.
    for name in ("distributed", "tornado", "asyncio"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise CraniuxError(
            f"No Dask scheduler answers at {address} ({error!s:.200}). Start one with `dask scheduler`, and give the "
            "address that it prints, as in tcp://HOST:8786"
        ) from error
    before = -1

    def threads() -> int:
        nonlocal before
        try:
            if client.status != "running":
                raise OSError(client.status)
            now = sum(client.nthreads().values())
        except (OSError, RuntimeError, AttributeError) as error:
            raise CraniuxError(f"The scheduler at {address} is gone. Run the study again: it will resume.") from error
        if not now and before:
            log.warning("The cluster has no worker, so the study waits. Start one with: dask worker %s", address)
        before = now
        return now

    with client:
        yield Pool(client.get_executor(pure=False), threads)
