"""What must work on every system. `.ci/check-windows` and `.ci/check-versions` run this folder too."""

import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil
import pytest

import craniux
from craniux import CraniuxError
from tests.support import COMMAND, Datagrams, eventually, write

collect_ignore = ["test_windows_only.py"] * (sys.platform != "win32")

ENGINE = '''
import os
import time

from craniux import Param
from craniux.engines.cursor.center_out import CenterOut


class Restless(CenterOut):
    """It commands its hand in every block."""

    trap = Param("", "It hangs once if this file is there.", live=True)

    def process(self, block):
        super().process(block)
        open(f"{os.getpid()}.pid", "w").close()
        self.command("hand", "go")
        if self.trap and os.path.exists(self.trap):
            os.remove(self.trap)
            self.where_it_hangs()

    def where_it_hangs(self):
        time.sleep(600)
'''
SESSION = """
extends = "center-out"
subject = "Zoë"
protocol = []
acquisition.channels = 8
application = {{ engine = "restless.py", devices.hand = {{ device = "udp", port = {port} }} }}
"""


class Lab:
    """A paced session that a user has typed in, into a folder with a blank in its name."""

    out = Path("my runs")

    def __init__(self, stack):
        self._stack, self.hand = stack, stack.enter_context(Datagrams())
        write("restless.py", ENGINE)
        write("lab.toml", SESSION.format(port=self.hand.port))

    def start(self, *arguments, **options):
        command = [*COMMAND, "run", "lab.toml", "--out", self.out, *arguments]
        with open("printed.txt", "wb") as log:
            self.process = self._stack.enter_context(subprocess.Popen(command, stdout=log, stderr=log, **options))
        self._stack.callback(self.kill_all)
        self.client = self._stack.enter_context(eventually(self._connection, 300))
        self.client.wait_for(lambda status: status["state"] == "running", 300)
        self.await_motion()
        self.everyone = [root := psutil.Process(self.process.pid), *root.children(recursive=True)]

    def _connection(self):
        assert self.process.poll() is None, Path("printed.txt").read_text(errors="replace")
        with suppress(CraniuxError):
            return craniux.connect(self.out)

    def await_motion(self):
        before = self.hand.texts.count("go")
        eventually(lambda: self.hand.texts.count("go") > before + 30, 120)

    def pid(self, role):
        return self.client.status()["processes"][role]["pid"]

    def kill_all(self):
        """At once, as a power cut would."""
        everyone = getattr(self, "everyone", [])
        with suppress(psutil.Error):
            everyone = [*everyone, root := psutil.Process(self.process.pid), *root.children(recursive=True)]
        for act in (psutil.Process.suspend, psutil.Process.kill):
            for each in everyone:
                with suppress(psutil.Error):
                    act(each)


@pytest.fixture
def lab():
    with ExitStack() as stack:
        yield Lab(stack)
