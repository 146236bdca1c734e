"""The fieldtrip, lsl and brainflow sources."""

import shutil
import socket
import subprocess
import sys
import time
import uuid

import numpy as np
import pytest

from craniux import CraniuxError
from craniux.engine import feed
from craniux.engines.sources.lsl import LslSource
from craniux.fieldtrip.buffer import Buffer
from tests.source_support import Tap, ask, event_bytes, header_bytes, need_lsl, ramp, sample_bytes, serving
from tests.support import eventually, free_port, need_module, write


def test_fieldtrip_reads_samples_and_events_through_an_overrun_a_cut_and_a_restart():
    buffer = Buffer(most_samples=100)
    with serving(buffer) as port, socket.create_connection(("127.0.0.1", port), 30) as writer:
        with pytest.raises(CraniuxError, match="has no header"):
            Tap("fieldtrip", port=port, wait_seconds=0)
        ask(writer, 0x101, header_bytes())
        ask(writer, 0x102, sample_bytes(ramp(0, 7)))
        with Tap("fieldtrip", port=port, block_seconds=0.05) as tap:
            assert (tap.signal.channels, tap.signal.rate, tap.signal.scale) == (("C3", "C4"), 100, (0.5, 0.5))
            ask(writer, 0x102, sample_bytes(ramp(7, 27)))
            ask(writer, 0x103, event_bytes(12, 4) + event_bytes(30, 5))
            np.testing.assert_array_equal(tap.rows(20), ramp(7, 27))

            # The link breaks, and the buffer still holds all that came meanwhile.
            tap.source._client._link.shutdown(socket.SHUT_RDWR)
            ask(writer, 0x102, sample_bytes(ramp(27, 107)))
            np.testing.assert_array_equal(tap.rows(100), ramp(7, 107))
            assert (tap.opened, tap.gaps) == (2, [])
            assert tap.blocks[-1].arrived_ns - tap.blocks[4].arrived_ns > 0.7e9

            with buffer._changed:
                for start in (107, 207):
                    buffer.answer(0x102, sample_bytes(ramp(start, start + 100)), "<")
            np.testing.assert_array_equal(tap.rows(105)[100:], ramp(302, 307))
            assert tap.gaps == [(100, 195)]
            found = [(each.sample, each.label, each.duration, each.data) for each in tap.markers]
            assert found == [(5, "4", 3, {"type": "stim"}), (23, "5", 3, {"type": "stim"})]

            ask(writer, 0x101, header_bytes())
            ask(writer, 0x102, sample_bytes(ramp(0, 10)))
            np.testing.assert_array_equal(tap.rows(115)[105:], ramp(0, 10))
            assert tap.gaps[-1][0] == 105

            ask(writer, 0x101, header_bytes(("C3", "Cz")))
            ask(writer, 0x102, sample_bytes(ramp(500, 550)))
            tap.complains("missing C4; new Cz")
            assert tap.drain().count == 115
            ask(writer, 0x101, header_bytes())
            eventually(lambda: tap.opened == 3)
            ask(writer, 0x102, sample_bytes(ramp(0, 5)))
            np.testing.assert_array_equal(tap.rows(120)[115:], ramp(0, 5))
    with pytest.raises(CraniuxError, match=r"No FieldTrip buffer answers.*craniux buffer"):
        Tap("fieldtrip", port=free_port(), wait_seconds=0)


def lsl_outlet(pylsl, name, labels=("C3", "C4")):
    info = pylsl.StreamInfo(name, "EEG", len(labels), 100, "int32", name)
    info.set_channel_labels(list(labels))
    info.set_channel_units("millivolts")
    return pylsl.StreamOutlet(info)


MARKER_SENDER = """
    import sys, time, pylsl
    outlet = pylsl.StreamOutlet(pylsl.StreamInfo(sys.argv[1], "Markers", 1, 0, "string", sys.argv[1]))
    print(time.time() - pylsl.local_clock(), flush=True)
    for line in sys.stdin:
        outlet.push_sample([line.split()[0]], float(line.split()[1]))
"""


def test_lsl_ties_markers_to_samples_across_clocks():
    pylsl, name = need_lsl(), uuid.uuid4().hex
    # Where the system allows it, the markers' clock is really 1000 s ahead of the signal's.
    other_clock = ["unshare", "--time", "--monotonic", "1000"]
    if not shutil.which("unshare") or subprocess.run([*other_clock, "true"], capture_output=True).returncode:
        other_clock = []
    outlet = lsl_outlet(pylsl, name)
    command = [*other_clock, sys.executable, write("markers.py", MARKER_SENDER), f"{name}-cues"]
    with (
        Tap("lsl", stream=name.upper(), markers=[f"{name}-cues"], block_seconds=0.1, wait_seconds=60) as tap,
        subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as cues,
    ):
        assert (tap.signal.channels, tap.signal.unit, tap.signal.scale) == (("C3", "C4"), "µV", (1000,))
        ahead = round(time.time() - pylsl.local_clock() - float(cues.stdout.readline()), -3)
        assert ahead == 1000 * bool(other_clock)
        eventually(lambda: "is connected" in tap.said)
        # The true rate is not the nominal one, and a second is missing after sample 200.
        times = pylsl.local_clock() + np.arange(100_000) / 97 + (np.arange(100_000) >= 200)
        print("early", times[250] + ahead, file=cues.stdin, flush=True)
        outlet.push_chunk(ramp(0, 300).tolist(), times[:300].tolist())
        np.testing.assert_array_equal(tap.rows(300), ramp(0, 300))
        print("late", times[33] + ahead, file=cues.stdin, flush=True)

        def both_came():
            outlet.push_chunk(ramp(tap.count, tap.count + 10).tolist(), times[tap.count : tap.count + 10].tolist())
            tap.rows(tap.count + 10)
            return len(tap.markers) == 2

        eventually(both_came)
    assert {each.label: each.sample for each in tap.markers} == {"early": 250, "late": 33}
    assert tap.gaps == [(200, 100)]


def test_lsl_says_when_its_stream_is_absent_gone_or_changed():
    pylsl, name = need_lsl(), uuid.uuid4().hex
    with pytest.raises(CraniuxError, match=f"no LSL stream called '{name}'"):
        Tap("lsl", stream=name, wait_seconds=0)
    outlet = lsl_outlet(pylsl, name)
    [found] = eventually(lambda: [each for each in LslSource.find_amplifiers() if name in each.name])
    assert "2 channels of EEG at 100 Hz" in found.name
    with Tap("lsl", **found.parameters, block_seconds=0.1, wait_seconds=60) as tap:
        outlet.push_chunk(ramp(0, 10).tolist())
        tap.rows(10)
        del outlet
        outlet = lsl_outlet(pylsl, name, ("C3", "C4", "Cz"))
        tap.complains("new Cz")
        del outlet
        outlet = lsl_outlet(pylsl, name)
        eventually(lambda: tap.opened == 2)
        outlet.push_chunk(ramp(10, 20).tolist())
        np.testing.assert_array_equal(tap.rows(20), ramp(0, 20))
    assert tap.gaps[0][0] == 10
    assert tap.gaps[0][1] > 50


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_brainflow_synthetic_board_with_markers_and_its_effective_rate(monkeypatch):
    need_module("brainflow")
    monkeypatch.setattr(feed, "_RATE_CHECK_SECONDS", 1.0)
    with Tap("brainflow", board="SYNTHETIC_BOARD", rate=2500) as tap:
        assert (len(tap.signal.channels), tap.signal.channels[1]) == (16, "C3")
        tap.source._shim.insert_marker(7.0)
        eventually(lambda: "not 2500" in tap.said)
        assert "not 2500" in tap.feed.rate_problem
        rows = tap.rows(500)[:500]
        assert 0 < tap.source.results()["effective_rate"] < 500
    # Its n-th channel is a sine of 5n Hz.
    assert list(np.abs(np.fft.rfft(rows - rows.mean(axis=0), axis=0)).argmax(axis=0)[:4] / 2) == [5, 10, 15, 20]
    assert ([each.label for each in tap.markers], tap.gaps) == (["7"], [])
    for settings, cause in [
        ({"board": "cytron"}, "Did you mean 'cyton'"),
        ({"board": "cyton", "serial_port": "./no-such-port"}, "does not start.*OPEN_PORT"),
        ({"board": "playback-file"}, "set master_board"),
    ]:
        with pytest.raises(CraniuxError, match=cause):
            Tap("brainflow", **settings)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_brainflow_takes_a_boards_own_settings_and_notices_lost_packages():
    need_module("brainflow")
    numbers = np.delete(np.arange(230, 330), [25, 26, 27])
    table = np.zeros((len(numbers), 24))
    table[:, 0], table[:, 1], table[:, 22] = numbers % 256, numbers, 1e9 + numbers / 250
    np.savetxt("cyton.tsv", table, delimiter="\t", fmt="%.6f")
    settings = {"board": "-3", "master_board": "cyton", "file": "cyton.tsv", "block_seconds": 0.004}
    # Without the command the file would end after 97 samples.
    with Tap("brainflow", commands=["loopback_true"], **settings) as tap:
        rows = tap.rows(300)[:, 0]
    assert set(rows) == set(numbers)
    assert {(rows[sample], lost) for sample, lost in tap.gaps} == {(258, 3), (230, 156)}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_ganglion_gives_impedances_between_runs_and_a_cyton_says_that_its_names_are_guesses(monkeypatch):
    need_module("brainflow")
    monkeypatch.setattr("craniux.engines.sources.brainflow._IMPEDANCE_SECONDS", 0.3)
    table = np.zeros((40, 15))
    table[:, 13], table[::2, 8:13] = 1e9 + np.arange(40) / 200, [20, 44, 0, 500, 9]
    np.savetxt("ganglion.tsv", table, delimiter="\t", fmt="%.6f")
    with Tap("brainflow", board="-3", master_board="ganglion", file="ganglion.tsv", commands=["loopback_true"]) as tap:
        with pytest.raises(CraniuxError, match="Suspend first"):
            tap.source.measure_impedance()
        tap.feed.keep(False)
        tap.source.measure_impedance()
        eventually(lambda: np.isfinite(tap.feed.kilohms).any())
        np.testing.assert_equal(tap.feed.kilohms, [10, 22, np.nan, 250])
        tap.feed.keep(True)
        tap.rows(20)
    with Tap("brainflow", board="-3", master_board="cyton", file="ganglion.tsv") as tap:
        assert "cannot know where its electrodes sit" in tap.said
        with pytest.raises(CraniuxError, match="no impedance for this board"):
            tap.source.measure_impedance()


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_cyton_gives_its_pins_sensors_and_long_losses_and_its_file_ends(monkeypatch):
    need_module("brainflow")
    monkeypatch.setattr("craniux.engines.sources.brainflow._GIVE_UP_SECONDS", 0.2)
    numbers = np.delete(np.arange(700), np.s_[100:400])
    table = np.zeros((len(numbers), 24))
    table[:, 0], table[:, 1], table[:, 9], table[:, 22] = numbers % 256, numbers, -numbers, 1e9 + numbers / 250
    table[50:55, 14], table[300:310, 19] = 1, 7
    np.savetxt("cyton.tsv", table, delimiter="\t", fmt="%.6f")
    settings = {"board": "-3", "master_board": "cyton", "file": "cyton.tsv", "trigger_rows": [19]}
    with Tap("brainflow", **settings) as earlier:
        pass
    with Tap("brainflow", commands=["/3", "old_timestamps"], **settings) as tap:
        del earlier.source._shim
        assert tap.rows(400)[:, 0].tolist() == numbers.tolist()
        tap.complains("Its file has ended")
        assert (tap.drain().count, tap.opened, tap.gaps) == (400, 1, [(100, 300)])
    assert [(each.sample, each.label) for each in tap.markers] == [(50, "D12"), (300, "7")]
    assert np.concatenate([block.streams["accel"] for block in tap.blocks])[:, 0].tolist() == (-numbers).tolist()


def test_fieldtrip_events_of_other_types_are_no_triggers():
    with serving(Buffer()) as port, socket.create_connection(("127.0.0.1", port), 30) as writer:
        ask(writer, 0x101, header_bytes())
        with Tap("fieldtrip", port=port, block_seconds=0.05) as tap:
            ask(writer, 0x103, event_bytes(2, 1) + event_bytes(3, 1).replace(b"stim", b"CMS_"))
            eventually(lambda: tap.source._next_event == 2)
            ask(writer, 0x102, sample_bytes(ramp(0, 10)))
            tap.rows(10)
    assert [each.label for each in tap.markers] == ["1", "CMS_=1"]
