"""The one way that kernels are compiled."""

import os
import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba import njit
from platformdirs import user_cache_path

Kernel = TypeVar("Kernel", bound=Callable[..., Any])


@cache
def _cache_folder() -> str:
    """Never numba's default, inside the package: pip leaves that behind, and it then shadows a later installation."""
    for folder in (user_cache_path("craniux", appauthor=False), Path(sys.prefix, "var", "cache", "craniux")):
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return str(folder)
    return ""


@cache
def _version_of(folder: Path) -> str:
    """Numba notices only a change of a kernel's own file, but kernels also use the files beside theirs, and lanes."""
    paths = [*sorted(folder.glob("*.py")), Path(__file__).with_name("lanes.py")]
    return f"{zlib.crc32(b''.join(path.read_bytes() for path in paths)):08x}"


def compiled(signature: str, reorder: bool = False) -> Callable[[Kernel], Kernel]:
    """Compile at import, or load from the cache on disk, so that no block ever waits for the compiler.

    With `reorder`, sums may be reordered, which lets them be vectorised. NaN and infinity keep their meaning.
    Write a square as a product: numba compiles `** 2` once, with the flags of whichever kernel happens to come first.
    """

    def compile_kernel(function: Kernel) -> Kernel:
        chosen = numba.config.CACHE_DIR
        if folder := chosen or _cache_folder():
            numba.config.CACHE_DIR = str(Path(folder, _version_of(Path(function.__code__.co_filename).parent)))
        try:
            kernel: Kernel = njit(
                signature,
                cache=bool(numba.config.CACHE_DIR),
                nogil=True,
                error_model="numpy",
                fastmath={"reassoc", "contract", "nsz", "arcp"} if reorder else False,
            )(function)
        finally:
            # The setting is the whole program's.
            numba.config.CACHE_DIR = chosen
        return kernel

    return compile_kernel


def inlined(helper: Kernel) -> Kernel:
    """For whatever a kernel calls. Compiled apart, its last bits would depend on whether it came from the cache."""
    decorated: Kernel = njit(inline="always")(helper)
    return decorated
