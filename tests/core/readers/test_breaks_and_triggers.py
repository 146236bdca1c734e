"""Breaks, trigger lines and headsets' exports, in files that the tests write themselves."""

from pathlib import Path
from types import SimpleNamespace

import mne
import numpy as np
import psutil
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

from craniux import CraniuxError
from craniux.readers.triggers import TriggerLine
from tests.core.readers.files import events, opened, values
from tests.support import need_module


def pulses(idle, *codes):
    line = np.full(400, float(idle))
    for place, code in enumerate(codes):
        line[100 * place + 50 :][:4] = code
    return line


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        (pulses(0, 3, 7), [(50, "3"), (150, "7")]),
        (pulses(0xFF00, 0xFF03, 0xFF07), [(50, "3"), (150, "7")]),
        (pulses(255, 3, 0), [(50, "3"), (150, "0")]),
        (pulses(1, 0, 0), [(50, "0"), (150, "0")]),
        (np.repeat([1, 2, 1, 1], 100), [(100, "2"), (200, "1")]),
        (np.full(400, 255), []),
    ],
)
@given(st.integers(1, 400))
def test_a_trigger_line_gives_its_codes_however_it_rests_and_is_cut(line, expected, size):
    found = TriggerLine.of(line[first : first + size] for first in range(0, 400, size))
    assert [(each.sample, each.label) for each in found.markers("T", 100, [])] == expected


def test_a_scaled_and_slower_trigger_channel_and_an_analog_one_in_edf():
    edfio, noise = need_module("edfio"), np.random.default_rng(0).normal(size=800)
    signals = [
        edfio.EdfSignal(noise, 200, label="C3", physical_dimension="uV"),
        edfio.EdfSignal(pulses(0, 3, 200), 100, label="Marker", physical_range=(0, 255)),
        edfio.EdfSignal(5 * noise, 200, label="Trigger", physical_dimension="mV"),
    ]
    edfio.Edf(signals, annotations=[edfio.EdfAnnotation(1.5, 0.5, "+5")]).write("t.edf")
    with opened("t.edf") as recording:
        assert (recording.channels, events(recording)) == (["C3", "Trigger"], [(300, "+5"), (100, "3"), (300, "200")])
        assert values(recording)[:, 1] == pytest.approx(5000 * noise, abs=1) and "Trigger" in recording.warnings[0]


def test_the_records_of_a_discontinuous_edf_keep_their_events():
    edfio = need_module("edfio")
    notes = [edfio.EdfAnnotation(onset, None, text) for onset, text in ((0.5, "a"), (2.25, "öb"), (3.5, "c"))]
    edfio.Edf([edfio.EdfSignal(np.arange(400.0), 100, physical_dimension="uV")], annotations=notes).write("d.edf")
    content = Path("d.edf").read_bytes().replace(b"EDF+C", b"EDF+D")
    for old, new in ((b"+2\x14", b"+7\x14"), (b"+2.25", b"+7.25"), (b"+3\x14", b"+8\x14"), (b"+3.5", b"+5.5")):
        content = content.replace(old, new)
    Path("d.edf").write_bytes(content)
    with opened("d.edf") as recording:
        assert (recording.gaps, events(recording)) == ([200], [(50, "a"), (225, "öb"), (200, "c")])


def test_joined_and_skipped_stretches_of_a_fif_file():
    parts = [mne.io.RawArray(np.ones((1, 200)), mne.create_info(1, 100, "eeg"), verbose="error") for _ in range(2)]
    joined = mne.concatenate_raws(parts, verbose="error")
    joined.annotations.append(3, 0.5, "BAD_ACQ_SKIP")
    joined.save("j_raw.fif", buffer_size_sec=0.5, verbose="error")
    with opened("j_raw.fif") as recording:
        assert recording.gaps == [200, 300]
        assert np.flatnonzero(np.isnan(recording.read(290, 400))).tolist() == [*range(10, 60)]


def test_eeglab_with_its_boundaries():
    listed = np.array([(7.0, 51.0, 0.0), (-99.0, 200.5, 30.0)], [(n, "O") for n in ("type", "latency", "duration")])
    channels = np.array([("C3",), ("C4",)], [("labels", "O")])
    fields = {
        "nbchan": 2,
        "trials": 1,
        "pnts": 400,
        "srate": 100.0,
        "xmin": 0.0,
        "event": listed,
        "chanlocs": channels,
        "data": "e.fdt",
    }
    scipy.io.savemat("e.set", {"EEG": fields}, appendmat=False)
    np.arange(800, dtype="<f4").tofile("e.fdt")
    with opened("e.set") as recording:
        assert (recording.channels, recording.gaps, events(recording)[0]) == (["C3", "C4"], [200], (50, "7"))
        assert values(recording)[3] == pytest.approx([6, 7])
    np.arange(700, dtype="<f4").tofile("e.fdt")
    with pytest.raises(CraniuxError, match=r"e\.fdt is cut short"):
        opened("e.set")


def test_a_file_that_must_be_read_whole_has_a_limit(monkeypatch):
    arrays = {"signal": np.zeros((100_000, 2)), "rate": 100}
    np.savez_compressed("big.npz", **arrays)
    scipy.io.savemat("big.mat", arrays, do_compression=True)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=2_000_000))
    for name in ("big.npz", "big.mat"):
        with pytest.raises(CraniuxError, match=r"would take 2 MB.*now 1 MB"):
            opened(name)


def _daisy(n):
    return "\t".join(map(str, [2 * n % 256, *range(1, 17), *[0] * 13, 1.7e9 + (n // 5 * 5) / 125, 4 * (n == 60)]))


EXPORTS = {
    "BrainFlow, Daisy": ("", _daisy, 125, 16, [(60, "4")]),
    "OpenBCI, no count": (
        "%OpenBCI Raw EEG Data\n%Sample Rate = 200.0 Hz\n",
        lambda n: f"{n % 256}, 1, 2, 3, 4, 0.1, 0.2, 0.3",
        200,
        4,
        [],
    ),
    "Emotiv TestBench": (
        "title:a, recorded:01.01.15 10.00.00, sampling:128, subject:b, labels:COUNTER AF3 F7 GYROX MARKER, chan:5\n",
        lambda n: f"{n % 129},1,2,1700,{9 * (n == 60)}",
        128,
        2,
        [(60, "9")],
    ),
    "OpenViBE 1": (
        "Time (s);C3;C4;Sampling Rate\n",
        lambda n: f"{n / 512:.6f};1;2" + ";512" * (n == 0),
        512,
        2,
        [],
    ),
    "OpenViBE, an event dated earlier": (
        "Time:100Hz,Epoch,C3,Event Id,Event Date,Event Duration\n",
        lambda n: f"{n / 100},0,1," + ("769:770,0.5:0.6,0:0" if n == 60 else ",,"),
        100,
        1,
        [(50, "769"), (60, "770")],
    ),
    "Mind Monitor, saved by a spreadsheet": (
        "TIMESTAMP, RAW_TP9, BATTERY, ELEMENTS\n",
        lambda n: f"01/02/2020 10:00:{n / 256:06.3f}, 1, 80",
        256,
        1,
        [],
    ),
    "Mind Monitor, an event first": (
        "TimeStamp,RAW_TP9,RAW_AF7,Elements\n2020-01-01 10:00:00.000,,,/muse/event/connected\n",
        lambda n: f"2020-01-01 10:00:{n / 256:06.3f},1,2",
        256,
        2,
        [(0, "/muse/event/connected")],
    ),
    "OpenBCI, a Ganglion": (
        "%OpenBCI Raw EEG Data\n%Number of channels = 4\n%Sample Rate = 200 Hz\n",
        lambda n: f"{101 + n // 2 % 100}, 1, 2, 3, 4, {1600000000000 + 5 * n}",
        200,
        4,
        [],
    ),
    "a coarse clock before the times": ("clock,time,C3\n", lambda n: f"10:00:0{n // 100},{n / 100},1", 100, 1, []),
    "clock times over midnight, and a slower sensor": (
        "time,C3,motion\n",
        lambda n: f"{'23:59:59' if n < 100 else f'00:00:{n // 100 - 1:02}'}.{n % 100:02},1,{'' if n % 4 else 5}",
        100,
        1,
        [],
    ),
}


@pytest.mark.parametrize("export", EXPORTS)
def test_exports_of_other_programs(export):
    header, row, rate, channels, marked = EXPORTS[export]
    Path("e.csv").write_text(header + "".join(f"{row(n)}\n" for n in range(600)))
    with opened("e.csv") as recording:
        assert (recording.rate, recording.gaps, events(recording)) == (rate, [], marked)
        assert values(recording).tolist() == [[*range(1, channels + 1)]] * 600


@pytest.mark.parametrize(("kind", "label", "top"), [("Edf", "Trigger", 5000), ("Bdf", "Status", 3)])
def test_codes_that_a_writer_has_scaled(kind, label, top):
    edfio = need_module("edfio")
    make = getattr(edfio, f"{kind}Signal")
    signals = [make(np.arange(400.0), 100), make(pulses(0, 1, 2, 3), 100, label=label, physical_range=(-top, top))]
    getattr(edfio, kind)(signals).write(path := f"s.{kind.lower()}")
    with opened(path) as recording:
        assert (events(recording), recording.gaps) == ([(50, "1"), (150, "2"), (250, "3")], [])
