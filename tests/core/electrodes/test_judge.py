"""The judge alone: each fault in each kind of signal, and what it must not take for one."""

import numpy as np
import pytest
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st

from craniux import Acquisition, Block, Examples, Signal
from craniux.electrodes import judge as judging
from craniux.electrodes import measuring
from craniux.electrodes.judge import ElectrodeJudge
from craniux.electrodes.telling import VerdictLog
from craniux.engine.level_history import LevelHistory
from craniux.numerics.filters import high_pass_sections, notch_sections
from craniux.offline.local_ring import LocalRing
from craniux.session.files import load_session

SOURCES = {
    "sim-move-idle": ({"channels": "C1,C3,C5,CP3,Cz,C4"}, "C3", "C1"),
    "sim-p300": ({"artefacts_per_minute": 0}, "Pz", "P3"),
    "sim-eeg-eog": ({}, "C3", "P3"),
    "sim-ecog": ({}, "ch5", "ch6"),
    "sim-spikes": ({"channels": 16}, "ch5", "ch6"),
    "sim-implant": ({}, "ch1", "ch3"),
}
CAUSES = {
    "flat": "flat",
    "quiet": "too quiet",
    "loud:3000": "too loud",
    "mains:2000": "mains",
    "bridged": "bridged",
    "popping:5000": "popping",
}


def source_ring(name, seconds, **parameters):
    changes = {f"acquisition.{key}": value for key, value in parameters.items()}
    config = load_session("playback", {"acquisition.engine": name, "acquisition.stages": [], **changes})
    return LocalRing(config, 1, seconds, ("acquisition",))


def verdicts_on(samples, signal, sizes=(10,), trained=None, **parameters):
    """The judge, its verdicts after each block, and the levels that a model would store."""
    judge, history, found, start = ElectrodeJudge(Acquisition(**parameters), signal), LevelHistory(), [], 0
    judge.compare_with(trained)
    while start < len(samples):
        rows = samples[start : start + sizes[len(found) % len(sizes)]]
        judge.judge(Block(rows, len(found), start, rate=signal.rate))
        if reading := judge.take_reading():
            history.add(reading)
        found.append(judge.report)
        start += len(rows)
    return judge, found, history.median(1)


@pytest.mark.parametrize("fault", CAUSES)
@pytest.mark.parametrize("name", SOURCES)
def test_each_fault_is_found_within_a_second_in_every_simulator_and_no_other_channel_is_blamed(name, fault):
    parameters, channel, other = SOURCES[name]
    ring, spoilt = source_ring(name, 14, **parameters), {channel, other} if fault == "bridged" else {channel}
    turns = iter(ring)
    while (turn := next(turns)).block.time + turn.block.seconds < 4 - 1e-9:
        assert not turn.block.verdicts
    if name == "sim-implant" and fault == "loud:3000":
        # With two leads, only the levels in training can tell which is wrong.
        ring.producer.judge.compare_with(
            verdicts_on(np.vstack([each.raw for each in source_ring(name, 4)]), ring.producer.signal)[2]
        )
    ring.apply({"acquisition.faults": [f"{'+'.join(sorted(spoilt))}:{fault}"]})
    while (turn := next(turns)).block.time + 2 * turn.block.seconds < 5 + 1e-9:
        assert set(turn.block.bad_channels) <= spoilt
    assert turn.block.verdicts == dict.fromkeys(spoilt, CAUSES[fault]) and set(turn.block.bad_channels) == spoilt
    ring.apply({"acquisition.faults": []})
    assert (
        set(ring.producer.judge.status().values()) == {"good", CAUSES[fault]}
        or len(spoilt) == ring.producer.signal.size
    )
    assert not list(turns)[-1].block.verdicts


@pytest.mark.parametrize(
    ("preset", "changes"),
    [
        ("move-idle", {"acquisition.depth": 1, "acquisition.blinks_per_minute": 60, "acquisition.blink": 400}),
        ("move-idle-best", {"acquisition.depth": 1, "acquisition.blinks_per_minute": 60, "acquisition.blink": 400}),
        ("home-grasp", {"acquisition.depth": 1}),
    ],
)
def test_the_deepest_erd_and_large_blinks_are_no_faults(preset, changes):
    short = {"protocol.training.trials": 10, "protocol.use.trials": 10, "protocol": "training,fitting,use"}
    short = {"application.prompt_seconds": 80} if preset == "home-grasp" else {**short, "processing.gate": 0}
    ring = LocalRing(load_session(preset, {**short, **changes}), 1)
    assert not any(turn.block.verdicts for turn in ring)
    assert ring.producer.judge.trained


def test_silent_units_are_no_faults_but_a_silent_array_is():
    counts = np.random.default_rng(0).poisson(np.linspace(0, 1, 16), (1000, 16))
    for rate in (20, 200):
        signal = Signal([f"unit{number}" for number in range(16)], rate, 10 / rate)
        judge, found, _ = verdicts_on(np.vstack([counts, 0 * counts[: rate + 10]]), signal)
        assert judge.kind == "counts" and not any(each.verdicts for each in found[:100])
        assert found[-1].dropped == list(signal.channels)


def test_drifting_and_coarse_signals_are_good_and_a_clipped_one_is_railed():
    noise = np.random.default_rng(1).standard_normal((2560, 20))
    signal = Signal([f"ch{number}" for number in range(20)], 256, 0.04)
    for rows in (3 * noise.cumsum(axis=0), np.round(3 * noise)):
        assert not any(each.verdicts for each in verdicts_on(rows, signal)[1])
    rows = 20 * noise
    rows[:, 3] = rows[:, 3].clip(-10, 10)
    assert verdicts_on(rows, signal)[1][-1].verdicts == {"ch3": "railed"}


def test_what_is_not_judged_or_not_yet_is_never_called_good():
    signal = Signal(["C3", "C4", "Cz", "STATUS", "x"], 250, 0.04, channel_units=["mV", "mV", "mV", "mV", "g"])
    rows = 0.02 * np.random.default_rng(0).standard_normal((500, 5)) * [1, 0, 0, 0, 0]
    assert verdicts_on(rows[:10], signal)[0].status()["C3"] == "unknown"
    judge = verdicts_on(rows, signal, trusted_channels=["C4"], exclude=["Cz"])[0]
    assert list(judge.status().values()) == ["good", "not judged", "excluded", "not judged", "not judged"]
    assert set(verdicts_on(rows, signal, electrode_kind="none")[0].status().values()) == {"not judged"}
    assert verdicts_on(rows, signal, quiet_microvolts=30)[0].status()["C3"] == "too quiet"


@given(st.lists(st.integers(1, 300), min_size=1, max_size=6), st.sampled_from([160, 2500]))
def test_verdicts_do_not_depend_on_the_blocks(sizes, rate):
    rows = 20 * np.random.default_rng(0).standard_normal((3 * rate, 4))
    rows[rate:, 1] *= 0.02
    rows[2 * rate :, 2] = np.nan
    signal = Signal(["C3", "C4", "Cz", "Pz"], rate, 0.1)
    whole, cut = (verdicts_on(rows, signal, each)[0] for each in ([len(rows)], sizes))
    assert cut.report == whole.report and cut.report.verdicts == {"C4": "too quiet", "Cz": "flat"}
    np.testing.assert_allclose(cut._judge.levels, whole._judge.levels, rtol=1e-9)


def test_the_levels_are_scipys():
    rows, rate = 20 * np.random.default_rng(0).standard_normal((1024, 3)), 256
    clean = scipy.signal.sosfilt(scipy.signal.butter(2, 1, "high", fs=rate, output="sos"), rows - rows[0], axis=0)
    with_mains = clean
    for hertz in (50, 60):
        clean = scipy.signal.lfilter(*scipy.signal.iirnotch(hertz, hertz / 4, rate), clean, axis=0)
    level = scipy.signal.lfilter(*scipy.signal.butter(2, 6, "high", fs=rate), clean, axis=0)
    hiss = scipy.signal.lfilter(*scipy.signal.butter(4, 35, "high", fs=rate), level, axis=0)
    last = round(measuring.HOPS * measuring.HOP_SECONDS * rate)
    expected = [np.sqrt(np.mean(each[-last:] ** 2, axis=0)) for each in (level, hiss, with_mains - clean)]
    judge = verdicts_on(rows, Signal(["C3", "C4", "Cz"], rate, 0.1))[0]
    np.testing.assert_allclose(judge._judge.levels[:3], expected, rtol=1e-6)
    assert high_pass_sections(6, rate, 2) == pytest.approx(scipy.signal.butter(2, 6, "high", fs=rate, output="sos"))
    assert notch_sections([50], 4, rate)[0] == pytest.approx(np.concatenate(scipy.signal.iirnotch(50, 12.5, rate)))


@pytest.mark.parametrize("rise_ms", [1, 3, 5, 8])
def test_a_pop_that_a_filter_has_spread_is_found(rise_ms):
    ring = source_ring("sim-ecog", 4, channels=2)
    rows, since = np.vstack([turn.raw for turn in ring]), np.arange(4800) / 1200 - 3
    rows[:, 0] += 1000 * np.clip(1000 * since / rise_ms, 0, 1) * np.exp(-np.maximum(since - rise_ms / 1000, 0) / 0.05)
    found = verdicts_on(rows, ring.producer.signal, [40])[1]
    assert not any(each.verdicts for each in found[:90]) and found[90].verdicts == {"ch1": "popping"}


def test_a_break_in_the_signal_is_no_pop():
    signal, rng = Signal(["C3", "C4"], 250, 0.04), np.random.default_rng(0)
    for invalid, expected in (("gap", {}), ("", {"C3": "popping"})):
        judge = verdicts_on(10 * rng.standard_normal((500, 2)), signal)[0]
        block = Block(10 * rng.standard_normal((10, 2)) + [3000, 0], 50, 500, rate=250)
        block.invalid = invalid
        judge.judge(block)
        assert judge.report.verdicts == expected


@given(st.lists(st.tuples(st.integers(0, 40), st.booleans()), max_size=30))
def test_examples_that_are_taken_back_are_the_newest(steps):
    examples, expected, marks, count = Examples(), [], [], 0
    for time, (added, fault) in enumerate(steps):
        for count in range(count + 1, count + 1 + added):  # noqa: B020
            examples.add(value=np.full(4096, count))
            expected.append(count)
        examples.mark(time)
        marks.append((time, len(expected)))
        if fault:
            examples.forget_since(time - 1)
            marks = [mark for mark in marks if mark[0] <= time - 1] or marks[:1]
            del expected[marks[-1][1] :]
        assert examples["value"].reshape(-1, 4096)[:, 0].tolist() == expected


def test_one_channel_at_another_level_is_recorded_at_once_and_warned_of_if_it_lasts():
    log, weak = VerdictLog(), {"C3": "weaker than in training"}
    moments = [(0, weak), (1, {}), (3, {}), (4, weak), (5, weak), (6, weak), (7, weak)]
    kinds = [[kind for kind, _, _ in log.events(found, seconds, "")] for seconds, found in moments]
    assert kinds == [["electrodes"], ["electrodes"], [], ["electrodes"], [], ["warning"], []]


def test_many_channels_are_measured_as_scipy_filters_them_on_any_number_of_cores(monkeypatch):
    rows = np.random.default_rng(0).normal(0, 20, (1200, 301))
    rows[700:, 290] += 5000
    rows[900:] += 5000
    signal, outcomes = Signal([f"ch{each}" for each in range(301)], 1200, 1 / 30), []
    monkeypatch.setattr(judging, "_VALUES_A_CORE", 1)
    for cores in (1, 3):
        monkeypatch.setattr(judging, "usable_cores", lambda cores=cores: cores)
        judge, popped = ElectrodeJudge(Acquisition(electrode_kind="ecog"), signal), set()
        for piece in np.split(rows, 30):
            judge.judge(Block(piece, rate=1200))
            popped |= {name for name, cause in judge.report.verdicts.items() if cause == "popping"}
        outcomes.append(judge.levels()[0])
        assert popped == {"ch290"}
    assert np.array_equal(*outcomes)
    filtered = scipy.signal.sosfilt(measuring.design_filters(1200)[:4], rows - rows[0], axis=0)
    np.testing.assert_allclose(outcomes[0], np.sqrt(np.mean(filtered[-600:] ** 2, axis=0)), rtol=1e-9)
