"""`craniux send` and `craniux compare`, and each live source in a real session."""

import socket
import struct
import time
import uuid
from pathlib import Path

import mne
import numpy as np
import pytest
import scipy.signal

import craniux
from craniux import CraniuxError
from craniux.launcher.sending import Sender
from craniux.numerics.agreement import correlation_by_lag
from craniux.offline.comparing import compare
from craniux.session.files import load_session
from tests.source_support import (
    PseudoTerminal,
    Tap,
    ask,
    event_bytes,
    header_bytes,
    need_lsl,
    ramp,
    sample_bytes,
    serving,
)
from tests.support import cli_json, free_port, need_module


def test_real_eeg_is_sent_over_udp_and_recorded_with_its_gap(data):
    file, port = data / "eegmmidb/S004R03.edf", free_port(socket.SOCK_DGRAM)
    settings = {"port": port, "channels": 2, "channel_names": "c3,C4", "rate": 160, "counter_type": "uint32"}
    changes = {f"acquisition.{key}": value for key, value in {**settings, "sample_type": "int16"}.items()}
    with craniux.start_session("udp", changes, seconds=(480 + 15) / 160) as session:
        session.wait_for(lambda status: any("sends no samples" in alarm for alarm in status["alarms"]))
        options = [f"--set={key}={value}" for key, value in changes.items()]
        assert cli_json("send", file, *options, "--seconds", 3, "--speed", 2) == {"packets": 48, "samples": 480}
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as link:
            for counter in (51, 52):
                link.sendto(struct.pack("<I", counter) + bytes(40), ("127.0.0.1", port))
        outcome = session.wait()
    assert (outcome.lost_samples, outcome.results["packets"]["lost"]) == (30, 3)
    with craniux.open_run(outcome.runs[0]) as run:
        expected = mne.io.read_raw_edf(file, verbose="error").get_data(["C3..", "C4.."], stop=480).T * 1e6
        np.testing.assert_allclose(run.signal()[:480], expected, atol=1e-6)
        assert (len(run.raw), run.raw.dtype) == (495, np.int16)
        assert [(gap.sample, gap.duration) for gap in run.events("gap")] == [(480, 30)]
        assert "sends no samples" in run.events("fault")[0].text
        assert run["application.invalid"].values[48] == "gap"
    assert craniux.replay(outcome.runs[0]).identical


def test_the_sender_streams_the_simulator_in_the_receivers_format():
    format = {"port": free_port(socket.SOCK_DGRAM), "channels": 64, "sample_type": "int24", "scale": [0.01]}
    format |= {"counter_type": "uint8", "counter_counts": "samples", "layout": "by-channel"}
    sender = Sender(load_session("udp", {f"acquisition.{key}": format[key] for key in format}), "", {"pink": "500"}, 1)
    with Tap("udp", **format) as tap:
        sender.send("127.0.0.1", speed=20)
        assert 200 < (tap.rows(250) * 0.01).std() < 800
    assert (tap.gaps, sender.packets) == ([], 50)
    with pytest.raises(CraniuxError, match="whose source is udp"):
        Sender(load_session("playback"), "", {}, 1)


def test_one_session_records_each_other_source_in_turn():
    pylsl, name = need_lsl(), uuid.uuid4().hex
    need_module("brainflow")
    outlet = pylsl.StreamOutlet(pylsl.StreamInfo(name, "EEG", 2, 250, "float32", name))
    with (
        serving() as port,
        socket.create_connection(("127.0.0.1", port), 30) as writer,
        PseudoTerminal() as board,
        craniux.start_session("brainflow") as session,
    ):
        assert session.wait_for(lambda status: status["source"]["effective_rate"])["source"]["rate"] == 250
        ask(writer, 0x101, header_bytes(rate=250))

        def to_fieldtrip(rows):
            ask(writer, 0x103, event_bytes(int(rows[3, 0]), 1))
            ask(writer, 0x102, sample_bytes(rows))

        def to_serial(rows):
            board.write(b"".join(b"\xa5\x5a" + row.astype("<i2").tobytes() for row in rows))

        for engine, settings, send in [
            ("fieldtrip", {"port": port}, to_fieldtrip),
            ("serial", {"port": board.path, "channels": 2}, to_serial),
            ("lsl", {"stream": name, "gap_seconds": 100}, lambda rows: outlet.push_chunk(rows.tolist())),
        ]:
            session.swap("acquisition", engine, {f"acquisition.{key}": value for key, value in settings.items()})
            first, sent = session.status()["block"], 0
            while session.status()["block"] < first + 10:
                send(ramp(sent, sent + 10))
                sent += 10
                time.sleep(0.04)
        session.stop()
        outcome = session.wait()
    assert (len(outcome.runs), outcome.lost_samples) == (4, 0)
    for path in outcome.runs[1:]:
        with craniux.open_run(path) as run:
            raw, markers = run.raw[:], run.events("marker")
        assert len(raw) > 60
        np.testing.assert_array_equal(raw, ramp(raw[0, 0], raw[0, 0] + len(raw)))
        assert bool(markers) == (path == outcome.runs[1])
        assert all((raw[0, 0] + marker.sample) % 10 == 3 for marker in markers)
    assert all(craniux.replay(path).identical for path in outcome.runs)


def test_correlation_at_each_lag_is_pearsons():
    rng, lags = np.random.default_rng(0), np.arange(-40, 61)
    x, y = rng.normal(1e4, 1, 100), rng.normal(size=130).cumsum()
    for lag, correlation, gain in zip(lags, *correlation_by_lag(x, y, lags), strict=True):
        ours, theirs = np.array([(x[t], y[t + lag]) for t in range(100) if 0 <= t + lag < 130]).T
        assert (correlation, gain) == pytest.approx((np.corrcoef(ours, theirs)[0, 1], theirs.std() / ours.std()))


def test_a_new_amplifier_is_compared_with_a_known_one(data, caplog):
    known, rng = data / "eegmmidb/S004R03.edf", np.random.default_rng(0)
    eeg = mne.io.read_raw_edf(known, verbose="error").get_data(["C3..", "Cz..", "C4.."], stop=9600).T * 1e6
    # Another rate, gain and offset, 0.2 s later, with noise. Cz is inverted, C4 is not the signal, and Pz is flat.
    rows = np.roll(scipy.signal.resample(eeg, 15_000), 50, axis=0) * [0.5, -1, 0] + rng.normal(900, 0.5, (15_000, 3))
    np.savez("new.npz", signal=np.c_[rows, np.ones(15_000)], rate=250, channel_names=["c3", "CZ", "C4", "Pz"])
    found = cli_json("compare", known, "new.npz", "--band", 1, 35)["channels"]
    assert found["C3=c3"] == pytest.approx({"correlation": 1, "lag_seconds": 0.2, "gain": 0.5}, abs=0.003)
    assert found["C4"]["correlation"] < 0.1
    assert found["Pz"]["correlation"] is None
    compare(known, Path("new.npz"), ["Cz"], band=(1, 35))
    assert "when inverted" in caplog.text
    for arguments, cause in [
        ({"band": (1, 90)}, "Nyquist"),
        ({"channels": ["C3=C33"]}, "Did you mean"),
        ({"seconds": 0.1}, "too short"),
    ]:
        with pytest.raises(CraniuxError, match=cause):
            compare(known, Path("new.npz"), **arguments)
    with pytest.raises(CraniuxError, match=r"share no channel name.*--channel"):
        compare(known, data / "formats/xdf/minimal.xdf")
