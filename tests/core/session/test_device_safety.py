"""A wrong command moves a real hand. Each device is watched from its far end."""

import threading
import uuid
from contextlib import closing
from itertools import groupby

import numpy as np
import psutil
import pytest

import craniux
from craniux import Device
from craniux.engine.slot import Slot
from craniux.ring.devices import DeviceHub
from craniux.ring.stand_in import StandIn
from craniux.transport.pulse import Pulse
from tests.source_support import LslListener, PseudoTerminal, need_lsl
from tests.support import Datagrams, advance, eventually, write

ENGINES = """
    import time
    import numpy as np
    import craniux

    class Source(craniux.Acquisition):
        trouble = craniux.Param("", "", live=True)
        def preflight(self):
            return craniux.Signal(("a", "b"), 100, 0.05)
        def read(self, block):
            time.sleep(0.09 * (self.trouble == "slow"))
            return self.rng.normal(size=(5, 2)) * (np.nan if self.trouble == "nan" else 1)

    class Decoder(craniux.Processing):
        broken = craniux.Param(False, "", live=True)
        def process(self, block):
            self.control = [1 / (not self.broken), 0]

    class Mover(craniux.Application):
        broken = craniux.Param(False, "", live=True)
        def process(self, block):
            for device in self.device_ids or ["hand"]:
                self.command(device, f"move {block.index}")
            assert not self.broken
"""


def test_every_device_goes_safe_whatever_happens():
    pylsl, stream = need_lsl(), uuid.uuid4().hex
    write("parts.py", ENGINES)
    with Datagrams() as hand, PseudoTerminal() as board:
        write(
            "session.toml",
            """
            limits.hang_seconds = 100
            acquisition.engine = "parts.py:Source"
            processing.engine = "parts.py:Decoder"
            application.engine = "parts.py:Mover"
            evaluate.scorer = "kinematics"
            """,
        )
        devices = {
            "hand": {"device": "udp", "port": hand.port, "heartbeat_seconds": 0.05},
            "glove": {"device": "serial", "port": board.path, "baud": 9600, "boot_seconds": 0},
            "outlet": {"device": "lsl", "stream": stream},
        }
        changes = {f"application.{name}.{key}": value for name in devices for key, value in devices[name].items()}
        with craniux.start_session("session.toml", changes) as session:
            listener = LslListener(pylsl, stream)

            def heard():
                texts = {"hand": hand.texts, "glove": board.received.split("\n")[:-1], "outlet": listener.texts}
                return {name: [text for text in each if text != "alive"] for name, each in texts.items()}

            def all_end_with(word):
                return all(each and each[-1].startswith(word) for each in heard().values())

            def moves():
                count = {name: len(each) for name, each in heard().items()}
                eventually(
                    lambda: all(len(each) > count[name] + 3 for name, each in heard().items()) and all_end_with("move")
                )

            def stays_safe():
                """Heartbeats go on meanwhile, and serve as the clock."""
                eventually(lambda: all_end_with("stop"))
                beats = hand.texts.count("alive")
                eventually(lambda: hand.texts.count("alive") > beats + 5)
                assert all_end_with("stop")

            def process(role):
                return psutil.Process(session.status()["processes"][role]["pid"])

            moves()
            session.set({"acquisition.trouble": "nan"})
            advance(session, 3)
            stays_safe()
            session.set({"acquisition.trouble": ""})
            moves()

            session.set({"acquisition.trouble": "slow"})
            session.wait_for(lambda status: status["loop"]["age_ms"] > 500)
            stays_safe()
            session.set({"acquisition.trouble": ""})
            moves()

            stalled = process("processing")
            stalled.suspend()
            try:
                stays_safe()
            finally:
                stalled.resume()
            moves()

            for role in ("processing", "application"):
                session.set({f"{role}.broken": True})
                session.wait_for(lambda status: status["state"] == "suspended")
                stays_safe()
                session.set({f"{role}.broken": False})
                session.resume()
                moves()

            session.suspend()
            stays_safe()
            session.resume()
            moves()
            before_crash, closed = heard(), session.status()["runs"]

            # The parent stops the devices of a process that dies, and the new process begins by doing so again.
            process("application").kill()
            eventually(lambda: any("safe command" in each["text"] for each in session.log()))
            eventually(lambda: all("stop" in each[len(before_crash[name]) :] for name, each in heard().items()))
            moves()
            session.stop()
            runs = session.wait().runs
        eventually(lambda: all_end_with("stop"))
        texts = heard()
        for name in ("hand", "glove"):
            stops = [
                len(list(group)) for text, group in groupby(texts[name][len(before_crash[name]) :]) if text == "stop"
            ]
            assert max(stops[:-1]) >= 2
        assert all(each[0] == "stop" for each in texts.values())

        events, invalid = [], {}
        for path in runs:
            with craniux.open_run(path) as run:
                flags = run["application.invalid"]
                invalid.update(zip(flags.blocks.tolist(), flags.values, strict=True))
                if str(path) in closed:
                    events += [each for each in run.events() if each.source == "application.hand"]
                    assert [each.kind for each in events if each.kind != "command"][-1] == "safe"
        assert {"non-finite", "stale"} <= set(invalid.values())
        assert not any(invalid.get(int(text[5:])) for each in texts.values() for text in each if text != "stop")
        sent = [each.text for each in events if each.kind in ("sent", "safe")]
        assert sent == texts["hand"][: len(sent)]
        assert {each.text for each in events if each.kind == "command"} > set(sent) - {"stop"}

        # Neither of these may touch a device.
        quiet = (hand.texts, board.received)
        assert craniux.replay(runs[0]).identical
        assert craniux.replay(runs[0], {"processing.broken": False}).blocks
        np.savez("a.npz", signal=np.ones((50, 2)), rate=100, velocity=np.random.default_rng(0).normal(size=(50, 2)))
        assert craniux.evaluate("session.toml", [], "a.npz", {**changes, "evaluate.application": True})
        assert (hand.texts, board.received) == quiet


def slot(device, **parameters):
    config = {"id": "hand", "kind": "device", "reference": device, "parameters": parameters}
    made = Slot("application", config if isinstance(device, str) else {**config, "stand_in": device}, 0)
    made.component.configure()
    return made


def test_a_device_that_was_unplugged_comes_back_safe_and_gets_no_old_command():
    reports = []
    with PseudoTerminal() as board:
        hub = DeviceHub([slot("serial", port=board.path, boot_seconds=0)], 600, lambda *report: reports.append(report))
        try:
            eventually(lambda: board.received == "stop\n" * 4)
            hub.drive([["hand", "close"]], 0)
            eventually(lambda: board.received.endswith("close\n"))
            board.unplug()
            hub.drive([["hand", "open"], ["hand", "close"]], 1)
            assert "takes no commands" in eventually(hub.problems)[0]
            board.plug_in()
            eventually(lambda: not hub.problems() and hub.tripped and board.received.count("stop") == 8)
        finally:
            hub.close()
        assert board.received == "stop\n" * 4 + "close\n" + "stop\n" * 8
    kinds = [kind for kind, *_ in reports]
    assert kinds == [*["safe"] * 4, "sent", "fault", "failed", "unsent", "note", *["safe"] * 8]


def test_commands_that_queue_behind_a_stuck_one_are_dropped(monkeypatch):
    monkeypatch.setattr("craniux.ring.device_driver._BLOCKED_SECONDS", 0.05)
    sent, free = [], threading.Event()

    class Stuck(Device):
        def send(self, command):
            sent.append(command)
            assert command == "stop" or free.wait(60)

    hub = DeviceHub([slot(Stuck)], 600, lambda *report: None)
    try:
        hub.drive([["hand", "first"]], 0)
        eventually(lambda: "first" in sent and hub.problems())
        hub.drive([["hand", "later"]] * 1000, 1)
        assert hub.tripped
    finally:
        free.set()
        hub.close()
    assert set(sent[sent.index("first") + 1 :]) == {"stop"}


@pytest.mark.parametrize(("port", "cause"), [("", "It has no port"), ("gone", "could not open port")])
def test_a_safe_command_that_cannot_be_sent_is_reported(port, cause):
    with closing(Pulse()) as pulse, closing(StandIn(pulse, print)) as stand_in:
        pulse.devices = [slot("serial", port=port).config()]
        (failure,) = stand_in.stop_devices().values()
    assert "application.hand could not be sent its safe command" in failure
    assert cause in failure
