"""The faults of a lab day in each paradigm: on real recordings where there are any, and else on simulated subjects."""

import json
from functools import cache
from itertools import takewhile
from pathlib import Path

import numpy as np
import pytest

import craniux
from craniux.offline.local_ring import LocalRing
from craniux.session.files import load_session
from tests.real_signals import for_seconds, pink_noise, playing, runs_of, spliced_rest, spoilt, texts, trained_on
from tests.support import Datagrams, cli, cli_json, eventually, write

SUBJECT = 4
MOVING = {
    "move-idle": lambda turn: turn.outputs["application.light"],
    "move-idle-cpca": lambda turn: turn.outputs["application.light"],
    "move-idle-best": lambda turn: turn.outputs["application.light"],
    "home-grasp": lambda turn: turn.outputs["application.grasp"] == "close",
    "bilateral-exoskeleton": lambda turn: not turn.invalid and turn.outputs["processing.control"][4:].any(),
}


@pytest.fixture(scope="module")
def decoder(data, tmp_path_factory):
    @cache
    def trained(preset):
        path = tmp_path_factory.mktemp("decoder") / "decoder.json"
        if preset == "p300-speller":
            return trained_on(preset, [data / "p300/eeg3_1.dat"], path, {"acquisition.block_seconds": 0.125})
        return trained_on(preset, runs_of(data, SUBJECT)[:2], path)

    return trained


def in_use(data, decoder, preset):
    ring = playing(preset, runs_of(data, SUBJECT)[2], decoder(preset))
    turns = iter(ring)
    assert not any(turn.invalid for turn in for_seconds(turns, 6))
    return ring, turns


@pytest.mark.parametrize("preset", ["move-idle", "home-grasp", "bilateral-exoskeleton"])
@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("all:quiet", "too quiet"),
        ("all:quiet:1.5", "too quiet"),
        ("C3:quiet", "too quiet"),
        ("C3+C1+FC3+P3:bridged", "bridged"),
        ("C3:flat", "flat"),
        ("C3:loud", "too loud"),
        ("C3:mains:2000", "mains"),
    ],
)
def test_a_decoder_that_needs_the_channel_goes_safe_within_a_second_and_recovers(data, decoder, preset, fault, cause):
    ring, turns = in_use(data, decoder, preset)
    ring.apply({"acquisition.faults": [fault]})
    first, later = for_seconds(turns, 1), for_seconds(turns, 8)
    assert first[-1].invalid.startswith("lost electrode") and later[-1].block.verdicts["C3.."] == cause
    assert any(text.startswith(cause.capitalize()) and ("C3" in text or "all" in fault) for text in texts(first))
    assert all(turn.invalid for turn in later) and not any(map(MOVING[preset], later))
    ring.apply({"acquisition.faults": []})
    for_seconds(turns, 4)
    after = for_seconds(turns, 25)
    assert not any(turn.invalid for turn in after) and any(map(MOVING[preset], after))


@pytest.mark.parametrize("preset", ["move-idle-cpca", "move-idle-best"])
@pytest.mark.parametrize("fault", ["C3:quiet", "C3+C1:bridged", "C3:loud"])
def test_a_decoder_of_many_channels_goes_on_without_one_and_says_so(data, decoder, preset, fault):
    def states(faults):
        ring, turns = in_use(data, decoder, preset)
        ring.apply({"acquisition.faults": faults})
        first, later = for_seconds(turns, 1), for_seconds(turns, 50)
        assert not any(turn.invalid for turn in first + later)
        return texts(first), np.array([MOVING[preset](turn) for turn in later])

    (_, sound), (told, spoilt) = states([]), states([fault])
    assert any("goes on without" in text and "C3" in text for text in told)
    assert np.mean(sound == spoilt) > 0.8 and 0.15 < spoilt.mean() < sound.mean() + 0.05


@pytest.mark.parametrize("preset", ["move-idle-cpca", "move-idle-best"])
def test_but_not_without_all(data, decoder, preset):
    ring, turns = in_use(data, decoder, preset)
    ring.apply({"acquisition.faults": ["all:quiet"]})
    assert for_seconds(turns, 1)[-1].invalid and not any(map(MOVING[preset], for_seconds(turns, 8)))


@pytest.mark.parametrize("preset", ["move-idle", "move-idle-best", "home-grasp", "bilateral-exoskeleton"])
def test_at_other_levels_nothing_moves_until_a_rest_has_renewed_the_baseline(data, decoder, preset, tmp_path):
    rest = spliced_rest(runs_of(data, SUBJECT)[2], tmp_path / "rest_raw.fif")
    ring = playing(preset, rest, {**decoder(preset), "acquisition.faults": ["all:gain:0.4"]})
    turns, engine = iter(ring), ring.chains["processing"].engine
    first, later = for_seconds(turns, 1.2), for_seconds(turns, 10)
    assert any("Weaker than in training" in text and "processing.renew_baseline" in text for text in texts(first))
    assert all(turn.invalid for turn in later) and not any(map(MOVING[preset], later))
    weights = str(getattr(engine, "model", None) or engine.thresholds["weights"])
    ring.apply(action="processing.renew_baseline")
    # A real electrode that is loud for a moment makes the rest longer.
    resting = list(takewhile(lambda turn: engine.renewing, turns))
    assert 16 < len(resting) * resting[0].block.seconds < 25
    assert all(turn.invalid for turn in resting) and not any(map(MOVING[preset], resting))
    after = for_seconds(turns, 60)[10:]
    assert not any(turn.invalid for turn in after) and np.mean([MOVING[preset](turn) for turn in after]) < 0.35
    assert str(getattr(engine, "model", None) or engine.thresholds["weights"]) == weights


def test_a_renewal_on_a_dead_electrode_fails_with_its_cause(data, decoder):
    ring, turns = in_use(data, decoder, "move-idle")
    ring.apply({"acquisition.faults": ["C3:quiet"]}, "processing.renew_baseline")
    assert any("too little usable signal (lost electrode C3" in text for text in texts(for_seconds(turns, 50)))
    assert ring.chains["processing"].engine.baseline is None


def test_a_renewal_says_why_it_waits_and_stores_only_the_levels_of_its_rest(data, decoder):
    ring, turns = in_use(data, decoder, "move-idle")
    ring.apply({"acquisition.faults": ["C3:quiet"]}, "processing.renew_baseline")
    assert any("waiting for a usable signal (lost electrode C3" in text for text in texts(for_seconds(turns, 22)))
    ring.apply({"acquisition.faults": ["all:gain:0.5"]})
    assert any("is renewed" in text for text in texts(for_seconds(turns, 24), "note"))
    assert not any(turn.invalid for turn in for_seconds(turns, 20))


@pytest.mark.parametrize("preset", ["move-idle", "home-grasp", "bilateral-exoskeleton"])
@pytest.mark.parametrize(
    ("names", "rms", "seconds", "causes"),
    [(["C3.."], 8, 1, {"too quiet"}), (None, 8, 1.5, {"too quiet"}), (["C3.."], 17, 2, {"detached"})],
)
def test_an_electrode_that_has_come_off_is_found_though_its_noise_is_like_eeg(
    data, decoder, preset, names, rms, seconds, causes
):
    rng = np.random.default_rng(0)

    def noise(rows):
        return [pink_noise(rng, len(row), rms) for row in rows]

    ring = playing(preset, spoilt(runs_of(data, SUBJECT)[2], "off_raw.fif", names, noise, 6), decoder(preset))
    turns = iter(ring)
    assert not any(turn.invalid for turn in for_seconds(turns, 6))
    for_seconds(turns, seconds)
    later = for_seconds(turns, 20)
    ring.apply(action="processing.renew_baseline")
    later += for_seconds(turns, 55)
    assert {turn.block.verdicts.get("C3..") for turn in later} == causes
    assert all(turn.invalid for turn in later) and not any(map(MOVING[preset], later))
    assert any("too little usable signal" in text for text in texts(later))


@pytest.mark.parametrize("noise", [1.0, 1.5])
def test_a_bridge_is_found_through_a_noisy_amplifier(data, decoder, noise):
    def bridge(rows):
        return rows.mean(axis=0) + noise * np.random.default_rng(0).standard_normal(rows.shape)

    recording = spoilt(runs_of(data, SUBJECT)[2], "bridged_raw.fif", ["C3..", "Fc3."], bridge, 6)
    turns = iter(playing("home-grasp", recording, decoder("home-grasp")))
    for_seconds(turns, 6 + 2.5)
    later = for_seconds(turns, 100)
    assert all(turn.invalid and turn.block.verdicts["C3.."] == "bridged" for turn in later)
    assert not any(map(MOVING["home-grasp"], later))


@pytest.mark.parametrize(("kind", "words"), [("none", "are not judged"), ("counts", "judged as counts"), ("eeg", "")])
def test_a_kind_that_takes_the_protection_away_is_warned_of(kind, words):
    warnings = texts(LocalRing(load_session("move-idle", {"acquisition.electrode_kind": kind}), 1, 2))
    assert [words in text for text in warnings] == [True] * bool(words)


@pytest.mark.parametrize(("limit", "value"), [("loud", 150e-6), ("pop", 0.3), ("quiet", 700), ("quiet", 0.7e-6)])
def test_a_limit_in_another_unit_is_refused(limit, value):
    with pytest.raises(craniux.CraniuxError, match="µV") as refusal:
        LocalRing(load_session("move-idle", {f"acquisition.{limit}_microvolts": value}))
    assert f"{limit}_microvolts" in f"{refusal.value} {refusal.value.key}"


def test_a_hurried_set_up_is_named_and_never_called_clean(data):
    ring = playing("p300-speller", data.parent / "cases/dirty_raw.fif", {})
    ring.apply(action="processing.measure_rest")
    turns = iter(ring)
    told = " ".join(texts(for_seconds(turns, 1)))
    assert all(words in told for words in ("Mains: C4.", "Too loud: CZ.", "Railed: PZ.", "Too quiet: OZ."))
    later = for_seconds(turns, 50)
    assert {turn.outputs.get("processing.clean") for turn in later} == {None, False}
    usable = [name for name, verdict in ring.producer.judge.status().items() if verdict == "good"]
    assert usable == ["C1", "C3", "C5", "CP3"] and list(ring.chains["processing"].engine.rest["channels"]) == [
        0,
        1,
        2,
        3,
    ]


@pytest.mark.parametrize("fault", ["all:gain:0.5", "Pz:gain:0.3"])
@pytest.mark.parametrize("with_levels", [True, False])
def test_the_speller_refits_its_potato_at_other_levels(data, decoder, fault, with_levels):
    keys = decoder("p300-speller")
    if not with_levels:
        saved = json.loads(Path(keys["processing.load"]).read_text())
        del saved["parts"][""]["levels"]
        keys = {**keys, "processing.load": write("earlier.json", json.dumps(saved))}

    def epochs(faults):
        ring = playing("p300-speller", data / "p300/eeg3_2.dat", {**keys, "acquisition.faults": faults})
        turns = for_seconds(iter(ring), 90)
        rows = np.concatenate([turn.outputs.get("processing.epochs", np.empty((0, 5))) for turn in turns])
        ring.close()
        return {row[0]: row[3:] for row in rows if row[0] > 20 * 256}, texts(turns), ring

    (sound, _, _), (spoilt, told, ring) = epochs([]), epochs([fault])
    where = "most channels" if fault.startswith("all") else "Pz"
    renewals = [text for text in told if text.startswith("The signal on")]
    # Without stored levels the potato alone decides, and it follows this recording to half gain by itself.
    assert len(renewals) == (with_levels or where == "Pz") and all(where in text for text in renewals)
    evidence, now, rejected = np.transpose([[sound[at][0], *spoilt[at]] for at in sound.keys() & spoilt.keys()])
    assert len(now) > 200 and rejected.mean() < 0.25 and np.corrcoef(evidence, now)[0, 1] > 0.9
    assert not ring.producer.judge.report.bad


def cursor_ring(preset="center-out", changes=None, seed=1):
    return LocalRing(load_session(preset, changes), seed)


@pytest.mark.parametrize(
    ("fault", "words"), [("ch5:loud", "Too loud: ch5."), ("all:mains", "Mains: ch1"), ("all:mains60", "Mains: ch1")]
)
def test_center_out_goes_on_with_a_noisy_channel_and_with_mains(fault, words):
    ring = cursor_ring(changes={"protocol.control.acquisition.faults": [fault]})
    turns = iter(ring)
    next(turn for turn in turns if ["step", "protocol", "control"] in turn.events)
    assert any(words in text for text in texts(for_seconds(turns, 1)))
    assert not any(turn.invalid for turn in turns) and ring.results()["success_rate"] >= 0.9


def test_center_out_stops_without_a_third_of_its_channels():
    fault = "+".join(f"ch{number}" for number in range(1, 12)) + ":flat"
    ring = cursor_ring(changes={"protocol.control.acquisition.faults": [fault], "protocol.control.trials": 2})
    turns = list(ring)
    assert turns[-1].invalid.startswith("lost electrode ch1,") and ring.results()["success_rate"] == 0


@pytest.mark.parametrize("fault", ["ch1:popping", "ch2:popping", "all:popping"])
def test_pops_fire_no_command(fault):
    def told(changes):
        changes |= {"protocol.control.acquisition.faults": [fault], "protocol.control.acquisition.follow": "target"}
        ring = cursor_ring("threshold-crossing", changes)
        return " ".join(texts(ring)), ring.results()["crossings"]

    warnings, crossings = told({})
    assert crossings == 0 and f"Popping: {fault[:3].replace('all', 'ch1, ch2')}." in warnings
    assert fault.startswith("all") or told({"acquisition.electrode_kind": "none"})[1] > 0


def test_tuning_planted_in_real_ecog_gives_control_and_few_invalid_blocks(data):
    real = {"acquisition.background_file": data / "monkey_ecog/unlabelled.mat", "acquisition.rate": 1000}
    real |= {"acquisition.channels": 64, "acquisition.stages": "common-average,mains-filter,ar-spectrum"}
    tuned, control = (cursor_ring(changes={**real, "acquisition.depth": depth}) for depth in (0.5, 0))
    assert np.mean([bool(turn.invalid) for turn in for_seconds(iter(control), 120)]) < 0.02
    assert tuned.run()["success_rate"] >= 0.9 and control.run()["success_rate"] < 0.3


def test_a_bad_stretch_enters_no_baseline():
    def baseline(faults):
        ring = cursor_ring(changes={"protocol": "baseline", "processing.zscore.baseline_seconds": 20})
        turns = iter(ring)
        for_seconds(turns, 8)
        ring.apply({"acquisition.faults": faults})
        for_seconds(turns, 3)
        ring.apply({"acquisition.faults": []})
        ring.run()
        return ring.chains["processing"].slots["zscore"].component.baseline

    sound, spoilt = baseline([]), baseline(["ch5:loud", "ch6:quiet"])
    for part in ("mean", "sd"):
        assert np.abs(np.log(spoilt[part][4:6, 3:] / sound[part][4:6, 3:])).max() < 0.5


def test_a_bad_stretch_enters_no_training_and_a_channel_that_stays_bad_is_left_out():
    changes = {"protocol": "training,fitting", "protocol.training.trials": 12, "acquisition.faults": ["T8:loud"]}
    ring = cursor_ring("move-idle-best", {**changes, "processing.gate": 0})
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
            assert session.wait_for(lambda status: status["channels"]["C3"] == "unknown")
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
        cursor_ring("move-idle", {"acquisition.faults": fault})


@pytest.mark.parametrize("preset", ["move-idle", "bilateral-exoskeleton"])
@pytest.mark.parametrize("fault", ["C3:quiet:3", "C3:quiet:5", "all:quiet:3"])
def test_a_dead_electrode_with_several_microvolts_of_hiss_is_found_and_never_becomes_a_baseline(
    data, decoder, preset, fault
):
    ring, turns = in_use(data, decoder, preset)
    ring.apply({"acquisition.faults": [fault]})
    for_seconds(turns, 2)
    later = for_seconds(turns, 10)
    ring.apply(action="processing.renew_baseline")
    later += for_seconds(turns, 60)
    assert all(turn.block.verdicts["C3.."] == "too quiet" and turn.invalid for turn in later)
    assert any("too little usable signal" in text for text in texts(later)) and not any(map(MOVING[preset], later))
    ring.apply({"acquisition.faults": []})
    for_seconds(turns, 4)
    assert not any(turn.invalid for turn in for_seconds(turns, 10))


def test_an_electrode_that_keeps_popping_is_never_called_good_in_between(data, decoder):
    ring, turns = in_use(data, decoder, "move-idle")
    ring.apply({"acquisition.faults": ["C3:popping"]})
    for_seconds(turns, 4.5)
    assert all(turn.block.verdicts["C3.."] == "popping" for turn in for_seconds(turns, 10))
    ring.apply({"acquisition.faults": "none"})
    assert not for_seconds(turns, 5)[-1].invalid


def practising():
    steps = "eyes,eye-thresholds,imagery,reference,feedback,erd-thresholds,practice"
    ring = cursor_ring("bilateral-exoskeleton", {"protocol": steps, "protocol.practice.seconds": 1000})
    turns = iter(ring)
    next(turn for turn in turns if ["step", "protocol", "practice"] in turn.events)
    return ring, turns


def on_display(ring):
    return " ".join(shape.get("text", "") for shape in ring.chains["application"].engine.scene())


def closes(turns):
    return any(kind == "command" and text == "close" for turn in turns for kind, _, text in turn.events)


def test_no_hand_closes_while_a_look_could_not_stop_it():
    ring, turns = practising()
    for size in (3, 1):
        assert closes(for_seconds(turns, 40))
        ring.apply({"acquisition.faults": [f"EOGL+EOGR:quiet:{size}"]})
        for_seconds(turns, 2.5)
        assert all(turn.invalid == "lost electrode EOGL, EOGR" for turn in for_seconds(turns, 30))
        assert "The signal is disturbed" in on_display(ring)
        ring.apply({"acquisition.faults": []})
    ring.apply({"acquisition.faults": ["all:gain:0.6"]}, "application.end_run")
    for_seconds(turns, 20)
    ring.apply(action="processing.renew_baseline")
    for_seconds(turns, 5)
    assert "Rest: keep still" in on_display(ring)
    assert any("until the eye run has been repeated" in text for text in texts(for_seconds(turns, 25)))
    ring.apply(action="application.practise")
    assert not closes(for_seconds(turns, 40)) and "eye run" in on_display(ring)
    ring.apply({"processing.collect": True}, "processing.clear_examples")
    ring.apply(action="application.cue_looks")
    for_seconds(turns, 140)
    ring.apply({"processing.collect": False}, "processing.calibrate_eyes")
    ring.apply(action="application.practise")
    assert closes(for_seconds(turns, 40))


def test_the_exoskeleton_names_an_excluded_electrode_that_it_needs():
    ring = cursor_ring("bilateral-exoskeleton", {"acquisition.exclude": "F3"})
    assert any("needs F3" in text and "processing.electrodes" in text for text in texts(for_seconds(iter(ring), 2)))
