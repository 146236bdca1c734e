import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
import zmq

import craniux
from craniux import CraniuxError, wire
from craniux.session.directory import live_session
from craniux.transport.network import Network
from tests.core.session.rig import (
    ROLES,
    assert_whole,
    await_restart,
    command_numbers,
    launched,
    pid_of,
    session_file,
    train,
)
from tests.support import Datagrams, advance, cli, cli_json, eventually, is_alive, need, need_program, write


@pytest.fixture
def hand():
    with Datagrams() as datagrams:
        yield datagrams


def finish(session):
    session.stop()
    return session.wait()


def test_each_process_is_restarted_after_a_kill_or_a_hang(hand):
    with craniux.start_session(session_file(hand.port), {"limits.hang_seconds": 4}) as session:
        train(session)
        weights = session.settings("processing")[""]["models"]["model"]["weights"]
        for role, fault in [*((role, "kill") for role in (*ROLES, "recorder")), ("processing", "suspend")]:
            pid = pid_of(session, role)
            getattr(psutil.Process(pid), fault)()
            await_restart(session, role, pid)
            assert not is_alive(pid)
        now = session.settings("processing")[""]
        assert now["parameters"]["gain"] == 3
        assert np.array_equal(now["models"]["model"]["weights"], weights)
        assert any("safe command" in line["text"] for line in session.log())
        outcome = finish(session)
    assert len(outcome.runs) == 1
    assert_whole(outcome, hand)
    with craniux.open_run(outcome.runs[0]) as run:
        restarts = [event.text for event in run.events("restart")]
        assert run["processing.control"].values[-1].any()
    assert len(restarts) == 5
    assert "hung" in restarts[-1]


def test_a_crash_loop_and_a_raise_suspend_and_a_fixed_file_resumes(hand):
    def decoder(line):
        source = "import os, craniux\nclass Mine(craniux.Processing):\n  def process(self, block):\n    "
        return write("mine.py", f"{source}if block.index >= 10: {line}\n")

    with craniux.start_session(session_file(hand.port), {"processing.engine": decoder("os._exit(3)")}) as session:
        status = session.wait_for(lambda status: status["state"] == "suspended" and "4 times" in status["cause"], 120)
        assert "exited with code 3" in status["cause"]
        session.swap("processing", decoder("self.control = [1 / (block.index < 30), 0]"))
        session.resume()
        status = session.wait_for(lambda status: status["state"] == "suspended" and status["cause"])
        assert 'mine.py", line 4' in status["cause"]
        assert "ZeroDivisionError" in status["cause"]
        assert "stepper" not in status["cause"]
        assert hand.texts[-1] == "stop"
        second = session.wait_for(lambda status: len(status["runs"]) == 2)["runs"][1]
        with craniux.open_run(second) as run:
            assert run.attributes["complete"]
            assert "ZeroDivisionError" in run.events("fault")[0].text
        assert craniux.replay(second).identical
        session.swap("processing", decoder("self.control = [2, 0]"))
        session.resume()
        advance(session)
        outcome = finish(session)
    with craniux.open_run(outcome.runs[2]) as run:
        assert list(run["processing.control"].values[-1]) == [2, 0]
    changed = cli("replay", second, code=1)
    assert "mine.py" in changed.stderr
    assert "processing.control" in changed.stdout


def test_recover_after_every_process_is_killed_at_once(hand):
    with launched(session_file(hand.port)) as (launcher, client):
        status = client.wait_for(lambda status: status["disk"].get("blocks", 0) > 40)
        assert "being recorded" in cli("recover", "runs", code=2).stderr
        status = client.status()
        everyone = [
            psutil.Process(pid) for pid in (launcher.pid, *(each["pid"] for each in status["processes"].values()))
        ]
        for method in ("suspend", "kill"):
            for process in everyone:
                getattr(process, method)()
        eventually(lambda: not any(is_alive(process.pid) for process in everyone))
    assert "craniux recover" in cli("run", "rig.toml", "--fast", "--headless", "--seconds", "0.2").stderr
    (path,) = cli_json("recover", "runs")["runs"]
    with craniux.open_run(path) as run:
        assert run.attributes["recovered"]
        assert list(run.blocks) == list(range(len(run.blocks)))
        assert len(run.blocks) >= status["disk"]["blocks"]
    assert craniux.replay(path).identical
    assert sorted(each.suffix for each in Path("runs").glob("anonymous*")) == [".h5", ".h5"]


@pytest.mark.skipif(sys.platform == "win32", reason="it signals a process group")
@pytest.mark.parametrize("ending", ["Ctrl+C", "kill"])
def test_the_run_is_whole_and_no_process_is_left_when_the_launcher_ends(hand, ending):
    with launched(session_file(hand.port)) as (launcher, client):
        pids = [each["pid"] for each in client.status()["processes"].values()]
        if ending == "kill":
            launcher.kill()
        else:
            os.killpg(launcher.pid, 2)
            assert launcher.result()["lost_samples"] == 0
            assert launcher.returncode == 0
        eventually(lambda: not any(map(is_alive, pids)))
    assert hand.texts[-1] == "stop"
    (path,) = Path("runs").glob("anonymous*")
    with craniux.open_run(path) as run:
        assert run.attributes["complete"]
        assert run.blocks[-1] >= command_numbers(hand)[-1]


def test_a_stalled_disk_raises_an_alarm_and_suspends_before_anything_is_dropped(hand):
    changes = {"limits.buffer_megabytes": 0.2, "acquisition.channels": 32}
    with craniux.start_session(session_file(hand.port), changes) as session:
        advance(session)
        recorder = psutil.Process(pid_of(session, "recorder"))
        recorder.suspend()
        advance(session, 25)
        session.wait_for(lambda status: any("reaching the disk" in alarm for alarm in status["alarms"]))
        assert "Nothing was dropped" in session.wait_for(lambda status: status["state"] == "suspended")["cause"]
        recorder.resume()
        session.wait_for(lambda status: status["runs"])
        session.resume()
        advance(session)
        assert_whole(finish(session), hand)


@pytest.fixture
def small_disk(tmp_path):
    need_program("mount")
    (tmp_path / "disk").mkdir()
    mounted = (
        sys.platform == "linux"
        and not subprocess.run(["mount", "-t", "tmpfs", "-o", "size=20m", "tmpfs", "disk"]).returncode
    )
    need(mounted, "mounting a small disk needs Linux and root")
    yield tmp_path / "disk"
    subprocess.run(["umount", "--lazy", tmp_path / "disk"], check=True)


def test_a_full_disk_suspends_and_loses_nothing(hand, small_disk):
    with pytest.raises(CraniuxError, match="Only 21 MB are free"):
        craniux.start_session(session_file(hand.port), out=small_disk)
    with craniux.start_session(
        "rig.toml", {"limits.free_megabytes": 5, "acquisition.channels": 64}, out=small_disk
    ) as session:
        advance(session)
        with pytest.raises(OSError, match="No space"):
            (small_disk / "filler").write_bytes(bytes(30_000_000))
        session.wait_for(lambda status: status["state"] == "suspended")
        with pytest.raises(CraniuxError, match=r"free|No space"):
            session.resume()
        (small_disk / "filler").unlink()
        session.wait_for(lambda status: status["runs"])
        session.resume()
        advance(session)
        assert_whole(finish(session), hand)


def test_an_overrun_is_counted_and_its_samples_are_kept(hand):
    write(
        "slow.py",
        "import time, craniux\nclass Slow(craniux.Processing):\n"
        "  def process(self, block):\n    time.sleep(0.6 * (block.index == 10))",
    )
    with craniux.start_session(session_file(hand.port), {"processing.engine": "slow.py"}) as session:
        assert session.wait_for(lambda status: status["block"] > 50)["loop"]["overruns"] >= 1
        outcome = finish(session)
    assert outcome.lost_samples == 0
    assert_whole(outcome, hand)
    with craniux.open_run(outcome.runs[0]) as run:
        assert list(run["application.invalid"].values[10:12]) == ["stale", "stale"]
    assert not {10, 11} & set(command_numbers(hand))


def test_bad_messages_are_refused_and_the_ring_goes_on(hand):
    request = {"kind": "apply", "id": b"1", "arguments": {"given": {}}}
    nested = wire.pack(request)[:-1] + b"\x91" * 200 + b"\x00"
    messages = [
        b"\xc1",
        b"\x91" * 100_000,
        nested,
        wire.pack(request),
        wire.pack([1, 2]),
        wire.pack("text"),
        os.urandom(999),
    ]
    with craniux.start_session(session_file(hand.port)) as session:
        status = advance(session)
        network = Network(live_session(Path("runs"))["key"])
        for address in [session.address, *(tuple(each["address"]) for each in status["processes"].values())]:
            sender = network.connect(zmq.DEALER, address)
            for message in messages:
                sender.send(message)
            sender.send_multipart([b"two", b"parts"])
        eventually(lambda: sum("was refused" in line["text"] for line in session.log()) >= 12)
        sender = network.connect(zmq.DEALER, tuple(status["processes"]["processing"]["address"]))
        dropped = sender.get_monitor_socket(zmq.EVENT_DISCONNECTED)
        sender.send(np.zeros(wire.MAX_MESSAGE_BYTES + 1, np.uint8), copy=False)
        assert dropped.poll(60_000)
        dropped.close()
        network.close()
        time.sleep(0.1)
        assert not any(each["restarts"] for each in advance(session, 10)["processes"].values())
        assert_whole(finish(session), hand)
