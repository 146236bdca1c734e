"""What macOS does differently."""

import sys

assert sys.platform == "darwin"

import ctypes
import errno
import fcntl
import os
from contextlib import suppress

from craniux.system.posix import Posix

_USER_INTERACTIVE = 0x21
_UNSUPPORTED = (errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL, errno.ENOTTY)


class MacOs(Posix):
    init = "launchd"

    def sync(self, descriptor: int) -> None:
        """Its `fsync` leaves the data in the drive's cache. Some shared folders have nothing better."""
        try:
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise
            os.fsync(descriptor)

    def stay_prompt(self) -> None:
        """App Nap would delay the timers of a process whose windows are hidden."""
        with suppress(ImportError, OSError, AttributeError):
            import appnope

            appnope.nope()

    def favour_this_process(self) -> None:
        """The highest class of service needs no privilege, and prefers the fast cores."""
        super().favour_this_process()
        with suppress(OSError, AttributeError):
            ctypes.CDLL(None).pthread_set_qos_class_self_np(_USER_INTERACTIVE, 0)

    def has_screen(self) -> bool:
        return True

    def speaker(self, language: str) -> list[str]:
        return ["say"]

    def copier(self) -> list[str]:
        return ["pbcopy"]
