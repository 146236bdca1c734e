"""The output folder fails under a live session. Each is judged from outside, by the bench's rig."""

import shutil
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest

import craniux
from craniux.launcher.bench.faults.rig import signal_all
from tests.core.session.rig import judged, outside_rig
from tests.support import COMMAND, advance, cli_json, eventually


def fail_sync(rig):
    (rig.folder / "site/fail-sync").touch()


@pytest.mark.parametrize(
    ("harm", "cause"),
    [
        (lambda rig: rig.out.chmod(0o555), "read-only"),
        (lambda rig: rig.out.rename("elsewhere"), "renamed or removed"),
        (lambda rig: shutil.rmtree(rig.out), "renamed or removed"),
        (fail_sync, "Input/output error"),
    ],
    ids=["read-only", "renamed", "removed", "sync"],
)
def test_the_run_goes_on_whole_in_a_second_place(harm, cause, request):
    with outside_rig() as rig:
        rig.client.suspend()
        rig.client.swap("application", Path("engines.py:Counter").absolute())
        rig.client.resume()
        rig.client.wait_for(lambda status: status["disk"].get("blocks", 0) > 5)
        harm(rig)
        status = rig.client.wait_for(lambda status: any("has failed" in alarm for alarm in status["alarms"]))
        assert cause in status["alarms"][0]
        assert not any("free" in alarm for alarm in status["alarms"])
        advance(rig.client)
        rig.process("recorder").kill()
        rig.client.wait_for(lambda status: status["processes"]["recorder"]["restarts"] and status["disk"].get("blocks"))
        subprocess.run([*COMMAND, "ctl", "stop"], env=rig.environment, check=True, capture_output=True)
        printed = rig.await_end()
        verdict = judged(rig, printed)
    last = Path(printed["runs"][-1])
    assert (last.name, rig.home in last.parents, verdict.incomplete) == ("anonymous_S001R02.h5", True, [])
    assert str(last.parent) in rig.log
    with craniux.open_run(last) as run:
        assert cause in run.events("fault")[0].text
        assert run.attributes["lost_samples"] == 0
    if request.node.callspec.id == "read-only":
        done = subprocess.run([*COMMAND, "recover", rig.out], env=rig.environment, capture_output=True, text=True)
        assert f"only the beginning of a run that went on in {last.parent}" in done.stderr
    if request.node.callspec.id == "removed":
        assert rig.launcher.returncode == 1
        assert "anonymous_S001R01.h5 was closed in" in rig.log
    else:
        assert rig.launcher.returncode == 0
        assert Path(printed["runs"][0]).is_file()


@pytest.mark.parametrize("impatient", [True, False], ids=["second Ctrl+C", "time limit"])
def test_a_stop_ends_although_the_disk_hangs_and_all_can_be_recovered(impatient):
    with outside_rig(changes={"limits.stop_seconds": 600 if impatient else 1}) as rig:
        on_disk = rig.client.wait_for(lambda status: status["disk"].get("blocks", 0) > 5)["disk"]["blocks"]
        signal_all([rig.process("recorder")], signal.SIGSTOP)
        blocks = advance(rig.client)["block"]
        rig.launcher.send_signal(signal.SIGINT)
        if impatient:
            eventually(lambda: "stopping" in rig.log)
            rig.launcher.send_signal(signal.SIGINT)
        rig.await_end()
        assert (rig.launcher.returncode, rig.orphans(), rig.hand.texts[-1]) == (1, [], "stop")
    assert all(f"craniux recover {folder}" in rig.log for folder in (rig.out, rig.home / "rescued"))
    if not impatient:
        # In the other order, the engines' records first make one run by themselves.
        with craniux.open_run(*cli_json("recover", rig.home / "rescued")["runs"]) as run:
            assert (run.rate, len(run.channels), run.attributes["complete"]) == (1000, 4, 0)
            assert all(len(run.file[role]["blocks/block"]) for role in ("acquisition", "processing", "application"))
    done = subprocess.run([*COMMAND, "recover", rig.out], env=rig.environment, capture_output=True, text=True)
    assert (done.returncode, done.stderr, list(rig.folder.rglob("*.journal"))) == (0, "", [])
    (path,) = rig.out.glob("*.h5")
    with craniux.open_run(path) as run:
        assert (run.attributes["complete"], "rescued" in run.attributes) == (1, False)
        assert len(run.raw) >= 40 * max(blocks, on_disk)
        assert (np.diff(run.raw[:, 0]) == 1).all()
    assert craniux.replay(path).identical


@pytest.mark.parametrize("beside", [True, False], ids=["renamed", "moved away"])
def test_a_folder_that_goes_away_while_the_recorder_is_dead(beside):
    with outside_rig() as rig:
        rig.client.wait_for(lambda status: status["disk"].get("blocks", 0) > 5)
        recorder, folder = rig.process("recorder"), Path("elsewhere" if beside else "site/elsewhere")
        with rig.stopped([rig.process("launcher")]):
            recorder.kill()
            rig.out.rename(folder)
        rig.client.wait_for(lambda status: any("has failed" in alarm for alarm in status["alarms"]))
        rig.await_health()
        printed = rig.stop()
        if beside:
            assert (judged(rig, printed).incomplete, rig.launcher.returncode) == ([], 0)
    assert len(list(folder.glob("*.journal"))) == (not beside)
    if not beside:
        assert rig.launcher.returncode == 1
        assert "lacks its beginning" in rig.log
        subprocess.run([*COMMAND, "recover", folder], env=rig.environment, check=True, capture_output=True)
        with craniux.open_run(*folder.glob("*.h5")) as beginning, craniux.open_run(printed["runs"][0]) as rest:
            assert beginning.blocks[0] == 0
            assert beginning.raw[-1, 0] + 1 >= rest.raw[0, 0]
