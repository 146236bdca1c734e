"""That the bench measures what it says. No test here asks for any speed."""

import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from craniux import Block, Signal
from craniux.engine.framework_side import framework_side
from craniux.engines.stages.latency_probe import LatencyProbe
from craniux.launcher.bench import contest, report, response, suite
from craniux.launcher.bench.loads import intracortical_load, paper_load
from craniux.launcher.bench.rivals import Floor
from craniux.measuring import Measurement, Target
from tests.support import Datagrams, cli_json, need, refusal, write


def test_craniux_and_the_floor_take_turns_and_the_parts_add_up(tmp_path, monkeypatch):
    monkeypatch.setattr(contest, "PEERS", {})
    with contest.contenders(paper_load(4), tmp_path, against=sys.executable) as everyone:
        turns = contest.compete(everyone, paper_load(8), blocks=10, turn_blocks=10)
        for name in ("craniux", contest.OTHER_VERSION):
            assert everyone[name].session.describe("acquisition")[0]["values"]["channels"] == 8
    assert [len(turn.times) for turn in turns.values()] == [10, 10, 10]
    assert {"acquisition.ar-spectrum", "hop to application", "application"} < turns["craniux"].parts.keys()
    for turn in turns.values():
        np.testing.assert_allclose(sum(turn.parts.values())[:10], turn.times)


def test_another_version_that_is_none_is_refused():
    assert "--against: nowhere/python does not start" in refusal("bench", "growth", "--against", "nowhere/python")
    assert "is for `processing` and `growth`" in refusal("bench", "kernel", "--against", sys.executable)


def test_the_floor_counts_spikes_too_and_runs_over_tcp():
    load = intracortical_load()
    load.changes["acquisition.channels"] = 8
    with closing(Floor(("127.0.0.1",) * 3)) as floor:
        floor.prepare(load)
        assert (floor.take_turn(20).parts["kernel"] > 0).sum() == 20


@pytest.mark.parametrize("name", contest.PEERS)
def test_a_peer_does_the_same_work(name):
    need(contest.is_installed(name), f"{name} is not installed")
    with closing(contest.PEERS[name]()) as peer:
        peer.prepare(paper_load(4))
        times = peer.take_turn(5).times
    assert len(times) == 5
    assert (times > 0).all()


def test_an_outside_process_and_a_wired_back_channel_agree_on_latency(tmp_path):
    times = response.latencies(tmp_path, crossings=24)
    outside, added, wired = times.values()
    assert len(outside) == 24
    assert (outside > added).all()
    # Each answer that came back through the samples was timed from outside too, to within a sample or so.
    assert np.median([np.abs(outside - each).min() for each in wired]) < 1.5


def test_the_probe_finds_a_planted_delay():
    wave = np.sin(2 * np.pi * 10 * (np.arange(1000) + 0.5) / 1000)
    rows = np.column_stack([wave, np.roll(wave > 0, 17)])
    probe = LatencyProbe(return_channel="back")
    probe.input_signal = probe.preflight(Signal(("wave", "back"), 1000, 0.04))
    found = []
    for piece in np.split(rows, 25):
        probe.process(Block(piece))
        found += framework_side(probe).produced.pop("latency", [])
    assert found == [17.0] * 19


def test_a_session_that_is_too_slow_is_not_certified_and_drives_no_device():
    write(
        "slow.py", "import time, craniux\nclass Slow(craniux.Processing):\n  def process(self, block): time.sleep(0.05)"
    )
    with Datagrams() as hand:
        text = "extends = 'playback'\nacquisition.engine = 'template'\nprocessing.engine = 'slow.py'\n"
        write("<b>.toml", f"{text}application.devices.hand = {{ device = 'udp', port = {hand.port} }}")
        (case,) = cli_json("bench", "<b>.toml", "--seconds", 1, "--html", "report.html")["cases"].values()
        assert hand.texts == []
    assert "does NOT fit" in case["figures"]["verdict"]
    assert case["times"]["processing time"]["missed"] >= 20
    page = Path("report.html").read_text(encoding="utf-8")
    assert "<svg" in page
    assert "<b>" not in page


def test_the_summary_and_a_missed_target_are_reported():
    def case(folder, full):
        return Measurement(
            "", {"loop": np.arange(1.0, 101)}, 98.5, targets=[Target("speed", 2, 1), Target("gain", 2, 1, True)]
        )

    results, _ = suite.run_cases({"case": case}, False, None)
    expected = {
        "count": 100,
        "mean_ms": 50.5,
        "sd_ms": 28.866,
        "median_ms": 50.5,
        "p99_ms": 99.01,
        "max_ms": 100,
        "missed": 2,
    }
    assert results["cases"]["case"]["times"]["loop"] == pytest.approx(expected, rel=1e-4)
    assert [line.split()[-1] for line in report.as_text(results).splitlines()[-2:]] == ["MISSED", "met"]
    assert "Did you mean 'latency'" in refusal("bench", "latancy")
