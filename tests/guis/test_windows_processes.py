"""Windows as users get them: each in its own process, on a real X server."""

import os
import subprocess
from pathlib import Path

import numpy as np
import psutil
import pytest

import craniux
from craniux.guis.companions import Windows
from craniux.guis.window_group import WINDOWS, WindowGroup
from craniux.session.viewing import ViewSubscriber
from tests.guis.desktop import Desktop
from tests.support import COMMAND, advance, cli, eventually, is_alive, need_qt, refusal, write


@pytest.fixture
def desktop(monkeypatch):
    need_qt()
    # What is left of 1600 x 1000 at the 150% that Windows likes.
    made = Desktop("desktop", "1066x666")
    for name, value in made.environment.items():
        monkeypatch.setenv(name, value)
    yield made
    made.close()


@pytest.fixture
def no_screen(monkeypatch):
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr("sys.platform", "linux")


def window_processes(parent):
    lines = {each: each.cmdline() for each in psutil.Process(parent.pid).children() if is_alive(each.pid)}
    return {line[-1]: each for each, line in lines.items() if "craniux.guis.window_process" in line}


def test_frozen_killed_and_reopened_windows_cost_the_ring_nothing(desktop):
    write("mouse.toml", 'extends = "center-out"\nprotocol = []\n[acquisition]\nchannels = 4\nfollow = "mouse"')
    with subprocess.Popen([*COMMAND, "gui", "mouse.toml"], stdout=subprocess.PIPE, text=True) as gui:
        try:
            desktop.see("Connect")
            desktop.screenshot("small-setup")
            desktop.click("Connect")
            desktop.see("4 of 4 good")
            eventually(desktop.is_tiled)
            desktop.screenshot("small-connected")
            desktop.click("Record")
            with craniux.connect("runs") as client:
                advance(client)
                left, top, right, _ = desktop.frame_of("Craniux display")
                desktop.xdotool("mousemove", (left + right) // 2, top + 35)
                subscriber = ViewSubscriber(client, "acquisition")
                subscriber.follow(client.status())
                eventually(lambda: any(view["values"]["intent"][1] > 0.99 for view in subscriber.take(0.1)))
                subscriber.close()

                windows = window_processes(gui)
                assert windows.keys() == set(WINDOWS)
                for process in windows.values():
                    process.suspend()
                advance(client, 45)
                assert client.status()["paused"] == "no display"
                for process in windows.values():
                    process.kill()
                advance(client, 10)
                eventually(lambda: window_processes(gui).keys() == {"display"})
                eventually(lambda: desktop.frame_of("Craniux display"))

                with subprocess.Popen([*COMMAND, "gui", "--dir", "runs", "--window", "acquisition"]) as attached:
                    try:
                        eventually(lambda: desktop.frame_of("Craniux acquisition"))
                        reopened = window_processes(attached)["acquisition"]
                        status = advance(client, 10)
                        client.stop()
                    finally:
                        attached.terminate()
            path = gui.communicate(timeout=60)[0].strip()
        finally:
            gui.terminate()
    assert (gui.returncode, attached.returncode) == (0, 0) and not is_alive(reopened.pid)
    assert status["lost_samples"] == 0 and not any(each["restarts"] for each in status["processes"].values())
    with craniux.open_run(path) as run:
        assert np.array_equal(run.blocks, np.arange(len(run.blocks))) and (run.timing["done_ns"][:-1] > 0).all()
        assert not run.events("gap", "fault", "restart")
        assert run["acquisition.intent"].values[:, 1].max() > 0.99
        assert len(run.file["display/block"]) > 0


def test_showing_a_window_reopens_one_that_is_frozen_or_dead(monkeypatch):
    need_qt()
    monkeypatch.setenv("QT_QPA_PLATFORM", "offscreen")
    warnings = []
    group = WindowGroup(Windows().options(), warnings.append)

    def served(condition):
        return eventually(lambda: group.serve(0.02) or condition())

    try:
        group.open(["launcher"])
        frozen = group.windows["launcher"]
        psutil.Process(frozen.process.pid).suspend()
        group.show("launcher")
        served(lambda: group.windows["launcher"] is not frozen and group.windows["launcher"].verdict == "")
        assert not is_alive(frozen.process.pid) and warnings == []
        group.windows["launcher"].process.kill()
        served(lambda: not group.windows)
        assert "craniux gui --attach" in warnings[0]
    finally:
        group.close()


@pytest.mark.skipif(os.name != "posix" or os.uname().sysname != "Linux", reason="other systems always have a screen")
def test_without_a_screen_the_demo_says_so_and_goes_on(no_screen):
    done = cli("demo", "--fast", "--seconds", 1)
    assert "without windows" in done.stderr and "DISPLAY" in done.stderr and "blocks" in done.stdout
    assert "There is no screen" in refusal("gui")


def test_a_qt_that_would_abort_is_explained(monkeypatch):
    need_qt()
    monkeypatch.setenv("QT_QPA_PLATFORM", "no-such-platform")
    assert "no-such-platform" in refusal("gui")


def test_a_missing_library_is_named(monkeypatch):
    Path("broken/PyQt5").mkdir(parents=True)
    write("broken/PyQt5/__init__.py", "")
    for module in ("QtCore", "QtWidgets"):
        write(f"broken/PyQt5/{module}.py", 'raise ImportError("libGL.so.1: cannot open shared object file")')
    monkeypatch.setenv("PYTHONPATH", str(Path("broken").absolute()))
    monkeypatch.setenv("QT_QPA_PLATFORM", "offscreen")
    assert "libGL.so.1" in refusal("gui")
