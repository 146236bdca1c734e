"""ZeroMQ sockets that are always authenticated and encrypted (CURVE)."""

import random
import socket
import threading
from collections.abc import Sequence
from contextlib import suppress

import zmq
from zmq.utils import z85

from craniux import wire
from craniux.errors import CraniuxError
from craniux.messages.request import Address
from craniux.system import system

LOOPBACK = "127.0.0.1"
# A plain number, since an enum is slow to pass in every block.
DONT_WAIT = int(zmq.DONTWAIT)

Socket = zmq.Socket[bytes]


def new_key() -> str:
    """A secret key. All who hold it, and nobody else, can talk to each other."""
    return zmq.curve_keypair()[1].decode()


class Network:
    """The sockets of one key. `host` and `ports` (first, last) say where listening sockets go."""

    def __init__(self, key: str, host: str = LOOPBACK, ports: Sequence[int] = ()) -> None:
        self.host, self._ports = host, ports
        self._secret = key.encode()
        self._public = zmq.curve_public(self._secret)
        self.context: zmq.Context[Socket] = zmq.Context()
        self._gatekeeper: threading.Thread | None = None
        self._sockets: list[Socket] = []

    def socket(self, kind: int) -> Socket:
        made = self.context.socket(kind)
        made.linger = 0
        made.maxmsgsize = wire.MAX_MESSAGE_BYTES
        # After a cut, a new connection is up at once where TCP's own retries would back off for many seconds.
        made.tcp_maxrt, made.connect_timeout = 5000 * system.can_limit_retransmission(), 1000
        made.tcp_keepalive, made.tcp_keepalive_idle, made.tcp_keepalive_intvl = 1, 10, 2
        made.curve_secretkey, made.curve_publickey = self._secret, self._public
        self._sockets = [*(each for each in self._sockets if not each.closed), made]
        return made

    def listen(self, kind: int, port: int = 0, **options: int) -> tuple[Socket, int]:
        """A listening socket and its port: the given one, or any free one within the range."""
        if not self._gatekeeper:
            gate = self.context.socket(zmq.REP)
            gate.bind("inproc://zeromq.zap.01")
            self._gatekeeper = threading.Thread(target=self._admit, args=(gate,), name="gatekeeper", daemon=True)
            self._gatekeeper.start()
        listener = self.socket(kind)
        listener.curve_server = True
        for name, value in options.items():
            setattr(listener, name, value)
        candidates = [port] if port or not self._ports else list(range(self._ports[0], self._ports[1] + 1))
        # A port that a dead process had is best left alone: its peers may still be trying it.
        random.shuffle(candidates)
        for candidate in candidates:
            try:
                listener.bind(f"tcp://{self.host}:{candidate or '*'}")
                return listener, int(listener.getsockopt_string(zmq.LAST_ENDPOINT).rpartition(":")[2])
            except zmq.ZMQError as error:
                cause = error.strerror
        listener.close()
        where = f"port {port}" if len(candidates) == 1 else f"any port from {self._ports[0]} to {self._ports[1]}"
        raise CraniuxError(f"Cannot listen on {self.host}, {where}: {cause}. Free a port, or give other ports.")

    def connect(self, kind: int, address: Address, **options: int) -> Socket:
        connection = self.socket(kind)
        connection.curve_serverkey = self._public
        for name, value in options.items():
            setattr(connection, name, value)
        try:
            connection.connect(f"tcp://{address[0]}:{address[1]}")
        except zmq.ZMQError as error:
            connection.close()
            raise CraniuxError(f"'{address[0]}:{address[1]}' is not a host and a port.") from error
        return connection

    def _admit(self, gate: Socket) -> None:
        """Answer libzmq's question, for each new peer, whether its key is ours."""
        with gate, suppress(zmq.ContextTerminated):
            while True:
                version, request, *_, mechanism, key = gate.recv_multipart()
                admitted = mechanism == b"CURVE" and key == z85.decode(self._public)
                gate.send_multipart([version, request, b"200" if admitted else b"400", b"", b"", b""])

    def close(self) -> None:
        """Call it once no other thread uses a socket."""
        for each in self._sockets:
            each.close()
        self.context.term()


def diagnose(address: Address) -> str:
    """Why a peer did not answer, as far as a plain connection can tell."""
    try:
        socket.create_connection(address, timeout=1.5).close()
    except socket.gaierror:
        return "the name is not known; check its spelling, or give the address"
    except ConnectionRefusedError:
        return "nothing listens on that port, or a firewall refuses it"
    except OSError as error:
        return f"it is unreachable ({error.strerror or 'timed out'}); check the cable, the address and the firewall"
    return "the port is open, but the peer does not accept our key"
