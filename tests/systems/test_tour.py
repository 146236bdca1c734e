"""A lab's day in short, through the command line."""

import os
from pathlib import Path

import psutil
import scipy.io

import craniux
from craniux.system import system
from tests.support import cli, cli_json, eventually, is_alive, need_qt, refusal


def test_a_session_is_steered_killed_recovered_converted_and_replayed(lab, monkeypatch):
    need_qt()
    if not system.has_screen():
        monkeypatch.setenv("QT_QPA_PLATFORM", "offscreen")
    lab.start()
    cli("ctl", "set", "application.speed=2")
    cli("ctl", "note", note := "~ 5 s late? 5%PATH% $PATH")
    status = cli_json("ctl", "status")
    assert status["companions"]["windows"]["health"] == "good", Path("printed.txt").read_text(errors="replace")
    assert "is being recorded now" in refusal("recover", lab.out)

    # A killed application's hand is stopped, and its next life goes on.
    first, before = status["processes"]["application"]["pid"], len(lab.hand.texts)
    psutil.Process(first).kill()
    eventually(lambda: "stop" in lab.hand.texts[before:])
    lab.client.wait_for(lambda now: now["processes"]["application"]["restarts"] == 1)
    lab.await_motion()
    assert {int(each.stem) for each in Path().glob("*.pid")} == {first, lab.pid("application")}

    # One that hangs says where.
    Path("trap").touch()
    lab.client.set({"application.trap": os.path.abspath("trap")})
    lab.client.wait_for(lambda now: now["processes"]["application"]["restarts"] == 2)
    lab.await_motion()
    assert "where_it_hangs" in (lab.out / "craniux.log").read_text("utf-8")

    lab.client.suspend()
    (closed,) = lab.client.wait_for(lambda now: now["runs"])["runs"]
    assert lab.hand.texts[-1] == "stop"
    lab.client.resume()
    synced = lab.client.wait_for(lambda now: "R02" in now["disk"]["path"] and now["disk"]["blocks"] > 30)["disk"]
    lab.kill_all()
    eventually(lambda: not any(is_alive(each.pid) for each in lab.everyone))

    (recovered,) = cli_json("recover", lab.out)["runs"]
    with craniux.open_run(recovered) as run:
        assert len(run.blocks) >= synced["blocks"]
    with craniux.open_run(closed) as run:
        assert note in [each.text for each in run.events("note")]
        assert len(run.file["display/block"]) > 0
        samples = run.raw[:]
    assert cli_json("replay", closed)["identical"]
    written = cli_json("convert", lab.out, "--to", "mat")["written"]
    assert (scipy.io.loadmat(written[0], simplify_cells=True)["acquisition"]["raw"]["value"] == samples).all()
    assert sorted(each.name for each in lab.out.glob("*R0*")) == [
        f"Zoë_S001R0{n}.{x}" for n in "12" for x in ("h5", "mat")
    ]
