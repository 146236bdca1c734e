"""What only Windows does. It is collected only there."""

import ctypes
import json
import subprocess
import sys
import threading
import time
from contextlib import suppress
from ctypes import wintypes
from pathlib import Path

import psutil
import pytest

import craniux
from craniux import CraniuxError
from craniux.places import replacing, user_folder
from craniux.system import system, windows_rights
from tests.support import COMMAND, cli, eventually, is_alive, refusal, write

_CLOSE_EVENT = 2
kernel, security = (ctypes.WinDLL(name, use_last_error=True) for name in ("kernel32", "advapi32"))
ATTACHED = """
import ctypes, sys
kernel, pids = ctypes.WinDLL("kernel32"), (ctypes.c_ulong * 64)()
kernel.FreeConsole()
assert kernel.AttachConsole(int(sys.argv[1]))
print(pids[: kernel.GetConsoleProcessList(pids, 64)])
"""
WITNESS = """
import craniux, psutil
def where():
    return {"cores": psutil.Process().cpu_affinity()}
class Witness(craniux.Processing):
    cores = craniux.Model("Where a training ran.")
    def preflight(self, signal):
        return signal.control("x", "y")
    def process(self, block):
        pass
    @craniux.action
    def train(self):
        self.background(where, then=self.adopt)
    def adopt(self, cores):
        self.cores = cores
    def results(self):
        return self.cores
"""


def attached_to_console_of(lab):
    printed = subprocess.run([sys.executable, "-c", ATTACHED, str(lab.process.pid)], capture_output=True, check=True)
    return [each for each in lab.everyone if each.pid in json.loads(printed.stdout)]


def send_close_event(pid):
    """As the console does: by a thread in that process, which calls its handlers."""
    routine = ctypes.cast(ctypes.WinDLL("kernelbase").CtrlRoutine, ctypes.c_void_p)
    kernel.OpenProcess.restype = wintypes.HANDLE
    process = wintypes.HANDLE(kernel.OpenProcess(0x1FFFFF, False, pid))
    assert kernel.CreateRemoteThread(process, None, ctypes.c_size_t(0), routine, ctypes.c_void_p(_CLOSE_EVENT), 0, None)


@pytest.mark.parametrize("has_time", [True, False])
def test_closing_the_console_stops_the_hand_and_closes_the_run(lab, has_time):
    lab.start("--headless", creationflags=subprocess.CREATE_NO_WINDOW)
    ring = {role: psutil.Process(lab.pid(role)).nice() for role in ("acquisition", "processing", "application")}
    assert set(ring.values()) == {psutil.ABOVE_NORMAL_PRIORITY_CLASS}
    attached = attached_to_console_of(lab)
    launcher = json.loads((lab.out / ".craniux-live").read_text())["pid"]
    assert {each.pid for each in attached} == {lab.process.pid, launcher}
    if has_time:
        send_close_event(launcher)
    else:
        for each in reversed(attached):
            with suppress(psutil.NoSuchProcess):
                each.kill()
    eventually(lambda: not any(is_alive(each.pid) for each in lab.everyone))
    assert lab.hand.texts[-1] == "stop" and not list(lab.out.glob("*.journal"))
    assert (lab.out / ".craniux-live").exists() != has_time
    with craniux.open_run(*lab.out.glob("*.h5")) as run:
        assert run.attributes["complete"]


@pytest.mark.parametrize(("held", "seconds"), [("*.partial", 2), ("*.partial", 600), ("*.journal", 600)])
def test_a_scanner_that_holds_a_file_neither_blocks_the_stop_nor_costs_the_run(lab, held, seconds):
    lab.start("--headless", "--json")
    with next(lab.out.glob(held)).open("rb") as file:
        (release := threading.Timer(seconds, file.close)).start()
        try:
            lab.client.stop()
            assert lab.process.wait(45) == 0
        finally:
            release.cancel()
    printed = Path("printed.txt").read_text(errors="replace")
    (path,) = json.loads(printed.splitlines()[-1])["runs"]
    with craniux.open_run(path) as run:
        assert run.attributes["complete"]
    assert Path(path).parent == lab.out.absolute()
    assert ("stays beside it" in printed) == (seconds == 600)


def test_a_file_that_stays_open_elsewhere_is_named_and_not_harmed():
    with write("kept.txt", "old").open():
        began = time.monotonic()
        with pytest.raises(CraniuxError, match="program that has it open"), replacing(Path("kept.txt")) as partial:
            partial.write_text("new")
    assert time.monotonic() - began > 1 and [each.read_text() for each in Path().iterdir()] == ["old"]


def allowed(path):
    """The identifiers of those whom its access list names, without the system itself."""
    descriptor, size, text = ctypes.create_string_buffer(4096), wintypes.DWORD(), wintypes.LPWSTR()
    assert security.GetFileSecurityW(str(path), 4, descriptor, 4096, ctypes.byref(size))
    assert security.ConvertSecurityDescriptorToStringSecurityDescriptorW(descriptor, 1, 4, ctypes.byref(text), None)
    return {each.rpartition(";")[2] for each in text.value.split(")")[:-1]} - {"SY"}


def test_keys_are_for_their_owner_alone():
    cli("keys", "export", "lab.key")
    system.make_private_folder(Path("a/private"))
    for path in (user_folder() / "lab.key", "lab.key", "a/private"):
        assert allowed(path) == {windows_rights._user()}
    assert allowed(write("plain", "")) != {windows_rights._user()}


def test_the_commands_that_new_prints_run_in_cmd():
    Path("my engines").mkdir()
    printed = cli("new", "stage", "my engines\\mine").stdout.splitlines()
    assert "'" not in "".join(printed)
    command = printed[2].strip().replace("craniux", subprocess.list2cmdline(COMMAND), 1).replace("30", "1")
    assert subprocess.run(f"{command} --fast --headless", shell=True, capture_output=True).returncode == 0


def test_every_command_and_case_loads_and_the_doctor_finds_no_problem():
    assert cli("--help").stderr == "" and "faults" in cli("bench", "--list").stdout
    assert "a wait of 2 ms on a socket" in cli("doctor").stdout


def test_a_bad_path_is_told_by_its_cause():
    drive = next(f"{letter}:" for letter in "QRSTUV" if not Path(f"{letter}:\\").exists())
    assert "cannot be written" in cli("doctor", "--out", f"{drive}\\runs", code=1).stdout
    assert f"no drive {drive}" in refusal("demo", "--headless", "--out", f"{drive}\\runs")
    assert "for a device" in refusal("new", "stage", "con")
    craniux.run_session("center-out", fast=True, seconds=1)
    assert "for a device" in refusal("convert", "runs\\*.h5", "-o", "con.mat")
    with write("open.mat", "old").open():
        said = refusal("convert", "runs\\*.h5", "-o", "open.mat", "--overwrite")
    assert "open.mat" in said and "Close any program" in said and "partial" not in said
    assert "simulated" in cli("info", "runs\\*R01.h5").stdout


def test_a_training_leaves_the_rings_cores_to_it():
    write("witness.py", WITNESS)
    changes = {"protocol": "none", "acquisition.channels": 4, "processing.engine": "witness.py", "realtime.cores": "0"}
    with craniux.start_session("center-out", changes) as session:
        session.do("processing.train", wait=True)
        session.stop()
        assert session.wait().results["cores"] == (list(range(1, psutil.cpu_count())) or [0])
