from itertools import islice, pairwise

import numpy as np
import pytest

import craniux
from craniux import CraniuxError
from craniux.engines.speller.symbols import next_key
from craniux.messages.inputs import OutsideMessage
from tests.speller_support import LONG_BLOCKS, PAPERS_KEYS, calibrated, flashes_of, ring_of, texts_of, trials_of
from tests.support import Datagrams


def writing(changes, **options):
    return ring_of(calibrated({**LONG_BLOCKS, **changes}), **options)


def until_trials(turns, count=1):
    seen = []
    while len(trials_of(seen)) < count:
        seen.append(next(turns))
    return trials_of(seen)


def test_the_preset_calibrates_writes_and_replays_and_its_run_can_be_scored():
    changes = {**LONG_BLOCKS, "acquisition.wants": "HI YOU", "application.calibration_cues": 6}
    outcome = craniux.run_session("p300-speller", changes, fast=True, seed=1)
    results = outcome.results
    assert results["text"] == "HI YOU" and results["calibration_auc"] > 0.75 and results["accuracy"] > 0.7
    assert results["late_flashes"] == results["missed_flashes"] == 0
    replayed = craniux.replay(outcome.runs[0])
    assert (replayed.difference, replayed.unchecked, replayed.blocks) == ("", 0, outcome.blocks)
    with craniux.open_run(outcome.runs[0]) as run:
        assert run.sampled["application.text"][:][-1] == "HI YOU"
    metrics = craniux.evaluate("p300-speller", outcome.runs, outcome.runs)
    assert metrics["accuracy"] == 1 and metrics["text"].startswith(metrics["wanted_text"] + "HI")


@pytest.mark.parametrize("intervals", ["fixed", "exponential"])
def test_flashes_come_in_whole_frames(intervals):
    changes = {"application.intervals": intervals, "application.frame_rate": 32, "application.flash_seconds": 0.07}
    flashes = flashes_of(writing({**changes, "acquisition.attending": False}, seconds=15))
    frames = np.diff([each.sample for each in flashes]) / 8
    assert {each.duration for each in flashes} == {16} and (frames == frames.round()).all()
    assert set(frames) == {5} if intervals == "fixed" else frames.min() == 4 and len(set(frames)) > 3
    assert all(set(one.data["group"]).isdisjoint(other.data["group"]) for one, other in pairwise(flashes))


def test_fixed_repetitions_of_rows_and_columns_and_the_results():
    changes = {"application.groups": "rows-columns", "application.stop_early": False, "application.repetitions": 4}
    ring = writing({**changes, **PAPERS_KEYS, "application.prompt": "ok", "application.make_up": False})
    turns = list(ring)
    assert [(each["chosen"], each["epochs"]) for each in trials_of(turns)] == [("O", 48), ("K", 48)]
    assert [*"ABCDEF"] in [each.data["names"] for each in flashes_of(turns)]
    results, minutes = ring.results(), len(turns) / 4 / 60
    assert results["accuracy"] == 1 and results["characters_per_minute"] == pytest.approx(2 / minutes, rel=0.05)
    assert results["bits_per_minute"] == pytest.approx(np.log2(36) * results["characters_per_minute"])


@pytest.mark.parametrize("stop_early", [True, False])
def test_nothing_is_selected_while_the_subject_does_not_attend(stop_early):
    changes = {"acquisition.attending": False, "application.stop_early": stop_early, "application.repetitions": 4}
    results = writing(changes, seconds=100).run()
    assert results["no_selections"] >= 8 and (results["selections"], results["text"]) == (0, "")


def test_another_script_in_a_circle_with_delete_and_pause():
    keys = "α β γ δ ε ζ η θ נ 猫 e\u0301 <delete> <pause>"
    circle = [[0.6 * np.cos(each), 0.6 * np.sin(each)] for each in np.arange(13) * 2 * np.pi / 13]
    ring = writing({"application.keyboard": [keys], "application.positions": circle, "protocol": "none"})
    turns, subject, speller = iter(ring), ring.chains["acquisition"].engine, ring.chains["application"].engine

    def choose(name):
        subject._aim = lambda task, names: names.index(name)
        speller.drop_selection()
        (trial,) = until_trials(turns)
        assert trial["chosen"] == name and trial["epochs"] < 70
        return speller.text

    assert [choose(name) for name in ("猫", "é", "delete", "pause", "נ")] == ["猫", "猫é", "猫", "猫", "猫"]
    assert "Paused" in speller.notice
    assert [choose(name) for name in ("pause", "נ")] == ["猫", "猫נ"]


def test_the_next_key_corrects_mistakes_and_prefers_the_longest():
    keys = ["a", "A", "AB", "<space>", "<delete>"]
    assert [next_key(text, "AB a", keys) for text in ("", "AB", "AB ", "Aa", "AB a")] == [2, 3, 0, 4, None]


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"keyboard": ["ABC"]}, "2 to 120 keys with spaces"),
        ({"keyboard": [" ".join(map(str, range(121)))]}, "has 121"),
        ({"keyboard": ["é e\u0301"]}, "there twice"),
        ({"keyboard": ["A <del>"]}, "Did you mean '<delete>'"),
        ({"positions": [[0, 0], [1, 0]]}, "42 keys, but 2 positions"),
        ({"prompt": "HI 5€"}, "No key types its '€'"),
        ({"phrases": ["x" * 73]}, "at most 72 characters"),
        ({"minimum_gap_seconds": 1}, "more than the mean gap"),
    ],
)
def test_bad_settings_are_refused(changes, complaint):
    with pytest.raises(CraniuxError, match=complaint):
        ring_of({f"application.{name}": value for name, value in changes.items()})


def test_the_potato_raises_accuracy_under_planted_artefacts():
    def outcome(potato):
        noisy = {"acquisition.artefacts_per_minute": 12, "processing.potato": potato, "acquisition.wants": "A" * 40}
        # The judge of electrodes would reject the largest jolts for both.
        ring = writing({**noisy, **PAPERS_KEYS, "acquisition.p300": 30, "acquisition.electrode_kind": "none"})
        until_trials(iter(ring), 20)
        return ring.results()

    guarded, bare = outcome(True), outcome(False)
    assert guarded["accuracy"] > bare["accuracy"] and guarded["selections"] >= 18
    assert 0.2 < guarded["rejected_share"] < 0.6 and bare["rejected_share"] == 0


def test_rejected_epochs_do_not_vote_and_are_made_up_for():
    # The judge of electrodes would pause the speller first.
    jolted = {"acquisition.artefacts_per_minute": 600, "acquisition.electrode_kind": "none"}
    ring = writing({**jolted, "application.repetitions": 2})
    turns = iter(ring)
    while not (trials := trials_of([next(turns)])):
        assert not ring.chains["application"].engine.evidence.any()
    assert (trials[0]["chosen"], trials[0]["rejected"]) == ("", 52) and "too noisy" in ring.results()["notice"]


def test_a_lost_electrode_or_display_pauses_and_keeps_the_text():
    ring = writing({"acquisition.wants": "AB"})
    turns = iter(ring)
    until_trials(turns)
    ring.apply({"acquisition.flat": "Pz"})
    assert "No signal from Pz" in texts_of(islice(turns, 30), "warning")[-1]
    assert not flashes_of(islice(turns, 8))
    ring.apply({"acquisition.flat": []})
    ring.producer.stimuli._virtual = False
    assert texts_of(islice(turns, 80), "warning") == [
        "Paused. No display shows the flashes. Open the subject's display. The text is kept."
    ]
    assert ring.results()["text"] == "A" and ring.results()["missed_flashes"] >= 6
    ring.producer.stimuli._virtual = True
    assert ring.run()["text"] == "AB" and ring.results()["notice"] == ""


def test_late_flashes_are_counted():
    ring = writing({"acquisition.attending": False, "application.repetitions": 5}, seconds=9)
    delayed = 0
    while block := ring.read():
        for marker in block.markers:
            marker.sample += 4 * (marker.data["item"] == 5)
            delayed += marker.data["item"] == 5
        ring.send_round(block)
    assert ring.results()["late_flashes"] == delayed > 2


def page(*elements, **more):
    placed = [{"x": 100 * place, "y": 0, **each} for place, each in enumerate(elements)]
    return OutsideMessage("page", {"id": "1", "state": "visible", "elements": placed, **more})


def test_a_page_element_commands_only_a_device_of_the_session():
    with Datagrams() as device:
        changes = {"application.home.device": "udp", "application.home.port": device.port, "protocol": "none"}
        ring = writing({**changes, "acquisition.route": "Lamp"}, preset="p300-web", seconds=20)
    elements = [{"name": name, "device": "home", "command": f"{name} on"} for name in ("Fan", "Lamp", "Radio")]
    application = ring.chains["application"]
    application.apply(page(*elements, {"name": "Door", "device": "door", "command": "open"}))
    application.apply(OutsideMessage("press", ["1", 3]))
    turns = list(ring)
    assert set(texts_of(turns, "command")) == {"Lamp on"}
    assert "'door', which this session lacks" in texts_of(turns, "warning")[0]


@pytest.mark.parametrize(
    "given",
    [
        page({"name": "x" * 81}),
        page({"name": "a", "x": float("nan")}),
        page({"name": "a", "command": "on\nopen door"}),
        page(*[{"name": "a"}] * 121),
        OutsideMessage("page", [1]),
    ],
)
def test_a_malformed_page_is_refused_and_nothing_flashes(given):
    ring = writing({"protocol": "none"}, preset="p300-web", seconds=2)
    ring.chains["application"].apply(given)
    turns = list(ring)
    assert "A page is refused" in texts_of(turns, "warning")[0] and not flashes_of(turns)
