"""The one way that kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar

from numba import njit

Kernel = TypeVar("Kernel", bound=Callable[..., Any])


def compiled(signature: str, reorder: bool = False) -> Callable[[Kernel], Kernel]:
    """Compile at import, or load from the cache on disk, so that no block ever waits for the compiler.

    With `reorder`, sums may be reordered, which lets them be vectorised. NaN and infinity keep their meaning.
    """
    decorator: Callable[[Kernel], Kernel] = njit(
        signature,
        cache=True,
        nogil=True,
        error_model="numpy",
        fastmath={"reassoc", "contract", "nsz", "arcp"} if reorder else False,
    )
    return decorator


def inlined(helper: Kernel) -> Kernel:
    """For whatever a kernel calls. Compiled apart, its last bits would depend on whether it came from the cache."""
    decorated: Kernel = njit(inline="always")(helper)
    return decorated
