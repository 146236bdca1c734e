"""The udp and serial sources."""

import binascii
import socket
import struct
import time
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from craniux import CraniuxError
from craniux.engines.sources.framing import Framer
from craniux.engines.sources.sequencing import Sequencer
from tests.source_support import PseudoTerminal, Tap, ramp
from tests.support import eventually, free_port


def udp(**parameters):
    return Tap("udp", **{"port": free_port(socket.SOCK_DGRAM), "channels": 2, "block_size": 2, **parameters})


def send(tap, *packets):
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as link:
        for packet in packets:
            link.sendto(packet, ("127.0.0.1", tap.source.port))


@pytest.mark.parametrize(
    ("parameters", "packet"),
    [
        ({}, struct.pack("<4f", 1, -2, 3, -400)),
        ({"sample_type": "float64", "byte_order": "big"}, struct.pack(">4d", 1, -2, 3, -400)),
        ({"sample_type": "int16", "layout": "by-channel", "scale": [0.5, 2]}, struct.pack("<4h", 2, 6, -1, -200)),
        ({"sample_type": "int24", "byte_order": "big"}, bytes.fromhex("000001 fffffe 000003 fffe70")),
        ({"sample_type": "int24", "trailer_bytes": 1}, bytes.fromhex("010000 feffff 030000 70feff 00")),
        (
            {
                "sample_type": "int32",
                "byte_order": "big",
                "header_bytes": 5,
                "counter_type": "uint16",
                "counter_offset": 2,
            },
            struct.pack(">2xHx4i", 258, 1, -2, 3, -400),
        ),
    ],
)
def test_packet_formats(parameters, packet):
    expected = np.array([[1, -2], [3, -400]])
    with udp(**parameters) as tap:
        send(tap, packet)
        np.testing.assert_array_equal(tap.rows(2) * tap.signal.scale, expected)
    assert tap.source.make_packet(expected, 258) == packet


def test_lost_doubled_reordered_and_wrong_sized_packets_are_counted():
    def packet(number):
        return struct.pack("<H", (65534 + number) % 65536) + ramp(3 * number, 3 * number + 3).astype("<f4").tobytes()

    with udp(counter_type="uint16", reorder_seconds=1, rate=1) as tap:
        send(tap, *map(packet, [0, 1, 1, 3, 2, 4, 7, 8]), packet(5)[:-1], b"")
        tap.rows(20)
        send(tap, packet(5), packet(9), packet(10))
        np.testing.assert_array_equal(tap.rows(27), np.concatenate([ramp(0, 15), ramp(21, 33)]))
    assert tap.gaps == [(15, 6)]
    counts = {"received": 13, "lost": 2, "doubled": 1, "reordered": 2, "wrong_size": 2, "restarts": 0}
    assert tap.source.results()["packets"] == counts


def sequenced(arrivals, counts_samples=False, modulus=256):
    """Each arrival is a packet's number, its counter and its time. A packet has two samples, and lasts 2 ms."""
    pushed, counts = [], Counter()
    sequencer = Sequencer(
        lambda rows, lost: pushed.append((rows[0, 0], lost)), counts, modulus, counts_samples, 1000, 0.02
    )
    for number, counter, now in arrivals:
        sequencer.add(counter % modulus, np.full((2, 1), number), now)
    sequencer.release(np.inf)
    return pushed, counts


@given(st.lists(st.lists(st.floats(0, 0.015), max_size=2), max_size=150), st.integers(0, 255), st.booleans())
def test_any_mix_of_loss_doubling_and_delay_comes_out_in_order(delays, first, counts_samples):
    arrivals = [
        (number, first + number * (1 + counts_samples), number / 500 + delay)
        for number, each in enumerate([[0], *delays])
        for delay in each
    ]
    pushed, counts = sequenced(
        sorted(arrivals, key=lambda each: each[2]), counts_samples, 65536 if counts_samples else 256
    )
    came = sorted({number for number, _, _ in arrivals})
    assert pushed == [(number, 2 * (number - before - 1)) for before, number in zip([-1, *came], came, strict=False)]
    assert counts["doubled"] == len(arrivals) - len(came)


def test_a_counter_that_goes_round_or_starts_anew_leaves_a_gap():
    start = [(number, number, number / 500) for number in range(30)]
    for later in (230, 1000):
        assert sequenced([*start, (later, later, later / 500)])[0][-1] == (later, 2 * (later - 30))
    for counter, now in ((0, 0.1), (0, 2.0), (2**30, 0.1)):
        pushed, counts = sequenced([*start, (77, counter, now), (78, counter + 1, now)], modulus=2**32)
        assert (pushed[-2:], counts["restarts"]) == ([(77, round(now * 1000) - 60), (78, 0)], 1)


def test_udp_says_when_it_is_silent_wrong_or_changed():
    with udp() as tap:
        tap.complains("sends no samples")
        send(tap, bytes(7))
        tap.complains("Packets of 7 bytes come")
        send(tap, bytes(16), bytes(15), *[bytes(32)] * 10)
        tap.rows(42)
        assert (tap.feed.problem.count("7 bytes"), tap.gaps) == (0, [(2, 2)])
        eventually(lambda: "had 16 bytes, and now have 32" in tap.said)
        with pytest.raises(CraniuxError, match="no other program"):
            udp(port=tap.source.port)
    for parameters, cause in [
        ({"scale": [1, 2, 3]}, "3 for 2 channels"),
        ({"counter_type": "uint32", "header_bytes": 2}, "ends at byte 4"),
        ({"packet_samples": 9000}, "UDP carries"),
    ]:
        with pytest.raises(CraniuxError, match=cause):
            udp(**parameters)


def frame(number, checksum, row=None):
    packet = struct.pack("<B2h", number % 256, *(row or ramp(number, number + 1)[0]))
    ends = {
        "none": b"",
        "sum8": bytes([sum(packet) % 256]),
        "crc16": struct.pack("<H", binascii.crc_hqx(packet, 0xFFFF)),
    }
    ends["xor8"] = bytes([np.bitwise_xor.reduce(list(packet))])
    return b"\xa5\x5a" + packet + ends[checksum]


@given(
    st.binary(min_size=1, max_size=30),
    st.integers(0, 8),
    st.integers(1, 40),
    st.sampled_from(["sum8", "xor8", "crc16"]),
)
def test_frames_are_found_again_after_any_noise(noise, cut, piece, checksum):
    # Each frame's samples look like sync bytes.
    frames = [frame(number, checksum, (0x5AA5, number)) for number in range(12)]
    stream = b"".join(frames[:4]) + frames[4][: min(cut, 6)] + b"\xa5" + noise + b"".join(frames[5:])
    framer = Framer(b"\xa5\x5a", 5, checksum, big_endian=False)
    found = [packet for at in range(0, len(stream), piece) for packet, _ in framer.feed(stream[at : at + piece])]
    expected = [each[2:7] for each in frames]
    assert (found[:4], found[-6:]) == (expected[:4], expected[-6:])
    assert checksum != "crc16" or set(found) <= set(expected)


@pytest.mark.parametrize(("checksum", "counter"), [("none", "none"), ("crc16", "uint8")])
def test_serial_skips_noise_and_comes_back_after_being_unplugged(checksum, counter):
    format = {
        "channels": 2,
        "block_size": 1,
        "header_bytes": 1,
        "checksum": checksum,
        "counter_type": counter,
        "rate": 5,
    }
    frames = [frame(number, checksum) for number in range(40)]
    with PseudoTerminal() as board, Tap("serial", port=board.path, start_command="b", **format) as tap:
        eventually(lambda: "b" in board.received)
        board.write(b"boot\xa5" + b"".join(frames[:10]) + frames[10][:4] + frames[10][5:] + b"".join(frames[11:21]))
        np.testing.assert_array_equal(tap.rows(19)[:19], np.concatenate([ramp(0, 10), ramp(11, 20)]))
        assert tap.gaps == [(10, 1)]
        assert tap.source.results()["packets"]["noise_bytes"] == len(frames[0]) - 1
        board.write(b"wrong baud")
        tap.complains("no frame fits")
        board.unplug()
        tap.complains("Cannot open the serial port")
        board.plug_in()
        eventually(lambda: tap.opened == 2)
        before = tap.drain().count
        board.write(b"".join(frames[:5]))
        np.testing.assert_array_equal(tap.rows(before + 4)[before:][:4], ramp(0, 4))
        assert tap.gaps[-1][0] == before
        assert tap.gaps[-1][1] > 2
        assert "sends samples again" in tap.said


def test_serial_refuses_what_cannot_work():
    with PseudoTerminal() as board:
        for parameters, cause in [
            ({}, "none is given"),
            ({"port": "gone"}, "Plug"),
            ({"port": board.path, "sync": "A5Z"}, "hex"),
        ]:
            with pytest.raises(CraniuxError, match=cause):
                Tap("serial", **parameters)


def test_what_waited_while_the_source_was_held_up_is_old():
    with udp(rate=100) as tap:
        plain_receive = tap.source.receive

        def held_up():
            del tap.source.receive
            send(tap, *[bytes(16)] * 30)
            time.sleep(0.6)
            moments.append(time.perf_counter_ns())
            plain_receive()

        moments = []
        tap.source.receive = held_up
        tap.rows(60)
    assert tap.blocks[0].arrived_ns < moments[0] - 0.5e9 < tap.blocks[-1].arrived_ns


def test_a_full_buffer_drops_the_oldest_as_a_gap():
    with udp(rate=100, buffer_seconds=0.1) as tap:
        send(tap, *[ramp(start, start + 2).astype("<f4").tobytes() for start in range(0, 40, 2)], b"")
        eventually(lambda: tap.source.results()["packets"]["wrong_size"])
        np.testing.assert_array_equal(tap.rows(10), ramp(30, 40))
    assert tap.gaps == [(0, 30)]
