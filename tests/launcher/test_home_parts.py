"""The service's parts by themselves: pairing, memory, copying, updates and units."""

import json
import plistlib
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

from craniux import CraniuxError
from craniux.launcher.home import copying
from craniux.launcher.home.copying import checksum, copy_finished
from craniux.launcher.home.memory import Memory
from craniux.launcher.home.pairing import FREE_GUESSES, Pairing
from craniux.launcher.home.setting_up import create_home
from craniux.launcher.home.settings import load_home
from craniux.launcher.home.units import write_unit
from craniux.launcher.home.updating import BEFORE, Updater
from craniux.system import system
from tests.support import cli, cli_json, free_port, need_module, need_program, refusal

# As version 1 wrote them.
MEMORY_1 = """{"format_version": 1, "input": "a.py:A", "output": "b.py:B", "stopped": false,
"settings": {"b.py:B": {"application.output.speed": 65}}, "prompted": [
{"run": "1.h5", "time": "2026-03-01T09:00+01:00", "input": "a.py:A",
 "purpose": "train", "windows": 0, "correct": 0},
{"run": "2.h5", "time": "2026-03-02T09:00+01:00", "input": "a.py:A",
 "purpose": "open", "windows": 100, "correct": 50},
{"run": "3.h5", "time": "2026-03-02T23:50+01:00", "input": "a.py:A",
 "purpose": "closed", "windows": 300, "correct": 270},
{"run": "4.h5", "time": "2026-03-03T09:00+01:00", "input": "c.py:C",
 "purpose": "open", "windows": 10, "correct": 1}]}"""
PHONE_1 = """{"format_version": 1, "name": "iPhone", "paired": "2026-03-01",
"token": "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad"}"""


def home_with(text, folder="home"):
    Path(folder).mkdir(exist_ok=True)
    Path(folder, "home.toml").write_text(text)
    return load_home(Path(folder))


def test_guesses_are_limited_across_restarts_and_codes_expire(tmp_path):
    now = [1e9]

    def pairing():
        return Pairing(tmp_path, lambda: now[0])

    token, code = pairing().pair(pairing().new_code(60), "first"), pairing().new_code(200)
    for wait, guesses in ((30, FREE_GUESSES), (60, 1), (120, 1)):
        for _ in range(guesses):
            with pytest.raises(CraniuxError, match="is wrong"):
                pairing().pair("x", "")
        with pytest.raises(CraniuxError, match=f"again in {wait} seconds"):
            pairing().pair(code, "")
        assert pairing().identify(token)
        now[0] += wait
    with pytest.raises(CraniuxError, match="too old"):
        pairing().pair(code, "")
    assert pairing().pair(pairing().new_code(60), "second")
    assert not any(token in path.read_text() for path in tmp_path.rglob("*.json"))


def test_the_commands_set_up_pair_list_and_revoke():
    need_module("segno")
    assert "craniux home init" in refusal("home", "--dir", "ada")
    cli("home", "init", "--dir", "ada", "--subject", 'A"da', "--glove", "COM3")
    made = cli_json("home", "--dir", "ada", "pair")
    assert made["url"] == f"http://127.0.0.1:8470/#code={made['code']}" and "<svg" in Path(made["picture"]).read_text()
    pairing = Pairing(Path("ada"))
    token = pairing.pair(made["code"], "Ada's")
    ((phone, about),) = cli_json("home", "phones", "--dir", "ada").items()
    assert about["name"] == "Ada's" and pairing.identify(token) == phone
    cli("home", "revoke", phone, "--dir", "ada")
    assert not pairing.identify(token)


def test_files_of_version_1_are_read_and_accuracy_is_kept_by_day(tmp_path):
    (tmp_path / "memory.json").write_text(MEMORY_1)
    Memory(tmp_path).save()
    assert json.loads((tmp_path / "memory.json").read_text()) == json.loads(MEMORY_1)
    assert Memory(tmp_path).accuracy_by_day() == [{"day": "2026-03-02", "accuracy": 0.8, "windows": 400}]
    (tmp_path / "pairing").mkdir()
    (tmp_path / "pairing/phone-ba7816bf.json").write_text(PHONE_1)
    assert Pairing(tmp_path).identify("abc") == "ba7816bf"


def test_damaged_choices_are_set_aside_and_the_service_starts_stopped(tmp_path):
    (tmp_path / "memory.json").write_text(MEMORY_1[:99])
    assert "lost" in Memory(tmp_path).problem and Memory(tmp_path).kept.stopped
    assert [path.read_text() for path in tmp_path.glob("*.unread")] == [MEMORY_1[:99]]


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("[phone]\nprot = 1", "Did you mean 'port'"),
        ("run_minutes = 0", "run_minutes"),
        ("format_version = 2", "Update it"),
        ("phone.key = 'a'", "both"),
        ("update.remote = 'origin'", "update.checkout"),
        ("storage.folder = 'runs'", "runs themselves"),
        ("subject = “Ada”", "straight quotes"),
    ],
)
def test_a_mistake_in_the_settings_is_named(text, complaint):
    with pytest.raises(CraniuxError, match=complaint):
        home_with(text)


def test_copying_resumes_verifies_and_overwrites_nothing(tmp_path, monkeypatch):
    runs, synced = tmp_path / "runs", tmp_path / "synced"
    runs.mkdir()
    contents = {f"{name}.h5": name.encode() * 3000 for name in "abc"}
    for name, content in {**contents, "open.journal": b"x"}.items():
        (runs / name).write_bytes(content)
    assert "is not there" in copy_finished(runs, synced) and not synced.exists()

    def cut_off(source, copy):
        copy.write(source.read(1000))
        raise OSError("The disk went away.")

    synced.mkdir()
    with monkeypatch.context() as patch:
        patch.setattr(copying.shutil, "copyfileobj", cut_off)
        assert "went away" in copy_finished(runs, synced)
    assert [path.stat().st_size for path in synced.iterdir()] == [1000] * 3 and not list(synced.glob("*.h5"))
    next(synced.glob(".b.h5*")).write_bytes(b"spoilt")
    (synced / "c.h5").write_bytes(b"another computer's")
    starts, copy = [], copying.shutil.copyfileobj
    monkeypatch.setattr(
        copying.shutil, "copyfileobj", lambda source, to: (starts.append(source.tell()), copy(source, to))
    )
    assert copy_finished(runs, synced) == "" and starts == [1000, 6, 0, 0]
    assert (synced / "c.h5").read_bytes() == b"another computer's"
    assert (synced / f"c-{checksum(runs / 'c.h5')[:8]}.h5").read_bytes() == contents["c.h5"]
    sums = [path.name for path in synced.glob("*.sha256")]
    subprocess.run([need_program("sha256sum"), "--quiet", "-c", *sums], cwd=synced, check=True)
    (synced / "a.h5").unlink()
    assert copy_finished(runs, synced) == "" and not (synced / "a.h5").exists() and len(sums) == 3
    assert {path.name: path.read_bytes() for path in runs.glob("*.h5")} == contents


def git(folder, *arguments):
    command = [need_program("git"), "-C", folder, "-c", "user.name=Lab", "-c", "user.email=lab@example.org", *arguments]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout.strip()


def publish(program):
    Path("lab/program.py").write_text(program)
    git("lab", "add", ".")
    git("lab", "commit", "-m", "Change")
    return git("lab", "rev-parse", "HEAD")


@pytest.fixture
def updater(tmp_path):
    git(".", "init", "-b", "main", "lab")
    publish("pass")
    git(".", "clone", "lab", "checkout")
    check = json.dumps([sys.executable, "-S", "program.py"])
    return Updater(home_with(f"[update]\nremote = 'origin'\ncheckout = '../checkout'\ncheck = {check}"))


def test_a_good_update_stays_and_a_bad_one_is_rolled_back_and_not_tried_again(updater):
    updater.look()
    assert not updater.waiting
    good = publish("print('good')")
    updater.look()
    assert updater.waiting == good != git("checkout", "rev-parse", "HEAD")
    assert updater.apply() and not updater.roll_back() and git("checkout", "rev-parse", "HEAD") == good

    publish("raise SystemExit('it is bad')")
    updater.look()
    assert not updater.apply() and "it is bad" in updater.problem
    assert Path("checkout/program.py").read_text() == "print('good')"
    updater.look()
    assert not updater.waiting

    publish("print('mended')")
    updater.look()
    Path("checkout/program.py").write_text("the lab's own change")
    assert not updater.apply() and Path("checkout/program.py").read_text() == "the lab's own change"
    Path("lab").rename("offline")
    updater.look()
    assert not updater.waiting


def test_the_service_updates_itself_and_asks_to_be_started_again(updater):
    need_module("aiohttp")
    with Path("home/home.toml").open("a") as file:
        file.write(f"\n[phone]\nport = {free_port()}")
    good = publish("print('good')")
    assert f"Updated to {good[:8]}" in cli("home", "--dir", "home", code=75).stderr
    assert git("checkout", "rev-parse", "HEAD") == good


def test_an_update_that_a_power_cut_left_unproven_is_undone_at_the_next_start(updater):
    publish("broken(")
    git("checkout", "update-ref", BEFORE, "HEAD")
    git("checkout", "pull", "--ff-only")
    assert "undone" in cli("home", "--dir", "home", code=75).stderr
    assert Path("checkout/program.py").read_text() == "pass" and not updater.roll_back()


def test_the_self_check_fails_only_for_what_is_in_use(tmp_path):
    for module in ("aiohttp", "bumble", "serial"):
        need_module(module)
    create_home(tmp_path, "ada", {}, False, "127.0.0.1", 8470)
    (tmp_path / "devices/gripper.py").unlink()
    (tmp_path / "devices/glove.py").write_text("import what_is_gone")
    found = cli_json("home", "check", "--dir", tmp_path)
    assert found["telemeter.py"] == "good" and "what_is_gone" in found["glove.py"]
    (tmp_path / "memory.json").write_text(MEMORY_1.replace("b.py", "glove.py"))
    assert "is in use, and fails" in refusal("home", "check", "--dir", tmp_path)


def test_the_units_name_the_folder_whatever_its_name():
    home = home_with("[update]\nremote = 'origin'\ncheckout = '.'", "Ada's 100% & $HOME")
    path, _ = write_unit(home, "systemd")
    assert "Restart=always" in path.read_text() and '100%% & $$HOME"' in path.read_text()
    copy = Path("craniux-home.service").absolute()
    copy.write_text(path.read_text())
    done = subprocess.run([need_program("systemd-analyze"), "verify", copy], capture_output=True, text=True)
    assert done.returncode == 0 and "craniux-home" not in done.stderr
    assert plistlib.loads(write_unit(home, "launchd")[0].read_bytes())["ProgramArguments"][-1] == str(home.folder)
    task = ElementTree.parse(write_unit(home, "windows")[0])
    assert task.findtext(".//{*}Arguments").endswith(f'"{home.folder}"')


def test_the_unit_reaches_the_ports_and_the_adapter_and_is_not_roots_under_sudo(monkeypatch):
    monkeypatch.setattr(system, "has_group", lambda name: name in ("dialout", "plugdev"))
    monkeypatch.setenv("LOGNAME", "root")
    monkeypatch.setenv("SUDO_USER", "ada")
    home = home_with("[phone]\nbluetooth = 'usb:0'")
    path, commands = write_unit(home, "systemd")
    assert "User=ada\nSupplementaryGroups=dialout plugdev\n" in path.read_text()
    assert 'GROUP="dialout"' in (home.folder / "70-craniux-home.rules").read_text() and "udev" in commands[0]
    assert any("there is no user no-such" in each for each in write_unit(home, "systemd", "no-such")[1])
    home.phone.bluetooth = "hci-socket:0"
    text = write_unit(home, "systemd", "bo")[0].read_text()
    assert "User=bo\n" in text and "CAP_NET_ADMIN" in text
    with pytest.raises(CraniuxError, match="no name of a user"):
        write_unit(home, "systemd", "bo\nExecStart=x")
