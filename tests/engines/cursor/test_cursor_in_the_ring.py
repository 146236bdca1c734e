"""Two whole jobs on real processes and sockets."""

import socket

import numpy as np
import scipy.signal

import craniux
from tests.support import Datagrams, eventually, free_port, write


def test_real_eeg_by_udp_gives_the_expected_commands_by_udp(data):
    import mne

    raw = mne.io.read_raw_edf(data / "eegmmidb/S004R03.edf", verbose="error")
    eeg = (1e6 * raw.get_data(["C3..", "Cz..", "C4.."], stop=160 * 60).T).astype("<f4")
    # The reference: log power at C3 from 10 to 20 Hz, in windows of a second that end with each block.
    ends = np.arange(160, len(eeg) + 1, 16)
    density = scipy.signal.periodogram([eeg[end - 160 : end, 0].astype(float) for end in ends], 160, "hann")[1]
    levels = np.log10(density[:, 10:21].sum(axis=1))
    threshold, expected, closed = float(np.percentile(levels, 40)), [], False
    for index in range(2, len(levels)):
        if levels[index] >= threshold + 0.2 if closed else levels[index - 2 : index + 1].max() < threshold:
            closed = not closed
            expected.append((ends[index] // 16 - 1, "close" if closed else "open"))
    assert len(expected) >= 10

    port, weights = free_port(socket.SOCK_DGRAM), write("weights.csv", "feature;x\nc3 15 Hz;1,0\n")
    with Datagrams() as hand, socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as amplifier:
        session_file = write(
            "eeg.toml",
            f"""
            limits = {{ stale_seconds = 1000, stall_seconds = 1000 }}
            [acquisition]
            engine = "udp"
            port = {port}
            channels = 3
            channel_names = ["C3", "Cz", "C4"]
            rate = 160
            block_size = 16
            stages = [{{ stage = "band-power", window_seconds = 1, bands = [[9.5, 20.5]], log = true }}]
            [processing]
            engine = "linear"
            dimensions = 1
            weights_file = "weights.csv"
            [application]
            engine = "threshold-crossing"
            commands = ["close"]
            releases = ["open"]
            directions = ["below"]
            thresholds = [{threshold}]
            hysteresis = [0.2]
            dwell_seconds = [0.3]
            refractory_seconds = [0]
            active = false
            devices.hand = {{ device = "udp", port = {hand.port} }}
            [[protocol]]
            seconds = 0.9
            [[protocol]]
            set.application.active = true
            until = "stop"
            """,
        )
        with craniux.start_session(session_file) as session:
            eventually(lambda: hand.texts)
            for sent, packet in enumerate(np.split(eeg, 12), 1):
                amplifier.sendto(packet.tobytes(), ("127.0.0.1", port))
                session.wait_for(lambda status, blocks=50 * sent: status["block"] >= blocks)
            eventually(lambda: len(hand.texts) > len(expected))
            session.stop()
            (path,) = session.wait().runs
        assert hand.texts[0] == hand.texts[-1] == "stop"
        assert [text for text in hand.texts if text != "stop"] == [text for _, text in expected]
    with craniux.open_run(path) as run:
        assert [(event.block, event.text) for event in run.events("command")] == expected
    weights.unlink()
    assert craniux.replay(path).identical


def test_a_decoder_trained_on_center_out_draws_circles_after_a_swap():
    with craniux.start_session("center-out", {"protocol.control.until": "stop"}, fast=True, seed=1) as session:
        session.wait_for(lambda status: status["protocol"].get("step") == "control", timeout=240)
        session.swap("application", "circle-drawing")
        session.wait_for(lambda status: status["results"].get("tracking_error"), timeout=240)
        session.stop()
        outcome = session.wait()
    assert len(outcome.runs) == 2
    # A cursor that stayed where it began would be 0.85 away.
    assert outcome.results["tracking_error"] < 0.25
