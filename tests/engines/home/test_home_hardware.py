"""The serial code against its emulators, on pseudo-terminals and on the sockets that stand in for them on Windows."""

import struct
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from craniux import CraniuxError
from craniux.engines.home import emulators
from craniux.engines.home.effectors import Glove, Gripper
from craniux.engines.home.emulators import EffectorEmulator, TelemeterEmulator
from craniux.engines.home.packets import Packet, PacketReader, encode
from craniux.engines.home.telemeter import Telemeter
from craniux.engines.home.wire import SocketWire, Wire
from tests.support import eventually, need_module

# pyserial leaves a socket open when its peer has gone first.
LEAKS = pytest.mark.filterwarnings("ignore:unclosed <socket:ResourceWarning")


@pytest.fixture(params=[Wire, pytest.param(SocketWire, marks=LEAKS)])
def wire(request):
    need_module("serial")
    return request.param


def packet(sequence):
    return Packet(sequence, np.arange(160).reshape(80, 2) - sequence, np.array([[1.5, 2], [3, sequence]]))


def crc_bit_by_bit(content):
    crc = 0xFFFF
    for byte in content:
        crc ^= byte << 8
        for _ in range(8):
            crc = (crc << 1 ^ 0x1021 if crc & 0x8000 else crc << 1) & 0xFFFF
    return crc


def test_a_packet_has_the_documented_bytes():
    content = b"\xa5\x5a\x01" + struct.pack("<H160h4f", 7, *range(-7, 153), 1.5, 2, 3, 7)
    assert encode(packet(7)) == content + struct.pack("<H", crc_bit_by_bit(content)) and len(content) == 341


@given(
    st.lists(st.tuples(st.binary(max_size=20), st.integers(0, 342), st.sampled_from(["whole", "cut", "flipped"]))),
    st.integers(1, 700),
)
def test_every_whole_packet_is_found_among_noise_and_damaged_ones(parts, size):
    stream = b""
    for number, (noise, place, fate) in enumerate(parts):
        content = bytearray(encode(packet(number)))
        content[place] ^= fate == "flipped"
        stream += noise + (content[: min(place, 330)] if fate == "cut" else content)
    reader = PacketReader()
    found = [each for start in range(0, len(stream), size) for each in reader.feed(stream[start : start + size])]
    assert [each.sequence for each in found] == [number for number, part in enumerate(parts) if part[2] == "whole"]
    assert all(np.array_equal(each.counts, packet(each.sequence).counts) for each in found) and reader.missing > 0


def test_a_packet_that_is_read_late_is_overwritten_and_counted_as_lost(tmp_path, wire):
    emulator, source, pushed = TelemeterEmulator(tmp_path / "port", wire), Telemeter(port=str(tmp_path / "port")), []
    emulator.speed = 4
    source.push = lambda samples, lost, power: pushed.append((source._last, samples.shape, lost, power.shape))
    assert not source.plugged_in()
    with pytest.raises(CraniuxError, match="not plugged in"):
        source.open()
    with emulator:
        assert source.plugged_in()
        source.open()
        eventually(lambda: source.receive() or pushed)
        first = source._last[0]
        eventually(lambda: time.sleep(0.45) or source.receive() or any(each[2] for each in pushed))
        assert {(each[1], each[3]) for each in pushed} == {((80, 2), (2, 2))}
        assert 80 * (len(pushed) - 1) + sum(each[2] for each in pushed) == 80 * (source._last[0] - first)
    with pytest.raises(OSError):
        eventually(source.receive)
    source.close()


@pytest.mark.parametrize(("before", "now", "missed"), [(65535, 0, 0), (65534, 1, 2), (4000, 0, 1)])
def test_the_count_wraps_and_a_restarted_telemeter_is_no_gap_of_hours(before, now, missed):
    source = Telemeter()
    source._last = (before, time.monotonic() + 0.4)
    assert source._missed_before(packet(now)) == missed


def test_the_glove_moves_waits_holds_and_stops_by_itself(tmp_path, wire, monkeypatch):
    monkeypatch.setattr(emulators, "WATCHDOG_SECONDS", 1e6)
    glove = Glove(port=str(tmp_path / "port"), speed=100)
    with EffectorEmulator(tmp_path / "port", "glove", wire) as emulator:
        glove.open()
        glove.send("close")
        eventually(lambda: emulator.position == 1)
        glove.delay = 3
        glove.send("open")
        glove.send("stop")
        assert (emulator.position, emulator.goal) == (1, None)
        assert list(emulator.lines) == ["ID", "CLOSE 100 0", "OPEN 100 3000", "STOP"]
        with pytest.raises(CraniuxError, match="ERR range"):
            glove._ask("CLOSE 101 0")
        glove.send("close")
        assert emulator.goal == 1
        monkeypatch.setattr(emulators, "WATCHDOG_SECONDS", 0.1)
        eventually(lambda: emulator.goal is None)
    with pytest.raises((OSError, CraniuxError)):
        glove.send("alive")
    glove.close()


def test_a_device_on_the_wrong_port_gets_no_command(tmp_path, wire):
    gripper = Gripper(port=str(tmp_path / "port"))
    with EffectorEmulator(tmp_path / "port", "glove", wire) as emulator:
        with pytest.raises(CraniuxError, match="is 'glove 1', not the gripper"):
            gripper.open()
        gripper.close()
    assert list(emulator.lines) == ["ID"]
