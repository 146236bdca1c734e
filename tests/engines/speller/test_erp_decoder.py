import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import craniux
from craniux import Block, CraniuxError, Marker, Signal
from craniux.engines.speller.epochs import EpochCutter
from craniux.offline.contract import check_session
from craniux.session.files import load_session
from tests.speller_support import KEEN, LONG_BLOCKS, calibrated, ring_of, texts_of
from tests.support import cli_json, write

SIGNAL = Signal(("a", "b"), 120, 0.1, source_rate=120)
RAMP = np.arange(2000.0).reshape(-1, 2)


@given(
    st.lists(st.tuples(st.integers(12, 700), st.integers(-300, 280)), min_size=1, max_size=12),
    st.lists(st.integers(1, 50), min_size=1),
    st.integers(-12, 12),
)
def test_epochs_are_the_same_whenever_their_markers_come(flashes, sizes, delay):
    cutter, start, found = EpochCutter.of(SIGNAL, 0.5), 0, []
    while start < len(RAMP):
        rows = RAMP[start : start + sizes[start % len(sizes)]]
        told = [Marker(at, "flash") for at, late in flashes if start <= max(0, at + late) < start + len(rows)]
        found += cutter.push(Block(rows, sample=start, rate=120), told, delay / 120)
        start += len(rows)
    assert sorted(marker.sample for marker, _ in found) == sorted(at for at, _ in flashes)
    for marker, epoch in found:
        wanted = RAMP[marker.sample + delay :][:60]
        assert np.array_equal(epoch, (wanted[::2] + wanted[1::2]).T / 2)


def test_an_epoch_over_a_gap_or_from_long_ago_is_not_whole():
    cutter, whole = EpochCutter.of(SIGNAL, 0.5), {}
    for start in range(0, 1000, 10):
        block = Block(RAMP[start : start + 10], sample=start, rate=120)
        block.invalid = "gap" if start == 100 else ""
        told = {0: [30, 80, 110], 900: [200]}.get(start, [])
        whole.update({m.sample: e is not None for m, e in cutter.push(block, [Marker(at, "flash") for at in told], 0)})
    assert whole == {30: True, 80: False, 110: True, 200: False}


def test_the_contract_holds_through_rest_calibration_and_writing():
    changes = {"application.calibration_cues": 2, "application.repetitions": 6, "acquisition.channels": "Cz,Pz,PO7"}
    check_session(load_session("p300-speller", {**KEEN, **LONG_BLOCKS, **changes}), blocks=200)


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"application.calibration_cues": 1, "application.repetitions": 3}, "Too few targets: there are [56] clean"),
        ({"acquisition.p300": 0, "application.calibration_cues": 2}, r"AUC 0\.[3-6]\d.*calibrate again"),
        ({"acquisition.stages": "common-average"}, "singular: Fz, C3.*acquisition.exclude"),
        ({"acquisition.channels": "Cz,Pz", "acquisition.flat": "Pz"}, "Fewer than two electrodes"),
    ],
)
def test_a_calibration_that_cannot_serve_suspends_with_the_cause(changes, complaint):
    ring = ring_of({**KEEN, **LONG_BLOCKS, **changes})
    with pytest.raises(CraniuxError, match=complaint):
        ring.run()
    assert ring.producer.protocol.suspends and ring.chains["processing"].engine.model is None


def test_a_failed_calibration_keeps_the_text_and_a_resume_gathers_more():
    ring = ring_of(calibrated({**LONG_BLOCKS, "acquisition.wants": "A", "protocol": "writing,calibration"}))
    ring.apply({"application.calibration_cues": 1, "application.repetitions": 6})
    with pytest.raises(CraniuxError, match="Too few targets"):
        ring.run()
    ring.producer.protocol.failure = ""
    (note,) = texts_of(ring, "note")
    assert "Cross-validated AUC" in note and ring.results()["text"] == "A"


def test_bridged_electrodes_are_named_and_a_flat_one_is_left_out():
    stage = write(
        "bridge.py",
        """
        import craniux
        class Bridge(craniux.Stage):
            def process(self, block):
                return block.signal[:, [0, 1, 1, *range(3, 14)]]
        """,
    )
    with pytest.raises(CraniuxError, match="singular: C3, Cz are"):
        ring_of({**KEEN, **LONG_BLOCKS, "acquisition.stages": [str(stage)]}).run()
    ring = ring_of({**KEEN, **LONG_BLOCKS, "acquisition.flat": "Cz", "protocol": "rest"})
    assert any("Left out" in text and "Cz" in text for text in texts_of(ring, "warning"))
    assert 2 not in ring.chains["processing"].engine.rest["channels"]


def test_real_speller_files(data):
    files = ["--train", data / "p300/eeg3_1.dat", "--test", data / "p300/eeg3_2.dat"]
    metrics = cli_json("evaluate", "p300-speller", *files)["metrics"]
    assert metrics["auc"] >= 0.86 and metrics["text"] == metrics["wanted_text"] == "6MK?"
    assert (metrics["epochs"], metrics["targets"]) == (720, 120)
    assert metrics["accuracy_by_repetitions"][4:] == [1] * 11


def evaluated(train, test, changes=None, **options):
    return craniux.evaluate(
        "p300-speller", train, test, {"acquisition.block_seconds": 0.5, **(changes or {})}, **options
    )


@pytest.mark.parametrize(("subject", "method", "least"), [(1, "riemann", 0.95), (3, "riemann", 0.8), (3, "svm", 0.8)])
def test_files_with_only_targets_and_nontargets(data, caplog, subject, method, least):
    files = [data / f"p300/gtec{subject}_{part}_raw.fif" for part in ("train", "test")]
    metrics = evaluated(*files, {"processing.method": method})
    assert metrics["auc"] >= least and metrics["epochs"] == 480 and "text" not in metrics
    # Of the two, only subject 3 has plain artefacts.
    assert "measure_rest" not in caplog.text and (subject == 3) <= metrics["rejected"] < 120


def test_shuffled_labels_give_chance(data):
    runs = [evaluated(data / "p300/eeg3_1.dat", data / "p300/eeg3_2.dat", shuffle_labels=seed) for seed in range(3)]
    assert 0.42 < np.mean([metrics["auc"] for metrics in runs]) < 0.58
    assert all(metrics["text"] != "6MK?" for metrics in runs)
