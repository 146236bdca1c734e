"""Random faults in one paced session: what is lost, and how soon the ring runs again."""

import random
import socket
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
import psutil
import zmq

from craniux import CraniuxError, Session, open_run, replay, start_session
from craniux.engine.roles import ROLES
from craniux.measuring import Measurement, Target
from craniux.session.links import PROCESSES
from craniux.session.restarts import CRASH_LOOP_DEATHS, CRASH_LOOP_SECONDS
from craniux.transport.network import LOOPBACK

from .loads import await_blocks, paper_load

_FAULTS = [
    *(("kill", role) for role in PROCESSES for _ in range(2)),
    *(("hang", role) for role in ROLES),
    *((fault, role) for fault in ("freeze for 1 s", "malformed message") for role in PROCESSES),
]
_DEADLY = ("kill", "hang")


def _inject(session: Session, fault: str, role: str, rng: random.Random) -> None:
    """Returns once the process is well again."""
    described = session.status()["processes"][role]
    process = psutil.Process(described["pid"])
    if fault == "malformed message" and (address := described["address"]):
        sender = session.connection.network.connect(zmq.DEALER, (address[0], address[1]))
        sender.send(rng.choice([rng.randbytes(200), b"\x91" * 10_000, b"\x92\x01\x02"]))
        time.sleep(0.2)
        sender.close()
    elif fault == "kill":
        process.kill()
    else:
        process.suspend()
        if fault != "hang":
            time.sleep(1)
            process.resume()
    if fault in _DEADLY:
        session.wait_for(lambda status: status["processes"][role]["restarts"] > described["restarts"])
    session.wait_for(lambda status: status["processes"][role]["health"] == "good")


def faults(folder: Path, full: bool, count: int = 100) -> Measurement:
    """100 random faults: kills, hangs, freezes and malformed messages. It takes about two minutes."""
    rng, load = random.Random(0), paper_load(32)
    deaths: dict[str, list[float]] = defaultdict(list)
    injected: list[tuple[str, str, int, int, int]] = []
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as device:
        device.bind((LOOPBACK, 0))
        changes = {
            "application.hand.device": "udp",
            "application.hand.port": device.getsockname()[1],
            "processing.gain": 3,
        }
        with start_session(load.session, {**load.changes, **changes}, out=folder / "runs") as session:
            await_blocks(session, 30)
            while len(injected) < count:
                fault, role = rng.choice(_FAULTS)
                # A crash loop is meant to suspend the session, so the bench stays just short of one.
                recent = [each for each in deaths[role] if time.monotonic() - each < CRASH_LOOP_SECONDS + 1]
                if fault in _DEADLY and len(recent) >= CRASH_LOOP_DEATHS - 1:
                    continue
                time.sleep(rng.uniform(0, 0.1))
                began = time.perf_counter_ns()
                _inject(session, fault, role, rng)
                well = time.perf_counter_ns()
                if fault in _DEADLY:
                    deaths[role].append(time.monotonic())
                if (status := await_blocks(session, 10))["state"] != "running":
                    raise CraniuxError(f"The session did not get over a {fault} of {role}. {status['cause']}")
                injected.append((fault, role, began, well, time.perf_counter_ns()))
            session.stop()
            outcome = session.wait()
    with open_run(outcome.runs[0]) as run:
        blocks, done = run.blocks, run.timing["done_ns"][run.timing["done_ns"] >= 0]
    recoveries = defaultdict(list)
    for fault, role, began, well, ended in injected:
        if role == "recorder" and fault == "kill":
            recoveries["kill of the recorder, until it answers again"].append((well - began) / 1e6)
        elif fault in _DEADLY:
            moments = np.append(began, done[(done > began) & (done < ended)])
            recoveries[f"{fault} of {role}, until the ring runs again"].append(
                (moments[np.diff(moments).argmax() + 1] - began) / 1e6
            )
    replayed = replay(outcome.runs[0])
    return Measurement(
        "The paper's load at 32 channels with a device, paced. A hang is a process that stays frozen.",
        {name: np.array(times) for name, times in sorted(recoveries.items())},
        figures={"faults": count, "blocks": outcome.blocks, "blocks that replay could not check": replayed.unchecked},
        targets=[
            Target("blocks lost", outcome.blocks - len(set(blocks)), 0),
            Target("blocks doubled", len(blocks) - len(set(blocks)), 0),
            Target("differences in replay", int(not replayed.identical), 0),
            Target("slowest recovery (s)", max((max(each) for each in recoveries.values()), default=0) / 1000, 5),
        ],
    )
