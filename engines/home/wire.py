"""An emulator's end of a serial cable. It is plugged in for as long as its path exists."""

# It uses calls that Windows lacks, and never there.
# mypy: disable-error-code="attr-defined"

import os
import select
import socket
from contextlib import suppress
from pathlib import Path

from craniux.system import system


class SocketWire:
    """A socket on loopback, which pyserial opens like a port. The file at `path` holds its address."""

    def __init__(self, path: Path) -> None:
        self._path, self._server = path, socket.create_server(("127.0.0.1", 0))
        self._peer: socket.socket | None = None
        path.write_text(f"socket://127.0.0.1:{self._server.getsockname()[1]}", encoding="ascii")

    def read(self, timeout: float) -> bytes:
        if not select.select([self._peer or self._server], [], [], timeout)[0]:
            return b""
        if not self._peer:
            self._peer = self._server.accept()[0]
            return b""
        with suppress(OSError):
            if received := self._peer.recv(4096):
                return received
        self._peer.close()
        self._peer = None
        return b""

    def write(self, content: bytes) -> None:
        if self._peer:
            with suppress(OSError):
                self._peer.sendall(content)

    def close(self) -> None:
        self._path.unlink(missing_ok=True)
        for each in filter(None, (self._peer, self._server)):
            each.close()


class TerminalWire:
    """A pseudo-terminal, linked from `path` as udev links a USB port."""

    def __init__(self, path: Path) -> None:
        import tty

        self._path = path
        self._ours, self._theirs = os.openpty()
        tty.setraw(self._theirs)
        os.set_blocking(self._ours, False)
        path.unlink(missing_ok=True)
        path.symlink_to(os.ttyname(self._theirs))

    def read(self, timeout: float) -> bytes:
        return os.read(self._ours, 4096) if select.select([self._ours], [], [], timeout)[0] else b""

    def write(self, content: bytes) -> None:
        # As on a real line, what nobody reads is lost.
        with suppress(BlockingIOError):
            os.write(self._ours, content)

    def close(self) -> None:
        self._path.unlink(missing_ok=True)
        os.close(self._ours)
        os.close(self._theirs)


Wire = TerminalWire if system.is_posix else SocketWire
