import tempfile
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import craniux
from craniux.recording import open_run
from craniux.recording.journal import JournalReader, JournalWriter
from craniux.recording.records import RECORD_KINDS, STAMP
from craniux.recording.recovery import recover
from craniux.wire import pack
from tests.support import cli, write


def entry(number, record):
    return STAMP.pack(b"stream", number, 1, 0, RECORD_KINDS["raw"], number) + record


@given(st.lists(st.binary(max_size=200), min_size=1, max_size=12), st.data())
def test_damage_costs_only_the_records_that_it_touches(records, data):
    with tempfile.TemporaryDirectory() as folder:
        journal = JournalWriter(Path(folder) / "run.journal", "xb")
        spans = []
        for number, record in enumerate(records):
            start = journal.size
            journal.append(entry(number, record))
            spans.append((start, journal.size))
        journal.close()
        content = bytearray(journal.path.read_bytes())
        first = data.draw(st.integers(0, len(content) - 1))
        last = data.draw(st.integers(first + 1, min(len(content), first + 100)))
        cut = data.draw(st.integers(0, len(content)))
        content[first:last] = bytes(each ^ 0x5A for each in content[first:last])
        journal.path.write_bytes(content[:cut])
        found = [(stamp.number, packed) for stamp, packed in JournalReader(journal.path).entries()]
    untouched = [number for number, (start, end) in enumerate(spans) if end <= cut and (end <= first or start >= last)]
    assert found == [(number, records[number]) for number in untouched]


def test_recovery_keeps_each_good_sample_in_its_row():
    journal = JournalWriter.create(Path("run.journal"), {"subject": "s"})
    samples = np.arange(60.0).reshape(30, 2)
    for block in range(10):
        if block == 4:
            damaged = journal.size + 70
        record = {
            "kind": "raw",
            "block": block,
            "sample": 3 * block,
            "raw": samples[3 * block : 3 * block + 3],
            "arrived_ns": 0,
        }
        journal.append(entry(block, pack(record)))
    journal.close()
    content = bytearray(journal.path.read_bytes())
    content[damaged] ^= 1
    journal.path.write_bytes(content)
    recovered = recover(journal.path)
    assert (recovered.blocks, Path("run.damaged").exists()) == (9, True)
    samples[12:15] = np.nan
    with craniux.open_run(recovered.path) as run:
        np.testing.assert_equal(run.raw[:], samples)
        assert (run.attributes["lost_samples"], run.attributes["complete"]) == (3, 0)
        assert [(each.block, each.sample, each.duration, each.data) for each in run.events("missing")] == [
            (5, 12, 3, {"blocks": 1})
        ]


def test_a_run_without_a_sample_is_reported_on_without_complaint():
    JournalWriter.create(Path("run.journal"), {"subject": "s"}).close()
    path = recover(Path("run.journal")).path
    assert "NaN" not in cli("report", path).stderr


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="it needs a device that is always full")
def test_a_full_disk_is_named_in_the_words_of_the_system():
    with pytest.raises((OSError, RuntimeError)) as raised, h5py.File("/dev/full", "w") as file:
        file["rows"] = np.zeros(100_000)
    assert open_run._cause(raised.value) == "No space left on device"


def test_a_file_that_is_no_journal_is_left_alone():
    path = write("notes.journal", "dear diary")
    with pytest.raises(craniux.CraniuxError, match="no good record"):
        recover(path)
    assert [each.name for each in Path().iterdir()] == ["notes.journal"]


def test_the_run_file_has_the_documented_layout(center_out_run):
    with h5py.File(center_out_run.runs[0]) as file:
        assert {
            "format_version",
            "subject",
            "session",
            "run",
            "start_time",
            "versions",
            "seed",
            "configuration",
        } <= set(file.attrs)
        raw = file["acquisition/raw"]
        assert (raw.shape, raw.dtype) == ((40 * center_out_run.blocks, 32), np.float32)
        assert (raw.attrs["rate"], raw.attrs["unit"], raw.attrs["channel_names"][31]) == (1200, "µV", "ch32")
        assert (
            list(file["processing/sampled/control/block"])
            == list(file["timing/block"])
            == list(range(center_out_run.blocks))
        )
        assert file["acquisition/sampled/ar-spectrum/value"].shape == (center_out_run.blocks - 14, 32, 20)
        assert list(file["application/controls/assist/value"]) == [0, 1, 0]
        assert file["processing/controls/model.tuning/value"].shape == (1, 640, 2)
        assert (file["timing/done_ns"][:] > file["timing/arrived_ns"][:]).all()
