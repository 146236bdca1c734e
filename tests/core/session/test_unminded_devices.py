"""A device is stopped by whoever is left, and its commands are recorded as what is known of them."""

import signal
import time
import uuid
from contextlib import closing
from pathlib import Path

import craniux
from craniux.engines.home.effectors import Glove
from craniux.launcher.bench.faults.hardware import RESET, BootingHand, UdpHand
from craniux.launcher.bench.faults.rig import signal_all
from tests.core.session.rig import COUNTER, judged, need_linux, outside_rig, session_file
from tests.source_support import LslListener, need_lsl
from tests.support import advance, eventually, need_module, write


def stays_safe(hand):
    eventually(lambda: hand.texts[-1] == "stop")
    count = len(hand.heard)
    time.sleep(0.3)
    assert set(hand.texts[count:]) <= {"stop"}


def test_any_process_that_lives_sends_the_safe_command():
    with outside_rig(changes={"limits.hang_seconds": 600}) as rig:
        status = rig.await_health()
        everyone = {name: rig.process(name, status) for name in ("launcher", *status["processes"], "companion")}
        for frozen in ([each] for each in ("launcher", "application")):
            with rig.stopped([everyone[name] for name in frozen]):
                stays_safe(rig.hand)
            rig.await_health()
        for survivor in ("acquisition", "processing", "recorder", "companion"):
            with rig.stopped([each for name, each in everyone.items() if name != survivor]):
                stays_safe(rig.hand)
            rig.await_health()
        rig.hand.stops_to_lose = 2
        signal_all([everyone["launcher"], everyone["application"]], signal.SIGKILL)
        stays_safe(rig.hand)
        verdict = judged(rig, rig.await_end())
    with craniux.open_run(verdict.runs[0]) as run:
        assert "unattended" in run["application.invalid"].values
        assert any("stood still" in each.text for each in run.events("warning"))
        assert "not closed by application" in run.events("incomplete")[0].text


def test_a_device_that_nobody_listens_to_raises_an_alarm_and_is_not_recorded_as_commanded():
    need_linux()
    pylsl, stream = need_lsl(), uuid.uuid4().hex
    changes = {"application.outlet.device": "lsl", "application.outlet.stream": stream}
    hand = UdpHand(listening=False)
    path = session_file(hand.port)
    write("counter.py", COUNTER + '            self.command("outlet", f"go {block.index}")\n')
    with closing(hand), craniux.start_session(path, changes) as session:
        alarms = session.wait_for(lambda status: len(status["alarms"]) == 2 and status["block"] > 5)["alarms"]
        assert f"nothing listens on 127.0.0.1, UDP port {hand.port}" in alarms[0]
        assert f"nobody listens to the LSL stream '{stream}'" in alarms[1]
        hand.listening, listener = True, LslListener(pylsl, stream)
        session.wait_for(lambda status: not status["alarms"])
        advance(session, 10)
        hand.stops_to_lose = 1
        session.stop()
        runs = session.wait().runs
        eventually(lambda: hand.texts[-1] == "stop" and listener.texts)
    assert hand.texts[0] == listener.texts[0] == "stop"
    with craniux.open_run(runs[0]) as run:
        given = sorted({each.block for each in run.events("command")})
        for device, heard, cause in (
            ("hand", hand.texts, "nothing listens"),
            ("outlet", listener.texts, "nobody listens"),
        ):
            sent, unsent = (
                [each for each in run.events(kind) if each.source == f"application.{device}" and each.text != "stop"]
                for kind in ("sent", "unsent")
            )
            assert [each.text for each in sent] == [text for text in heard if text != "stop"]
            assert sorted(each.data["block"] for each in sent + unsent) == given
            assert {each.data["delivery"] for each in sent} == {"unconfirmed"}
            assert cause in unsent[0].data["cause"]


def test_a_board_that_resets_gets_its_safe_command_first_and_all_that_is_recorded():
    need_linux()
    need_module("serial")
    with outside_rig(BootingHand(Path("port").absolute())) as rig:
        rig.await_health()
        with rig.stopped([rig.process("application")]):
            stays_safe(rig.hand)
        rig.await_health()
        verdict = judged(rig, rig.stop())
    assert rig.hand.texts[:2] == [RESET, "stop"]
    with craniux.open_run(verdict.runs[0]) as run:
        recorded = [each.text for each in run.events("safe", "sent")]
        assert not run.events("unsent") or run.events("unsent")[0].block > 0
    first_command = next(place for place, text in enumerate(recorded) if text != "stop")
    assert recorded[: first_command + 1] == rig.hand.texts[1 : first_command + 2]


def test_a_glove_that_resets_is_asked_until_it_has_booted():
    need_linux()
    need_module("serial")

    class Board(BootingHand):
        def answer(self, line):
            return b"OK glove 1\n" if line == "ID" else b"OK\n"

    with closing(Board(Path("port").absolute())) as board, closing(Glove(port=str(board.path))) as glove:
        glove.open()
        glove.send("stop")
        assert board.texts == [RESET, "ID", "STOP"]
