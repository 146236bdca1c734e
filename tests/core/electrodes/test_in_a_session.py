"""The judge in a whole ring: its settings, and what it guards without a decoder's help."""

import json

import numpy as np
import pytest

import craniux
from craniux.offline.local_ring import LocalRing
from craniux.session.files import load_session
from tests.real_signals import for_seconds, texts
from tests.support import Datagrams, cli, cli_json, eventually, write


@pytest.mark.parametrize(
    ("kind", "words"),
    [("none", "are not judged"), ("counts", "judged as counts"), ("other", "without limits"), ("eeg", "")],
)
def test_a_kind_that_takes_the_protection_away_is_warned_of(kind, words):
    warnings = texts(LocalRing(load_session("move-idle", {"acquisition.electrode_kind": kind}), 1, 2))
    assert [words in text for text in warnings] == [True] * bool(words)


@pytest.mark.parametrize(("unit", "warned"), [("uVV", True), ("uV", False)])
def test_a_unit_that_takes_the_limits_away_is_warned_of(unit, warned):
    np.savez("eeg.npz", signal=10 * np.random.default_rng(0).standard_normal((500, 4)), rate=250)
    changes = {"acquisition.file": "eeg.npz", "acquisition.unit": unit, "acquisition.stages": []}
    warnings = texts(LocalRing(load_session("playback", changes), 1, 1))
    assert any("'uVV' is no voltage" in text for text in warnings) == warned


@pytest.mark.parametrize(("limit", "value"), [("loud", 150e-6), ("pop", 0.3), ("quiet", 700), ("quiet", 0.7e-6)])
def test_a_limit_in_another_unit_is_refused(limit, value):
    with pytest.raises(craniux.CraniuxError, match="µV") as refusal:
        LocalRing(load_session("move-idle", {f"acquisition.{limit}_microvolts": value}))
    assert f"{limit}_microvolts" in f"{refusal.value} {refusal.value.key}"


def test_a_bad_stretch_enters_no_training_and_a_channel_that_stays_bad_is_left_out():
    changes = {"protocol": "training,fitting", "protocol.training.trials": 12, "acquisition.faults": ["T8:loud"]}
    ring = LocalRing(load_session("move-idle-best", {**changes, "processing.gate": 0}), 1)
    turns, engine = iter(ring), ring.chains["processing"].engine
    for_seconds(turns, 22)
    ring.apply({"acquisition.faults": ["all:quiet"]})
    for_seconds(turns, 5)
    ring.apply({"acquisition.faults": ["T8:loud"]})
    told = texts(turns)
    powers = np.array([engine.channel_powers(row) for row in engine.examples["features"]])[:, 0]
    assert powers.min() > 0.25 * np.median(powers)
    assert any("trained without T8" in text for text in told) and engine.model["accuracy"] > 0.8


OWN_DECODER = """
    from craniux import Examples, Model, Processing, action

    class Quieter(Processing):
        '''Moves when the power is under half of that at rest, and knows nothing of bad channels.'''

        rest = Model("The power at rest.")

        def preflight(self, signal):
            self.examples = Examples()
            return signal.control("state")

        def process(self, block):
            self.power = (10 ** block.features).sum()
            self.control = [bool(self.rest) and self.power < self.rest["power"] / 20]

        @action
        def learn(self):
            self.rest = {"power": self.power}
"""


def test_a_researchers_decoder_is_guarded_in_a_real_session_that_shows_records_and_replays_the_verdicts():
    with Datagrams() as led:
        changes = {"protocol": "none", "processing.engine": write("quieter.py", OWN_DECODER)}
        changes |= {"application.led.device": "udp", "application.led.port": led.port, "application.active": False}
        with craniux.start_session("move-idle", changes, seed=1) as session:
            session.wait_for(lambda status: status["seconds"] > 2.5)
            assert session.status()["channels"] == dict.fromkeys(["C1", "C3", "C5", "CP3"], "good")
            session.do("processing.learn")
            assert "levels" in eventually(lambda: (saved := session.settings("processing")[""]).get("levels") and saved)
            session.set({"acquisition.faults": ["all:quiet:1.2"]})
            status = session.wait_for(lambda status: status["channels"]["C3"] == "too quiet")
            assert any(alarm.startswith("Too quiet: C") for alarm in status["alarms"])
            session.wait_for(lambda status, start=status["seconds"]: status["seconds"] > start + 3)
            assert cli_json("ctl", "status")["channels"]["C3"] == "too quiet"
            assert "C1, C3, C5, CP3" in cli("ctl", "status").stdout
            session.set({"acquisition.faults": []})
            session.wait_for(lambda status: not status["alarms"])
            session.suspend()
            session.set({"acquisition.faults": ["C3:flat"]})
            session.wait_for(lambda status: (status["channels"]["C3"], status["channels"]["C1"]) == ("flat", "good"))
            session.stop()
            (path,) = session.wait().runs
        assert "move" not in led.texts
    with craniux.open_run(path) as run:
        assert run["processing.control"].values.any()
        verdicts = [json.loads(event.text).get("C3") for event in run.events("electrodes")]
        assert [each for each in verdicts if each][-2:] == ["too quiet", "good"]
    assert craniux.replay(path).identical


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("C3", "is not CHANNEL:FAULT"),
        ("C9:flat", "Unknown channel 'C9'"),
        ("C3:quite", "Did you mean 'quiet'"),
        ("C3:loud:200uV", "a number without a unit"),
        ("C3:bridged", "needs two channels"),
    ],
)
def test_a_fault_that_cannot_be_planted_is_named(fault, cause):
    with pytest.raises(craniux.CraniuxError, match=f"acquisition.faults: .*{cause}"):
        LocalRing(load_session("move-idle", {"acquisition.faults": fault}), 1)
