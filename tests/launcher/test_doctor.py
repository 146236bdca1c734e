import json
import subprocess
from pathlib import Path

import pytest

from craniux.launcher import checkup
from craniux.session.encryption import key_path, write_key
from craniux.transport.network import new_key
from tests.support import COMMAND, cli, free_port, need_qt


def test_a_sick_machine(monkeypatch):
    """With a library that is broken, a window system that does not exist, and one of two agents running."""
    need_qt()
    Path("shadows").mkdir()
    Path("shadows/pynwb.py").write_text("raise OSError('libhdf5.so is missing')")
    Path("shadows/ezmsg.py").write_text("raise ModuleNotFoundError(\"No module named 'ezmsg'\")")
    Path("taken").touch()
    write_key(key_path(), new_key())
    up, down = (f"127.0.0.1:{free_port()}" for _ in range(2))
    with subprocess.Popen([*COMMAND, "host", "--listen", up], stderr=subprocess.PIPE, text=True) as agent:
        try:
            assert "Listening" in agent.stderr.readline()
            monkeypatch.setenv("PYTHONPATH", str(Path("shadows").absolute()))
            monkeypatch.setenv("QT_QPA_PLATFORM", "nonesuch")
            hosts = ["--set", f"processing.host={up}", "--set", f"application.host={down}"]
            done = cli("doctor", "center-out", *hosts, "--out", "taken/runs", "--json", code=1)
        finally:
            agent.kill()
    checks = {each["check"]: each for each in json.loads(done.stdout)["checks"]}
    expected = {
        "qt": ("ok", "Qt "),
        "display": ("problem", "nonesuch"),
        "extra convert": ("problem", "libhdf5.so"),
        "extra bench": ("note", 'pip install ".[bench]"'),
        "disk": ("problem", "--out"),
        f"host {up}": ("ok", "answers"),
        f"host {down}": ("problem", "craniux host --listen"),
    }
    for name, (state, words) in expected.items():
        assert checks[name]["state"] == state, checks[name]
        assert words in checks[name]["found"] + checks[name]["fix"]
    assert all(each["fix"] for each in checks.values() if each["state"] != "ok")


def test_the_disk_is_judged_by_the_sessions_limit():
    assert checkup.disk(Path("new/runs"), 0).state != "problem"
    assert checkup.disk(Path("new/runs"), 1e12).state == "problem"
    assert list(Path().iterdir()) == []


def test_a_coarse_timer_is_noticed(monkeypatch):
    poll = checkup.zmq.Socket.poll
    monkeypatch.setattr(checkup.zmq.Socket, "poll", lambda socket, milliseconds: poll(socket, 16))
    assert checkup.timer().state == "note"


@pytest.mark.parametrize(
    ("typed", "offered"),
    [
        ("conv", ["convert"]),
        ("convert a.h5 --to ma", ["mat", "mat73"]),
        ("run center-", ["center-out", "center-out-3d", "center-mine.toml"]),
        ("run center-out --set acquisition.ar-spectrum.bin", ["acquisition.ar-spectrum.bin_width"]),
    ],
)
def test_the_shell_completes(typed, offered, monkeypatch):
    Path("center-mine.toml").touch()
    monkeypatch.setenv("_CRANIUX_COMPLETE", "complete_bash")
    monkeypatch.setenv("COMP_WORDS", f"craniux {typed}")
    monkeypatch.setenv("COMP_CWORD", str(len(typed.split())))
    assert cli().stdout.split() == offered
