"""What tests share. None of them measures speed: each waits for a condition, with a generous limit."""

import gc
import importlib
import importlib.util
import json
import os
import shutil
import socket
import subprocess
import sys
import textwrap
import time
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil
import pytest

ROOT = Path(__file__).parent.parent
COMMAND = [sys.executable, "-P", "-m", "craniux"]


def need(condition, reason):
    """Skip a test whose data or program is absent. Under CI=true that is a failure."""
    if not condition:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


def need_program(name):
    need(shutil.which(name), f"the program '{name}' is not installed")
    return shutil.which(name)


def need_module(name):
    need(importlib.util.find_spec(name), f"the optional library '{name}' is not installed")
    return importlib.import_module(name)


@cache
def why_no_qt():
    done = subprocess.run([sys.executable, "-c", "import pyqtgraph.Qt"], capture_output=True, text=True)
    return f"Qt does not load: {done.stderr.strip().splitlines()[-1]}" if done.returncode else ""


def need_qt():
    need(not why_no_qt(), why_no_qt())


_lsl_turn = []


def take_lsl_turn():
    """On loopback a search for LSL streams reaches one process only, so tests that use LSL must not overlap.

    Holding a port is a lock that ends with its process, on every system.
    """

    def held():
        with suppress(OSError):
            _lsl_turn.append(socket.create_server(("127.0.0.1", 16570)))
        return _lsl_turn

    if not _lsl_turn:
        eventually(held, timeout=300)


def end_lsl_turn():
    if _lsl_turn:
        # An outlet answers searches until it is collected.
        gc.collect()
        _lsl_turn.pop().close()


def cli(*arguments, code=0, timeout=240):
    """Run `craniux` as a user would, and check its exit code."""
    done = subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, encoding="utf-8", timeout=timeout)
    assert done.returncode == code, f"exit code {done.returncode}\n{done.stdout}\n{done.stderr}"
    return done


def cli_json(*arguments):
    return json.loads(cli(*arguments, "--json").stdout)


def refusal(*arguments):
    """The message for a user's mistake, which has exit code 2 and no traceback."""
    message = cli(*arguments, code=2).stderr
    assert "Traceback" not in message, message
    return message


def eventually(condition, timeout=60.0):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"not true within {timeout} s"
        time.sleep(0.02)
    return value


def advance(client, blocks=5):
    """Wait until a live session has done some more blocks, and return its status."""
    start = client.status()["block"]
    return client.wait_for(lambda status: status["block"] >= start + blocks and status["state"] == "running")


def write(name, text):
    Path(name).write_text(textwrap.dedent(text), encoding="utf-8")
    return Path(name).absolute()


def is_alive(pid):
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    return False


def free_port(kind=socket.SOCK_STREAM):
    with socket.socket(socket.AF_INET, kind) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Datagrams:
    """A UDP socket on loopback that stands in for a device."""

    def __init__(self):
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
        self._socket.bind(("127.0.0.1", 0))
        self._socket.setblocking(False)
        self.port = self._socket.getsockname()[1]
        self._texts = []

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self._socket.close()

    @property
    def texts(self):
        """All that has come so far."""
        with suppress(BlockingIOError):
            while True:
                self._texts.append(self._socket.recv(65536).decode())
        return list(self._texts)
