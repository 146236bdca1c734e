import numpy as np
import pytest

import craniux
from craniux import CraniuxError
from tests.support import Datagrams, advance, cli, cli_json, eventually, refusal, write

QUICK = {
    "acquisition.channels": 8,
    "processing.zscore.baseline_seconds": 0.3,
    "processing.shuffles": 20,
    "protocol": "none",
}


def train(session):
    advance(session, 16)
    session.do("processing.zscore.start_baseline", wait=True)
    session.set({"application.assist": 1, "processing.collect": True, "processing.r2_threshold": 0})
    advance(session, 40)
    session.do("processing.train", wait=True)


def test_changes_swaps_and_suspends_are_recorded_and_replay():
    with craniux.start_session("center-out", {**QUICK, "network.shortcut": False}) as session:
        train(session)
        both = session.set({"processing.gain": "2.5", "application.speed": 0.3})
        assert both["values"] == {"processing.gain": 2.5, "application.speed": 0.3}
        for refused, cause in [
            ({"processing.gain": 7, "application.speed": -1}, "application.speed: -1.0 is out of range"),
            ({"processing.gian": 7}, "Did you mean 'gain'"),
            ({"acquisition.ar-spectrum.order": 8}, "Suspend first"),
        ]:
            with pytest.raises(CraniuxError, match=cause):
                session.set(refused)
        advance(session)
        model = session.settings("processing")[""]["models"]["model"]
        first = session.suspend()["run"]
        with craniux.open_run(first) as run:
            for key, values in (("processing.gain", [1, 2.5]), ("application.speed", [0.8, 0.3])):
                assert list(run[key].values) == values
                assert run[key].blocks[-1] == both["block"]
        assert session.set({"acquisition.ar-spectrum.order": 8})["values"] == {"acquisition.ar-spectrum.order": 8}
        session.resume()
        advance(session, 20)
        session.swap("application", "template")
        advance(session)
        session.swap("processing", "linear")
        advance(session)
        session.swap("processing", "population-vector")
        assert advance(session)["processes"]["application"]["engine"] == "template"
        now = session.settings("processing")[""]
        assert now["parameters"]["gain"] == 2.5
        assert np.array_equal(now["models"]["model"]["tuning"], model["tuning"])
        session.stop()
        outcome = session.wait()
    assert len(outcome.runs) == 5
    blocks = []
    for path in outcome.runs:
        replayed = craniux.replay(path)
        assert (replayed.difference, replayed.unchecked) == ("", 0)
        with craniux.open_run(path) as run:
            assert run.attributes["complete"]
            blocks += list(run.blocks)
            moved = np.abs(run["processing.control"].values[-1]).sum() > 0
            assert moved == (path != outcome.runs[3])
    assert blocks == list(range(outcome.blocks))


def test_a_replacement_that_fails_leaves_the_old_engine():
    write("broken.py", "import craniux\nclass Broken(craniux.Application)")
    with craniux.start_session("center-out", QUICK) as session:
        train(session)
        for role, engine, changes, cause in [
            ("application", "centre-out", {}, "Did you mean 'center-out'"),
            ("application", "broken.py", {}, "SyntaxError"),
            ("application", "center-out", {"application.dimensions": 3}, "control signal only 2"),
            ("acquisition", "sim-ecog", {"acquisition.channels": 6}, "missing ch7, ch8"),
        ]:
            with pytest.raises(CraniuxError, match=cause):
                session.swap(role, engine, changes)
            advance(session)
        assert session.settings("acquisition")[""]["parameters"]["channels"] == 8
        assert session.settings("processing")[""]["models"]["model"]
        session.swap("acquisition", "sim-ecog", {"acquisition.depth": 0.1})
        advance(session)
        assert session.settings("processing")[""]["models"]["model"]


def test_the_command_line_saves_today_and_loads_tomorrow():
    with craniux.start_session("center-out", QUICK, out="today") as session:
        train(session)
        status = cli_json("ctl", "status")
        assert status["state"] == "running"
        assert all(
            status["processes"][role]["pid"] for role in ("acquisition", "processing", "application", "recorder")
        )
        assert cli_json("ctl", "--dir", "today", "set", "processing.gain=3")["values"] == {"processing.gain": 3}
        assert "Did you mean 'train'" in refusal("ctl", "do", "processing.trian")
        cli("ctl", "save", "processing", "decoder.json")
        saved = session.settings("processing")
        with pytest.raises(CraniuxError, match="already records"):
            craniux.start_session("center-out", out="today")
        cli("ctl", "stop")
        assert session.status()["state"] == "stopped"
    assert "No session is running" in refusal("ctl", "status")

    with craniux.start_session("center-out", QUICK) as session:
        advance(session)
        block = session.load("processing", "decoder.json")["block"]
        advance(session, 20)
        with pytest.raises(CraniuxError, match="settings of processing"):
            session.load("application", "decoder.json")
        path = session.suspend()["run"]
    with craniux.open_run(path) as run:
        assert run["processing.gain"].blocks[-1] == block
        assert np.array_equal(run["processing.model.tuning"].values[-1], saved[""]["models"]["model"]["tuning"])
    assert craniux.replay(path).identical

    tomorrow = {**QUICK, "processing.load": "decoder.json"}
    with craniux.open_run(craniux.run_session("center-out", tomorrow, seconds=1, fast=True).runs[0]) as run:
        assert run["processing.control"].values[-1].any()
    for change, cause in (({"acquisition.channels": 9}, "new ch9"), ({"acquisition.rate": 600}, "1200 Hz")):
        with pytest.raises(CraniuxError, match=cause):
            craniux.run_session("center-out", {**tomorrow, **change}, seconds=1, fast=True)


def test_a_device_that_is_added_while_suspended_gets_commands():
    changes = {"acquisition.engine": "template", "acquisition.stages": "latency-probe", "application.engine": "echo"}
    with Datagrams() as wire, craniux.start_session("playback", changes, suspended=True, one_process=True) as session:
        session.set({"application.wire.device": "udp", "application.wire.port": wire.port})
        session.resume()
        eventually(lambda: {"0", "1"} <= set(wire.texts))
