"""Keeps this computer from sleeping, and its screens from blanking, for as long as a session lasts."""

import logging
import threading
from collections.abc import Callable

_FAILED = (
    "Craniux cannot keep this computer and its screens awake, since no desktop service answers. "
    "Switch off sleep and the screen saver yourself."
)


class StayAwake:
    """It asks on a thread, since a desktop's services may be slow. `failed` is told if none of them agrees."""

    def __init__(self, screens: bool, failed: Callable[[str], None] | None = None) -> None:
        self._released = threading.Event()
        threading.Thread(target=self._hold, args=(screens, failed), name="awake", daemon=True).start()

    def _hold(self, screens: bool, failed: Callable[[str], None] | None) -> None:
        # Most sessions without windows that end within this time are scripts, which need not pay for the import.
        if self._released.wait(0 if screens else 5):
            return
        try:
            from wakepy import keep

            logging.getLogger("wakepy").setLevel(logging.CRITICAL)
            with (keep.presenting if screens else keep.running)(on_fail="pass") as mode:
                if mode.active:
                    self._released.wait()
                    return
        except Exception as error:
            logging.getLogger("craniux").debug("Staying awake failed: %r", error)
        if failed and not self._released.is_set():
            failed(_FAILED)

    def release(self) -> None:
        self._released.set()
