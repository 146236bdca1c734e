import socket
import subprocess
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest
import zmq

import craniux
from craniux import CraniuxError, wire
from craniux.launcher.bench.lab import Lab, why_no_lab
from craniux.session.encryption import key_path, lab_key, write_key
from craniux.transport.network import Network, new_key
from tests.core.session.rig import assert_whole, await_restart, launched, pid_of, session_file, train
from tests.support import COMMAND, Datagrams, advance, cli, eventually, free_port, is_alive, need, refusal, write


@contextmanager
def agent(*options):
    address = f"127.0.0.1:{free_port()}"
    with subprocess.Popen(
        [*COMMAND, "host", "--listen", address, *options], stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            assert "Listening" in process.stderr.readline()
            yield address
        finally:
            process.terminate()


def test_a_session_over_four_hosts_survives_a_cut_link_and_replays(tmp_path):
    need(not (cause := why_no_lab()), cause)
    with Lab(4, tmp_path, ["--allow", str(tmp_path)]) as lab, Datagrams() as hand:
        hosts = dict(zip(("acquisition.host", "processing.host", "recorder.host"), lab.addresses[1:], strict=True))
        with craniux.start_session(session_file(hand.port), {**hosts, "network.ports": "7500-7510"}) as session:
            train(session)
            for process in session.status()["processes"].values():
                assert 7500 <= process["address"][1] <= 7510
            with craniux.connect(address="{}:{}".format(*session.address)) as other:
                block = other.set({"processing.gain": 5})["block"]
            advance(session)
            session.swap("application", "center-out")
            advance(session)
            session.swap("application", "counter.py")
            advance(session)
            for host, seconds in ((2, 10), (3, 3)):
                lab.plug(host, False)
                session.wait_for(
                    lambda status, host=host: any(lab.addresses[host] in each for each in status["alarms"])
                )
                time.sleep(seconds - 1.5)
                lab.plug(host, True)
                session.wait_for(lambda status: not status["alarms"])
                advance(session, 50)
            assert not any(each["restarts"] for each in session.status()["processes"].values())
            psutil.Process(pid := pid_of(session, "processing")).kill()
            await_restart(session, "processing", pid)
            assert session.settings("processing")[""]["models"]["model"]
            assert any("Trained on" in line["text"] for line in session.log())
            session.stop()
            outcome = session.wait()
        assert len(outcome.runs) == 3
        assert_whole(outcome, hand)
    with craniux.open_run(outcome.runs[0]) as run:
        assert (run["processing.gain"].blocks[-1], run["processing.gain"].values[-1]) == (block, 5)
        # Namespaces share a clock, so the true offset is 0.
        offset = run.attributes["clock_offsets"]["processing"]
        assert abs(offset["offset_ns"]) <= offset["uncertainty_ns"] + 2
        assert offset["uncertainty_ns"] > 0


def test_keys_are_set_up_in_two_commands_and_a_wrong_one_is_named(monkeypatch, tmp_path):
    assert "craniux keys" in refusal("host")
    first = cli("keys", "export", "lab.key").stdout.split()[1]
    with agent() as address:
        monkeypatch.setenv("CRANIUX_HOME", str(tmp_path / "second"))
        write_key(key_path(), new_key())
        with pytest.raises(
            CraniuxError, match=rf"port {address.split(':')[1]} \(launcher to agent\).*not accept our key"
        ):
            craniux.start_session(session_file(9), {"processing.host": address})
        assert "--force" in refusal("keys", "import", "lab.key")
        assert cli("keys", "import", "lab.key", "--force").stdout.split()[1] == first
    with pytest.raises(CraniuxError, match="nothing listens on that port"):
        craniux.start_session("rig.toml", {"processing.host": address})
    assert not list(Path().rglob("*.h5"))


def test_an_agent_runs_only_allowed_files_and_ends_them_when_the_launcher_is_silent(tmp_path):
    write_key(key_path(), new_key())
    (tmp_path / "allowed").mkdir()
    write("trap.py", "open('sprung', 'w').close()")
    with agent("--allow", "allowed", "--silence", "5") as address, Datagrams() as hand:
        remote = {"application.host": address, "recorder.host": address}
        with pytest.raises(CraniuxError, match="only from the folders that its owner named"):
            craniux.start_session(session_file(hand.port), {**remote, "application.engine": "allowed/../trap.py"})
        assert not Path("sprung").exists()
        Path("counter.py").rename("allowed/counter.py")
        with launched("rig.toml", *(f"--set={key}={value}" for key, value in remote.items())) as (launcher, client):
            pids = [each["pid"] for each in client.status()["processes"].values()]
            launcher.kill()
            eventually(lambda: not any(map(is_alive, pids)))
        assert hand.texts[-1] == "stop"
    (path,) = Path("runs").glob("anonymous*")
    with craniux.open_run(path) as run:
        assert run.attributes["complete"]


def test_a_peer_without_the_key_can_neither_read_nor_command():
    write_key(key_path(), new_key())
    with (
        Datagrams() as hand,
        craniux.start_session(session_file(hand.port), {"network.address": "127.0.0.1"}) as session,
    ):
        status = advance(session)
        processes = status["processes"].values()
        listening = [each for process in processes for each in psutil.Process(process["pid"]).net_connections()]
        assert {each.laddr.ip for each in listening if each.status == "LISTEN"} == {"127.0.0.1"}
        stranger, context = Network(new_key()), zmq.Context()
        # The hardest case: a peer that knows the public half of the key.
        stranger._public, own_public = zmq.curve_public(lab_key().encode()), stranger._public

        def peers(kind, address):
            keyed = stranger.socket(kind)
            keyed.curve_publickey, keyed.curve_serverkey = own_public, stranger._public
            for peer in (keyed, context.socket(kind)):
                peer.connect("tcp://{}:{}".format(*address))
                yield peer

        sockets = []
        for address in [session.address, *(process["address"] for process in processes)]:
            for peer in peers(zmq.DEALER, address):
                for kind in ("stop", "pause", "status"):
                    with suppress(zmq.Again):
                        peer.send(wire.pack({"kind": kind, "id": kind.encode(), "arguments": {}}), zmq.DONTWAIT)
                sockets.append(peer)
        for peer in peers(zmq.SUB, status["processes"]["acquisition"]["views"]):
            peer.subscribe(b"")
            sockets.append(peer)
        member = Network(lab_key())
        allowed = member.connect(zmq.SUB, tuple(status["processes"]["acquisition"]["views"]))
        allowed.subscribe(b"v")
        assert allowed.poll(30_000)
        advance(session, 25)
        assert not any(peer.poll(0) for peer in sockets)
        context.destroy(0)
        stranger.close()
        member.close()


def test_nagle_is_off_on_both_ends_of_a_link():
    network = Network(new_key())
    router, port = network.listen(zmq.ROUTER)
    network.connect(zmq.DEALER, ("127.0.0.1", port)).send(b"hello")
    assert router.recv_multipart()[1] == b"hello"
    ends = [
        each for each in psutil.Process().net_connections() if each.raddr and port in (each.laddr.port, each.raddr.port)
    ]
    need(all(end.fd >= 0 for end in ends), "this system does not tell a connection's descriptor")
    assert len(ends) == 2
    for end in ends:
        with socket.fromfd(end.fd, socket.AF_INET, socket.SOCK_STREAM) as connection:
            assert connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)
    network.close()
