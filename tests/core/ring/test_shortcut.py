"""Blocks and records by Unix sockets and shared memory."""

import gc
import os
import select
import socket
import sys
from contextlib import ExitStack, closing

import numpy as np
import psutil
import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st

import craniux
from craniux import wire
from craniux.ring.inbox import Inbox, NextRole
from craniux.transport import shared_memory
from craniux.transport.network import Network, new_key
from tests.support import write

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has the shortcut")


@pytest.fixture
def hop():
    """An inbox, and a function that makes a sender to it."""
    with ExitStack() as cleanup:
        network = cleanup.enter_context(closing(Network(new_key())))
        inbox = cleanup.enter_context(closing(Inbox(network, with_shortcut=True)))

        def sender(way=inbox.shortcut):
            return cleanup.enter_context(closing(NextRole(network, ("127.0.0.1", inbox.port), way)))

        yield inbox, sender


def next_message(inbox):
    while not (found := inbox.receive(30_000))[1]:
        pass
    return found


def pass_on(inbox, sender, value):
    sender.send(*wire.PartsEncoder().encode(value))
    peer, payload = next_message(inbox)
    return peer, wire.unpack(payload)


def test_a_request_that_comes_before_a_late_reply_is_not_missed(hop):
    inbox, sender = hop
    caller = sender(None)
    caller.send(b"first")
    peer, _ = next_message(inbox)
    assert inbox.receive(0) is None
    caller.send(b"second")
    assert select.select([inbox.router.fileno()], [], [], 30)[0]
    # As a send does at times.
    assert inbox.router.getsockopt(zmq.EVENTS) & zmq.POLLIN
    inbox.router.send_multipart([peer, b"reply"])
    assert inbox.receive(0) is None
    inbox.note_reply()
    assert inbox.receive(0) == (peer, b"second")


def test_a_fine_wait_ends_with_a_message_by_either_way_and_leaves_it_unread(hop):
    inbox, sender = hop
    for way in (inbox.shortcut, None):
        caller = sender(way)
        caller.send(b"first")
        next_message(inbox)
        while inbox.receive(20):
            pass
        assert not inbox.has_news_within(0.001)
        caller.send(b"news")
        assert inbox.has_news_within(30) and next_message(inbox)[1] == b"news"


def test_only_who_knows_the_secret_is_heard(hop):
    inbox, sender = hop
    with ExitStack() as cleanup:
        for _ in range(40):
            cleanup.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)).connect(inbox.shortcut[0])
        sender((inbox.shortcut[0], bytes(16))).send(b"forged")
        sender().send(b"small")
        assert next_message(inbox) == (b"", b"small")
        while found := inbox.receive(0):
            assert found == (b"", b"")
        assert len(inbox._listener.callers) < 20


def test_a_large_array_is_a_view_of_the_senders_memory_and_its_place_is_used_again(hop):
    inbox, sender = hop
    member, addresses = sender(), set()
    for number in range(30):
        peer, taken = pass_on(inbox, member, {"signal": np.full((40, 4096), float(number))})
        signal = taken["signal"]
        assert (peer, signal.flags.owndata, signal.flags.writeable, signal.ctypes.data % 64) == (b"", False, True, 0)
        assert (signal == number).all()
        addresses.add(signal.ctypes.data)
    assert len(addresses) == 2


def test_what_an_engine_keeps_is_never_written_over_and_does_not_fill_the_memory(hop):
    inbox, sender = hop
    member = sender()
    kept = [pass_on(inbox, member, np.full(20_000, float(number)))[1][5:7] for number in range(50)]
    gc.collect()
    assert len(member._lent) <= 9
    assert [each.tolist() for each in kept] == [[number] * 2 for number in range(50)]


def test_what_the_memory_cannot_hold_goes_over_zeromq(hop, monkeypatch):
    monkeypatch.setattr(shared_memory, "SIZE", 1 << 20)
    inbox, sender = hop
    member = sender()
    assert [bool(pass_on(inbox, member, np.ones(size))[0]) for size in (10**5, 10**6, 10**5)] == [False, True, False]


@given(st.lists(st.tuples(st.integers(1, 300_000), st.booleans()), max_size=40))
def test_stretches_never_overlap(requests):
    with closing(shared_memory.SharedMemory()) as shared:
        taken = {}
        for size, frees_one in requests:
            start = shared.take(size)
            assert all(start + size <= other or other + length <= start for other, length in taken.items())
            taken[start] = size
            if frees_one:
                shared.give_back(oldest := next(iter(taken)))
                del taken[oldest]


def test_the_pages_of_a_backlog_are_returned(monkeypatch):
    monkeypatch.setattr(shared_memory, "_TRIM_SECONDS", 0)
    with closing(shared_memory.SharedMemory()) as shared:
        kept, backlog = shared.take(4), shared.take(8 << 20)
        shared.write(kept, [b"kept"])
        shared.write(backlog, [b"x" * (8 << 20)])
        shared.give_back(backlog)
        for _ in range(2):
            shared.trim()
        assert os.fstat(shared.descriptor).st_blocks * 512 < 1 << 20
        assert shared.memory[:4] == b"kept"


def test_wide_blocks_outlive_the_death_of_each_process_and_replay():
    write(
        "keeper.py",
        """
        import craniux
        class Keeper(craniux.Processing):
            def preflight(self, signal):
                self._kept = []
                return signal.control("x", "y")
            def process(self, block):
                self._kept = [*self._kept[-11:], (block.signal, block.signal.copy())]
                assert all((view == copy).all() for view, copy in self._kept)
                self.control = block.features[:2]
        """,
    )
    changes = {"protocol": "none", "acquisition.channels": 512, "acquisition.stages": []}
    changes |= {"processing.engine": "keeper.py", "processing.stages": []}
    with craniux.start_session("center-out", changes, seed=1) as session:
        for role in ("recorder", "processing", "acquisition", ""):
            block = session.wait_for(lambda status: status["block"])["block"]
            status = session.wait_for(lambda status, block=block: status["block"] > block + 20, 120)
            if role:
                psutil.Process(status["processes"][role]["pid"]).kill()
        session.stop()
        (path,) = session.wait().runs
    with craniux.open_run(path) as run:
        assert np.array_equal(run.blocks, np.arange(len(run.blocks)))
        assert np.isfinite(run.raw[:]).all()
    replayed = craniux.replay(path)
    assert (replayed.difference, replayed.blocks > 80) == ("", True)
