"""The signal before and between runs, notes, bad runs and kept decoders, in real sessions."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import craniux
from craniux import CraniuxError, wire
from craniux.guis.launching.draft import Draft
from craniux.offline.local_ring import LocalRing
from craniux.session.decoders import DecoderKeeper, KeptDecoder, kept_decoders
from craniux.session.files import load_session
from craniux.session.setups import LaunchOptions, new_header
from craniux.session.viewing import ViewSubscriber
from tests.support import Datagrams, advance, cli, cli_json, eventually, refusal

QUICK = {"acquisition.channels": 4, "processing.zscore.baseline_seconds": 0.2, "processing.shuffles": 20}


def previewed(session, samples):
    subscriber, rows = ViewSubscriber(session, "acquisition"), []
    subscriber.follow(session.status())
    eventually(
        lambda: (
            rows.extend(view["raw"] for view in subscriber.take(0.1) if view["preview"])
            or sum(map(len, rows)) > samples
        )
    )
    subscriber.close()
    return np.concatenate(rows)


@pytest.mark.parametrize("source", ["simulator", "file"])
def test_the_preview_uses_up_no_file_and_no_random_number(source):
    changes = {**QUICK, "protocol": "none", "application.wire.device": "udp"}
    if source == "file":
        np.savez("short.npz", signal=np.random.default_rng(0).normal(0, 20, (1500, 4)), rate=1200)
        changes = {**changes, "acquisition.engine": "playback", "acquisition.file": "short.npz"}
        del changes["acquisition.channels"]
    with Datagrams() as wire:
        changes["application.wire.port"] = wire.port
        with craniux.start_session("center-out", changes, seed=5, seconds=1.2, suspended=True) as session:
            # Longer than the file.
            assert previewed(session, 1600).std() > 1
            session.wait_for(lambda status: set(status["channels"].values()) == {"good"})
            assert (
                session.status()["block"] == 0 and not list(Path("runs").glob("*R01*")) and set(wire.texts) <= {"stop"}
            )
            session.resume()
            advance(session, 2)
            session.suspend()
            previewed(session, 100)
            session.resume()
            runs = session.wait().runs
    recorded = []
    for path in runs:
        with craniux.open_run(path) as run:
            recorded.append(run.raw[:])
    expected = [turn.raw for turn in LocalRing(load_session("center-out", changes), 5, 1.2)]
    assert np.array_equal(np.concatenate(recorded), np.concatenate(expected))


def test_notes_marks_steering_and_decoders_from_the_command_line():
    changes = {**QUICK, "subject": "P01", "acquisition.rename_channels": "ch2=C3", "application.interval_seconds": 0}
    with craniux.start_session("center-out", changes, suspended=True, attended=True) as session:
        with pytest.raises(CraniuxError, match="no run to mark"):
            session.mark_bad("too soon")
        session.note("cap is on")
        session.resume()
        session.wait_for(lambda status: status["paused"] == "waiting")
        assert cli_json("ctl", "next")["step"] == "baseline"
        session.wait_for(lambda status: status["protocol"]["step"] == "training")
        session.next()
        first = advance(session)["block"]
        number = cli_json("ctl", "note", "door", "slams")["number"]
        last = advance(session, 8)["block"]
        for _ in range(2):
            session.wait_for(lambda status: status["examples"] > 40)
            session.next()
            session.wait_for(lambda status: status["protocol"]["step"] == "control")
            session.repeat("training")
            session.next()
        session.set({"processing.gain": 3, "application.assist": 0.5})
        cli("ctl", "save", "session", "mine.toml")
        session.mark_bad("a slip")
        session.mark_bad("")
        path = session.suspend()["run"]
        with craniux.open_run(path) as run:
            assert "bad" not in run.attributes
        cli("ctl", "bad", "P01 fell asleep")
        session.note("door slams twice", amends=number)
        cli("ctl", "note", "-5", "caf\udce9")
        cli("ctl", "load", "processing", session.status()["decoder"])
        cli("ctl", "save", "session", "loaded.toml")
    assert load_session("loaded.toml").roles["processing"].loaded_from.endswith("D02.json")
    played = LocalRing(load_session("center-out", {"acquisition.engine": "playback", "acquisition.file": path}))
    assert any("marked as bad: P01 fell asleep" in event[2] for event in next(iter(played)).events)
    played.close()
    assert craniux.replay(path).identical
    with craniux.open_run(path) as run:
        notes = [event for event in run.events("note") if event.source == "experimenter"]
        assert [event.text for event in notes] == ["cap is on", "door slams twice", "-5 caf?"]
        assert (notes[0].sample, notes[2].sample) == (0, len(run.raw) - 1) and 40 * first <= notes[
            1
        ].sample <= 40 * last
        assert (run.channels[1], run.source_channels[1]) == ("C3", "ch2")
        assert np.isfinite(run.positions).all(axis=1).tolist() == [False, True, False, False]
        assert run.to_mne().get_montage().get_positions()["ch_pos"]["C3"] == pytest.approx(0.095 * run.positions[1])
        marks = run.to_mne().annotations
        [whole] = marks[marks.description == "BAD_run: P01 fell asleep"]
        assert whole["duration"] == pytest.approx(len(run.raw) / run.rate)
        assert "note: door slams twice" in marks.description
    cli("convert", path, "--anonymous", "-o", "out.mat")
    exported = scipy.io.loadmat("out.mat", simplify_cells=True)
    assert exported["metadata"]["bad"] == "(removed) fell asleep" and "cap is on" in exported["events"]["text"]
    assert "either --bad" in refusal("mark", path)

    saved = load_session("mine.toml")
    assert saved.roles["processing"].parts[""].parameters["gain"] == 3
    assert "assist" not in saved.roles["application"].parts[""].parameters

    newer, older = kept_decoders(Path("runs"), "p01")
    assert [each.path.name for each in (older, newer)] == ["P01_S001D01.json", "P01_S001D02.json"]
    assert newer.steps_done == ["baseline", "training", "fitting"] and not kept_decoders(Path("runs"), "P02")
    engine = json.loads(newer.path.read_text())["parts"][""]
    assert (engine["parameters"]["gain"], engine["parameters"]["collect"]) == (3, False)
    tomorrow = LocalRing(
        load_session("center-out", {**changes, "processing.load": newer.path, "protocol": "none"}), 0, 1
    )
    assert any(turn.outputs["processing.control"].any() for turn in tomorrow)


def test_a_required_display_is_waited_for():
    with craniux.start_session("move-idle", {"display": "required", "application.cue_seconds": 0.5}) as session:
        status = session.wait_for(lambda status: status["seconds"] > 1)
        assert (status["paused"], status["trials"]) == ("no display", 0) and "display" in status["alarms"][-1]
        session.resume()
        session.wait_for(lambda status: status["trials"] > 0)


def test_only_a_usable_decoder_is_kept_and_with_the_steps_that_passed(tmp_path):
    config = load_session("p300-speller")
    settings = LocalRing(config).chains["processing"].settings()
    keeper = DecoderKeeper(new_header(config, LaunchOptions(tmp_path)), config.roles["processing"])
    for name in ("rest", "model"):
        assert not keeper.newest
        settings[""]["models"][name] = {"weights": 1}
        keeper.look(wire.pack(settings), {"done": ["calibration"], "skipped": ["rest"]}, tmp_path, last=True)
    keeper.close()
    assert [each.steps_done for each in kept_decoders(tmp_path, "simulated")] == [["calibration"]]


def test_a_calibration_is_not_spared_if_its_thresholds_failed():
    kept = KeptDecoder(Path("D01.json"), "P01", None, "", {}, ["training", "fitting", "calibration"])
    assert Draft("move-idle").with_decoder(kept, load_session("move-idle")).spares == ["training", "fitting"]


def test_excluding_what_the_decoder_needs_raises_an_alarm():
    with craniux.start_session("move-idle", {"acquisition.exclude": "C3"}) as session:
        session.wait_for(lambda status: any("C3" in each and "learns nothing" in each for each in status["alarms"]))
