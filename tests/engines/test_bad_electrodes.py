"""The faults of a lab day, planted in real EEG that trained decoders are given."""

import json
from functools import cache
from itertools import takewhile
from pathlib import Path

import numpy as np
import pytest

from tests.real_signals import for_seconds, pink_noise, playing, runs_of, spliced_rest, spoilt_copy, texts, trained_on
from tests.support import write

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

    ring = playing(preset, spoilt_copy(runs_of(data, SUBJECT)[2], "off_raw.fif", names, noise, 6), decoder(preset))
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

    recording = spoilt_copy(runs_of(data, SUBJECT)[2], "bridged_raw.fif", ["C3..", "Fc3."], bridge, 6)
    turns = iter(playing("home-grasp", recording, decoder("home-grasp")))
    for_seconds(turns, 6 + 2.5)
    later = for_seconds(turns, 100)
    assert all(turn.invalid and turn.block.verdicts["C3.."] == "bridged" for turn in later)
    assert not any(map(MOVING["home-grasp"], later))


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
