"""The faults. Each is done to a rig, and returns when it has been undone, as far as it can be."""

import random
import shutil
import signal
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import psutil
import zmq

from craniux import CraniuxError
from craniux.engine.roles import ROLES
from craniux.messages.status import SessionStatus
from craniux.session.links import PROCESSES

from .hardware import UdpHand
from .rig import SIGKILL, Rig, signal_all

# Longer than `limits.hang_seconds`.
_HANG_SECONDS = 3.2

Harm = Callable[[Rig, SessionStatus, random.Random], object]


@dataclass(frozen=True)
class Fault:
    """Two faults of one `target` are not drawn together. A `deadly` one counts toward a crash loop of its target."""

    name: str
    target: str
    harm: Harm
    weight: float = 1.0
    deadly: bool = False


def _send(name: str, number: int, rig: Rig, status: SessionStatus, rng: random.Random) -> None:
    rig.process(name, status).send_signal(number)


def _freeze(name: str, seconds: float, rig: Rig, status: SessionStatus, rng: random.Random) -> None:
    with rig.stopped([rig.process(name, status)], rig.unattended if name == "launcher" else None):
        time.sleep(seconds)


def _garble(name: str, rig: Rig, status: SessionStatus, rng: random.Random) -> None:
    if address := status["processes"][name]["address"]:
        with rig.client.connection.network.context.socket(zmq.DEALER) as sender:
            sender.curve_secretkey = rig.client.connection.key.encode()
            sender.curve_serverkey = sender.curve_publickey = zmq.curve_public(rig.client.connection.key.encode())
            sender.linger = 0
            sender.connect(f"tcp://{address[0]}:{address[1]}")
            sender.send(rng.choice([rng.randbytes(200), b"\x91" * 10_000, b"\x92\x01\x02"]))
            time.sleep(0.1)


def _kill_training(rig: Rig, status: SessionStatus, rng: random.Random) -> None:
    decoder, deadline = rig.process("processing", status), time.monotonic() + 4
    while not (trainings := decoder.children()) and time.monotonic() < deadline:
        time.sleep(0.02)
    signal_all(trainings, SIGKILL)


def close_lid(seconds: float, rig: Rig, status: SessionStatus | None = None, rng: random.Random | None = None) -> None:
    with rig.stopped(rig.processes(), rig.frozen):
        time.sleep(seconds)


def _silence_amplifier(rig: Rig, status: SessionStatus, rng: random.Random) -> None:
    rig.amplifier.silent = True
    time.sleep(rng.uniform(0.2, 1.5))
    rig.amplifier.silent = False


def _unplug_hand(rig: Rig, status: SessionStatus, rng: random.Random) -> None:
    assert isinstance(rig.hand, UdpHand)
    rig.hand.listening = False
    time.sleep(rng.uniform(0.1, 1))
    rig.hand.listening = True


def _lose_stop(rig: Rig, status: SessionStatus, rng: random.Random) -> None:
    assert isinstance(rig.hand, UdpHand)
    rig.hand.stops_to_lose = 1


def _restart_agent(number: int, rig: Rig, status: SessionStatus, rng: random.Random) -> None:
    assert rig.agent
    rig.agent.send_signal(number)
    rig.agent.wait()
    rig.start_agent()


def _swap(rig: Rig, status: SessionStatus, rng: random.Random) -> None:
    # The client gives up on a launcher that is stopped for long. The swap itself goes on.
    with suppress(CraniuxError):
        rig.client.swap("application", f"{rig.folder / 'engines.py'}:Counter")


def _shut_down(rig: Rig, status: SessionStatus, rng: random.Random) -> None:
    rng.shuffle(everyone := rig.processes())
    signal_all(everyone, signal.SIGTERM)


def _kill_launcher_and_application(rig: Rig, status: SessionStatus, rng: random.Random) -> None:
    victims = [rig.process("launcher")]
    # Another fault may have come first.
    with suppress(psutil.NoSuchProcess):
        victims.append(rig.process("application", status))
    signal_all(victims, SIGKILL)


SWAP = Fault("swap", "session", _swap)
STOP = Fault("stop", "launcher", partial(_send, "launcher", signal.SIGINT), 4)
LID = Fault("all stopped for 25 s", "launcher", partial(close_lid, 25), 0.15)
FAULTS = [
    *(Fault(f"kill of {name}", name, partial(_send, name, SIGKILL), 3, deadly=True) for name in PROCESSES),
    *(Fault(f"SIGTERM to {name}", name, partial(_send, name, signal.SIGTERM), 0.3, deadly=True) for name in PROCESSES),
    *(Fault(f"hang of {name}", name, partial(_freeze, name, _HANG_SECONDS), 0.4, deadly=True) for name in ROLES),
    *(Fault(f"freeze of {name}", name, partial(_freeze, name, 1), 0.8) for name in (*PROCESSES, "launcher")),
    *(Fault(f"malformed message to {name}", name, partial(_garble, name), 0.3) for name in PROCESSES),
    Fault("kill of a companion", "companion", partial(_send, "companion", SIGKILL), deadly=True),
    Fault("kill of a training", "processing", _kill_training, 0.6),
    Fault("silent amplifier", "amplifier", _silence_amplifier, 1.5),
    LID,
]
UDP_FAULTS = [Fault("device without a listener", "hand", _unplug_hand), Fault("lost stop", "hand", _lose_stop, 1.5)]
AGENT_FAULTS = [
    Fault(f"agent restarted after {number.name}", "agent", partial(_restart_agent, number), 2, deadly=True)
    for number in (signal.SIGTERM, SIGKILL)
]
# A session has at most one of these.
FOLDER_FAULTS = [
    Fault("read-only folder", "folder", lambda rig, status, rng: rig.out.chmod(0o555), 0.4),
    Fault("renamed folder", "folder", lambda rig, status, rng: shutil.move(rig.out, f"{rig.out}-renamed"), 0.4),
    Fault("removed folder", "folder", lambda rig, status, rng: shutil.rmtree(rig.out, ignore_errors=True), 0.4),
    Fault("failed sync", "folder", lambda rig, status, rng: (rig.folder / "site" / "fail-sync").touch(), 0.4),
]
ENDINGS = [
    STOP,
    Fault("SIGTERM to all", "launcher", _shut_down),
    Fault("kill of launcher and application", "launcher", _kill_launcher_and_application),
]
