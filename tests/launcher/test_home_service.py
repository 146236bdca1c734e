"""One running service, spoken to over both links."""

import shutil
import subprocess
from contextlib import closing
from pathlib import Path

import psutil
import pytest

import craniux
from craniux.launcher.home.copying import checksum
from tests.home_support import BluetoothPhone, Household, Radio, SocketPhone, event_loop
from tests.support import ROOT, eventually, refusal

# A device that the app has never heard of, with an input and a decoder of its own.
LAB_FILE = '''
from pathlib import Path
import numpy as np
from craniux import Acquisition, Device, Param, Processing, Signal

HERE = Path(__file__).parent

class Lamp(Device):
    """Reading lamp"""
    colour = Param("warm", "Of the light.", choices=["warm", "cold"], live=True)
    def plugged_in(self):
        return (HERE / "lamp-plugged").exists()
    def send(self, command):
        (HERE / "lamp-says").write_text(f"{command} {self.colour}")

class Sip(Acquisition):
    """Sip switch"""
    decoder = "sip.toml"
    def plugged_in(self):
        return (HERE / "lamp-plugged").exists()
    def preflight(self):
        return Signal(("pressure",), 50, 0.2)
    def read(self, block):
        return 1 + self.rng.random((block.samples, 1))

class Level(Processing):
    level = Param(0.5, "Pressure that closes.", live=True)
    def preflight(self, signal):
        return signal.control("move")
    def process(self, block):
        if (HERE / "fault").exists():
            (HERE / "fault").unlink()
            raise RuntimeError("once")
        self.control = [block.features[0] > self.level]
'''


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    folder = tmp_path_factory.mktemp("at home")
    with event_loop() as run, pytest.MonkeyPatch.context() as patch:
        patch.setenv("CRANIUX_HOME", str(tmp_path_factory.mktemp("home")))
        radio = Radio(run)
        storage = "[storage]\nfolder = 'synced'\nseconds = 0.3"
        home = Household(folder, "run_minutes = 0.06", f"bluetooth = '{radio.transport}'", storage)
        devices = folder / "devices"
        (devices / "gripper.py").unlink()
        (devices / "lab.py").write_text(LAB_FILE)
        (devices / "sip.toml").write_text(
            "acquisition.engine = 'lab.py:Sip'\nprocessing.engine = 'lab.py:Level'\napplication.engine = 'template'"
        )
        (devices / "typo.py").write_text("class Broken(:")
        (devices / "crash.py").write_text("import os\nos._exit(0)")
        home.radio, home.run = radio, run
        with home:
            yield home
        run(radio.close())


def paired(service, phone):
    assert phone.ask("pair", code=service.code(), name="Ada's")["type"] == "welcome"
    return closing(phone)


@pytest.fixture
def phone(service):
    with paired(service, SocketPhone(service.run, service.url)) as connected:
        connected.until(lambda state: state["settings"])
        yield connected


@pytest.mark.parametrize("link", ["websocket", 23, 247])
def test_the_protocol_is_the_same_on_every_link(service, phone, link):
    def connect():
        return SocketPhone(service.run, service.url) if link == "websocket" else BluetoothPhone(service.radio, link)

    with closing(connect()) as other:
        for request in ("stop", "ping", "restart", "choose", "set", "revoke", "shown", "hello"):
            assert other.ask(request, token="guess", phone="all")["type"] == "refused"
        for text in ("", "[]", '{"type": 1}', "[" * 3000, '{"type": "pair", "version": 1, "code": {}}'):
            other.send(text)
            assert other.answer()["type"] == "refused"
        assert not phone.state["stopped"]
        threshold = {"owner": "telemeter.py:HomeTelemeter", "key": "processing.threshold"}
        phone.do("set", **threshold, value=0.3)
        assert other.ask("ping")["type"] == "refused"
        assert {message["type"] for message in other.heard} == {"refused"}

        code = service.code()
        welcome = other.ask("pair", code=f"{code[:4]} {code[4:]}")
        text = "".join(f"{number:05}" for number in range(2000))
        assert other.ask("ping", text=text)["text"] == text and len(text) == 10_000
        if link != "websocket":
            assert other.longest_piece == link - 3
        other.do("set", **threshold, value=0.7)
        phone.until(lambda state: state["settings"][-2]["fields"][0]["value"] == 0.7)
        assert "out of range" in other.ask("set", **threshold, value=7)["error"]
        assert "Unknown setting" in other.ask("set", **{**threshold, "key": "acquisition.port"}, value="x")["error"]
        assert "stored runs" in other.ask("retrain", runs=["../home.toml"])["error"]

    with closing(connect()) as again:
        assert again.ask("pair", code=code)["type"] == "refused"
        assert again.ask("hello", token=welcome["token"])["type"] == "welcome"
        again.until(lambda state: state["settings"] == phone.state["settings"])
        phone.do("revoke", phone=welcome["phone"])
        assert again.answer()["unpaired"]
        phone.do("set", **threshold, value=0.5)
        assert again.ask("stop")["type"] == again.ask("hello", token=welcome["token"])["type"] == "refused"
        assert [message["type"] for message in again.heard[-3:]] == ["refused"] * 3


def titles(state, side):
    return [each["title"] for each in state["devices"][side]["choices"]]


def test_new_devices_come_and_go_and_broken_files_and_faults_stop_nothing(service, phone):
    devices = service.folder / "devices"

    def lamp_says(text):
        eventually(lambda: (devices / "lamp-says").exists() and (devices / "lamp-says").read_text() == text, 120)

    phone.until(lambda state: sum("is broken" in text for text in state["problems"]) == 2)
    phone.until(lambda state: titles(state, "output") == ["Glove"])
    (devices / "lamp-plugged").touch()
    phone.until(lambda state: titles(state, "input") == ["Sip switch", "Implant"])
    phone.do("choose", side="output", name="lab.py:Lamp")
    phone.do("set", owner="lab.py:Lamp", key="application.output.colour", value="cold")
    assert phone.state["settings"][0]["fields"][0]["choices"] == ["warm", "cold"]
    phone.do("choose", side="input", name="lab.py:Sip")
    lamp_says("close cold")

    run = service.status()["run"]
    (devices / "fault").touch()
    phone.until(lambda state: any("once" in text for text in state["problems"]) or service.status()["run"] > run + 1)
    eventually(lambda: not (devices / "fault").exists() and service.status()["state"] == "running")
    phone.do("set", owner="lab.py:Sip", key="processing.level", value=5)
    lamp_says("open cold")

    phone.do("stop")
    lamp_says("stop cold")
    assert "Press Start" in phone.ask("prompts", purpose="train")["error"]
    phone.do("start")
    lamp_says("open cold")

    phone.do("choose", side="input", name="telemeter.py:HomeTelemeter")
    phone.until(lambda state: state["condition"]["text"].startswith("Calibrate"))
    assert (devices / "lamp-says").read_text() == "stop cold"
    phone.do("choose", side="output", name="")
    (devices / "lamp-plugged").unlink()
    phone.until(lambda state: titles(state, "output") == ["Glove"] and titles(state, "input") == ["Implant"])


def test_runs_follow_one_another_and_are_copied_after_an_outage(service, phone):
    phone.until(lambda state: any("wait to be copied" in text for text in state["problems"]))
    first = eventually(lambda: (status := service.status())["state"] == "running" and status["run"])
    paths = eventually(lambda: (runs := service.status()["runs"])[first:] and runs[first - 1 : first + 1], 120)
    with craniux.open_run(paths[0]) as before, craniux.open_run(paths[1]) as after:
        assert after.blocks[0] == before.blocks[-1] + 1
        assert after.attributes["versions"]["craniux"] == craniux.__version__
        if (ROOT / ".git").exists() and shutil.which("git"):
            subprocess.run(["git", "cat-file", "-e", after.attributes["versions"]["revision"]], cwd=ROOT, check=True)
    (synced := service.folder / "synced").mkdir()
    for path in map(Path, paths):
        eventually((synced / f"{path.name}.sha256").exists)
        assert checksum(synced / path.name) == checksum(path)


def test_the_service_outlives_the_phones_server_and_refuses_a_twin(service):
    assert "runs already" in refusal("home", "--dir", service.folder)
    children = psutil.Process(service.process.pid).children()
    (server,) = [each for each in children if "craniux.guis.phone" in each.cmdline()]
    ring = service.status()["processes"]["application"]["pid"]
    server.kill()
    with paired(service, SocketPhone(service.run, service.url)) as phone:
        phone.until(lambda state: state["settings"])
        assert service.status()["processes"]["application"]["pid"] == ring
