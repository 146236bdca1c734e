import re
import runpy
import socket
import struct
import subprocess
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from craniux import CraniuxError
from craniux.fieldtrip.buffer import Buffer
from craniux.fieldtrip.protocol import Command, RefusedError
from tests.source_support import answer, ask, event_bytes, header_bytes, ramp, sample_bytes, serving
from tests.support import COMMAND, need

PUT_OK, PUT_ERR, GET_ERR, FLUSH_OK = (0x104, b""), (0x105, b""), (0x205, b""), (0x304, b"")
NEVER = 0xFFFFFFFF


def connect(port):
    return socket.create_connection(("127.0.0.1", port), 30)


@pytest.fixture
def port():
    with serving(Buffer(most_samples=50)) as port:
        yield port


def counts(link):
    return struct.unpack_from("<II", ask(link, 0x201)[1], 4)


def test_an_independent_client_reads_what_was_written_to_the_command():
    need(find_spec("mne_realtime"), "the library 'mne-realtime' is not installed")
    # Only this file, since the package warns on import.
    theirs = runpy.run_path(str(Path(find_spec("mne_realtime").origin).parent / "externals/FieldTrip.py"))["Client"]()
    with subprocess.Popen([*COMMAND, "buffer", "--port", "0"], stderr=subprocess.PIPE, text=True) as server:
        try:
            port = int(re.search(r"127.0.0.1, port (\d+)", server.stderr.readline())[1])
            with connect(port) as writer:
                for command, payload in enumerate([header_bytes(), sample_bytes(ramp(0, 30)), event_bytes(7, -2)]):
                    assert ask(writer, 0x101 + command, payload) == PUT_OK
            theirs.connect("127.0.0.1", port)
            header, (event,) = theirs.getHeader(), theirs.getEvents()
            assert (header.nChannels, header.nSamples, header.nEvents, header.fSample) == (2, 30, 1, 100)
            assert header.labels == ["C3", "C4"]
            np.testing.assert_array_equal(theirs.getData([5, 9]), ramp(5, 10))
            np.testing.assert_array_equal(theirs.getData(), ramp(0, 30))
            assert (event.type, event.value.tolist(), event.sample, event.duration) == (b"stim", [-2], 7, 3)
            assert tuple(theirs.wait(29, NEVER, 60_000)) == tuple(theirs.poll()) == (30, 1)
        finally:
            theirs.disconnect()
            server.terminate()


@pytest.mark.parametrize(("written", "read"), ["<<", "<>", "><"])
def test_each_client_has_its_own_byte_order(port, written, read):
    with connect(port) as link:
        assert ask(link, 0x101, header_bytes(order=written), written) == PUT_OK
        assert ask(link, 0x201, b"", read) == (0x204, header_bytes(order=read))
        assert ask(link, 0x102, sample_bytes(ramp(0, 9), written), written) == PUT_OK
        assert ask(link, 0x103, event_bytes(1, 2, written) + event_bytes(3, 4, written), written) == PUT_OK
        assert ask(link, 0x202, struct.pack(read + "II", 2, 4), read) == (0x204, sample_bytes(ramp(2, 5), read))
        assert ask(link, 0x203, struct.pack(read + "II", 1, 1), read) == (0x204, event_bytes(3, 4, read))


def test_refusals_overrun_and_flushing(port):
    with connect(port) as link:
        for command in (0x102, 0x103, 0x201, 0x202, 0x203, 0x301, 0x302, 0x303, 0x402):
            assert ask(link, command, bytes(12)) == (command & 0xFF00 | 5, b"")
        assert ask(link, 0x101, header_bytes()[:-1]) == PUT_ERR
        assert ask(link, 0x101, header_bytes()) == PUT_OK
        assert ask(link, 0x202) == ask(link, 0x203) == GET_ERR
        as_floats = struct.pack("<IIII", 2, 1, 9, 8) + bytes(8)
        for wrong in (sample_bytes(ramp(0, 4, 3)), sample_bytes(ramp(0, 51)), sample_bytes(ramp(0, 4))[:-1], as_floats):
            assert ask(link, 0x102, wrong) == PUT_ERR
        assert ask(link, 0x103, event_bytes(0, 1) + event_bytes(0, 1)[:-1]) == PUT_ERR
        assert counts(link) == (0, 0)
        ask(link, 0x102, sample_bytes(ramp(0, 40)))
        # This one gets no answer.
        payload = sample_bytes(ramp(40, 70))
        link.sendall(struct.pack("<HHI", 1, 0x502, len(payload)) + payload)
        assert (
            ask(link, 0x202) == ask(link, 0x202, struct.pack("<II", 20, NEVER)) == (0x204, sample_bytes(ramp(20, 70)))
        )
        for first, last in ((19, 30), (60, 70), (40, 39)):
            assert ask(link, 0x202, struct.pack("<II", first, last)) == GET_ERR
        ask(link, 0x103, event_bytes(-1, 1))
        assert struct.unpack_from("<i", ask(link, 0x203)[1], 16)[0] >= 70
        assert (ask(link, 0x302), counts(link)) == (FLUSH_OK, (0, 1))
        assert (ask(link, 0x303), counts(link)) == (FLUSH_OK, (0, 0))
        assert (ask(link, 0x301), ask(link, 0x201)) == (FLUSH_OK, GET_ERR)


def test_a_wait_ends_strictly_above_its_threshold_and_holds_up_nobody(port):
    with connect(port) as writer, connect(port) as reader:
        ask(writer, 0x101, header_bytes())
        assert ask(reader, 0x402, struct.pack("<III", 0, 0, 10)) == (0x404, bytes(8))
        assert ask(reader, 0x402, bytes(8)) == (0x405, b"")
        for thresholds, expected in (((5, NEVER), (6, 0)), ((NEVER, 0), (12, 1))):
            reader.sendall(struct.pack("<HHIIII", 1, 0x402, 12, *thresholds, 60_000))
            ask(writer, 0x102, sample_bytes(ramp(0, 5)))
            ask(writer, 0x102, sample_bytes(ramp(0, 1)))
            if expected[1]:
                ask(writer, 0x103, event_bytes(0, 1))
            assert answer(reader) == (0x404, struct.pack("<II", *expected))


def test_a_wrong_version_or_size_closes_only_that_connection(port):
    for prefix in (struct.pack("<HHI", 2, 0x201, 0), struct.pack("<HHI", 1, 0x102, 1 << 30)):
        with connect(port) as link:
            link.sendall(prefix)
            assert link.recv(1) == b""
    with connect(port) as link:
        for byte in struct.pack("<HHI", 1, 0x101, len(header_bytes())) + header_bytes():
            link.sendall(bytes([byte]))
        assert answer(link) == PUT_OK
    with pytest.raises(CraniuxError, match="a free port"), serving(port=port):
        pass


@settings(max_examples=300)
@given(st.sampled_from(Command), st.lists(st.sampled_from([0, 1, 2, 7, 8, 24, NEVER]), max_size=10))
def test_no_request_breaks_the_buffer(command, words):
    buffer = Buffer(50, 1000)
    buffer.answer(0x101, header_bytes(), "<")
    buffer.answer(0x102, sample_bytes(ramp(0, 3)), "<")
    try:
        buffer.answer(command, struct.pack(f"<{len(words)}I", *words)[: 11 if command == Command.WAIT else None], "<")
    except RefusedError:
        assert buffer.answer(0x202, b"", "<") == sample_bytes(ramp(0, 3))
