"""A real X server with a window manager, and a mouse and keyboard that find their way by what the windows say."""

import json
import os
import re
import shutil
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import numpy as np

from tests.support import eventually, is_alive, need_program


class Desktop:
    """Start programs with its `environment`. Screenshots go to CRANIUX_SCREENSHOTS, if that is set."""

    def __init__(self, folder, size="1366x768", display=None):
        self.folder = Path(folder).absolute()
        self.folder.mkdir(exist_ok=True)
        shutil.copy(Path(__file__).with_name("onlooker.py"), self.folder / "sitecustomize.py")
        self.width, self.height = map(int, size.split("x"))
        self._processes = []
        if not display:
            command = [need_program("Xvfb"), "-displayfd", "1", "-nolisten", "tcp", "-noreset", "-screen", "0"]
            self._start([*command, f"{size}x24", "-dpi", "96"], os.environ)
        self.environment = {
            **os.environ,
            "DISPLAY": display or f":{self._processes[0].stdout.readline().strip()}",
            "QT_QPA_PLATFORM": "xcb",
            "ONLOOKER": str(self.folder),
            "PYTHONPATH": str(self.folder),
        }
        need_program("xdotool")
        need_program("xwininfo")
        if not display:
            self._start([need_program("openbox"), "--sm-disable"], self.environment)
            eventually(lambda: self.xdotool("get_desktop"))

    def _start(self, command, environment):
        self._processes.append(
            subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True, env=environment)
        )

    def close(self):
        for process in reversed(self._processes):
            process.terminate()
            process.communicate()

    def xdotool(self, *arguments):
        command = ["xdotool", *map(str, arguments)]
        return subprocess.run(command, capture_output=True, text=True, env=self.environment).stdout

    def everything(self):
        """Rows of a text, its x and y in its window, whether it is enabled, the title, its height and the window."""
        found = []
        for path in self.folder.glob("*.json"):
            with suppress(FileNotFoundError):
                found += json.loads(path.read_text()) if is_alive(int(path.stem)) else []
        return found

    def find(self, pattern, window=""):
        rows = [row for row in self.everything() if row[3] and re.fullmatch(pattern, row[0], re.DOTALL)]
        return next((row for row in rows if not window or row[4] == window), None)

    def see(self, pattern, window=""):
        try:
            return eventually(lambda: self.find(pattern, window), float(os.environ.get("CRANIUX_PATIENCE", 60)))
        except AssertionError:
            self.screenshot("failure")
            raise AssertionError(f"{pattern!r} is not among {[row[0] for row in self.everything()]}") from None

    def click(self, pattern, window=""):
        """Once it has come to rest."""
        before = None
        while (row := self.see(pattern, window)) != before:
            before = row
            self._await_fresh_looks(row[6])
        self.xdotool("mousemove", "--window", row[6], row[1], row[2], "click", 1)

    def _await_fresh_looks(self, window_id):
        """A window that is starved of time says nothing new, and would seem to be at rest."""
        looks, deadline = set(), time.monotonic() + 10
        while len(looks) < 3 and time.monotonic() < deadline:
            time.sleep(0.03)
            for path in self.folder.glob("*.json"):
                with suppress(FileNotFoundError):
                    looks |= {path.stat().st_mtime_ns} if f", {window_id}]" in path.read_text() else set()

    def open_list(self, pattern, item, window=""):
        """If Qt hears late of the button's release, it takes that for a choice, and the list closes at once."""
        for _ in range(5):
            self.click(pattern, window)
            with suppress(AssertionError):
                return eventually(lambda: self.find(item), 8)
        return self.see(item)

    def keys(self, *keys):
        self.xdotool("key", *keys)

    def write(self, text):
        self.xdotool("type", "--delay", 2, "--", f"{text}\n".replace("\n", "\r"))

    def fill(self, pattern, text, window=""):
        self.click(pattern, window)
        self.keys("ctrl+a")
        self.write(text)

    def frame_of(self, title):
        """The left, top, right and bottom of a window with its title bar; None if it is not on the screen."""
        if not (ids := self.xdotool("search", "--onlyvisible", "--name", f"^{title}$").split()):
            return None
        said = subprocess.run(
            ["xwininfo", "-stats", "-wm", "-id", ids[0]], capture_output=True, text=True, env=self.environment
        )
        if not (extents := re.search(r"Frame extents: (.*)", said.stdout)):
            return None
        x, y, width, height = (
            int(re.search(rf"{name}: +(-?\d+)", said.stdout)[1])
            for name in ("Absolute upper-left X", "Absolute upper-left Y", "Width", "Height")
        )
        left, right, top, bottom = map(int, extents[1].split(","))
        return x - left, y - top, x + width + right, y + height + bottom

    def is_tiled(self):
        """Whether a session's windows fill the screen, with none over another or over the edge."""
        titles = ["Craniux", *(f"Craniux {name}" for name in ("acquisition", "processing", "application", "display"))]
        cover = np.zeros((self.height + 200, self.width + 200), int)
        for left, top, right, bottom in filter(None, map(self.frame_of, titles)):
            cover[top + 100 : bottom + 100, left + 100 : right + 100] += 1
        return cover.max() == 1 and cover.sum() == cover[100:-100, 100:-100].sum() > 0.9 * self.width * self.height

    def screenshot(self, name):
        if folder := os.environ.get("CRANIUX_SCREENSHOTS"):
            Path(folder).mkdir(parents=True, exist_ok=True)
            subprocess.run(["import", "-window", "root", f"{folder}/{name}.png"], env=self.environment)
