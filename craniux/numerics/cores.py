"""Lets further cores join in a kernel."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numpy as np

from craniux.system import system

MOST_CORES = 64


def usable_cores() -> int:
    return min(MOST_CORES, system.usable_cores())


@cache
def _helpers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(MOST_CORES - 1, "kernel")


def share_out(cores: int, kernel: Callable[..., object], *arguments: Any) -> None:
    """Call `kernel(counter, *arguments)` on that many threads, of which this is one.

    The kernel takes its pieces of work by `lanes.claim(counter)` until none is left. So a core that is busy with
    something else holds nothing up, and no result depends on which thread had which piece.
    """
    counter = np.zeros(1, np.int64)
    if cores == 1:
        kernel(counter, *arguments)
        return
    helping = [_helpers().submit(kernel, counter, *arguments) for _ in range(cores - 1)]
    kernel(counter, *arguments)
    for each in helping:
        if not each.cancel():
            each.result()
