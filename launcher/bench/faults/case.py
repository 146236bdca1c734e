"""Draws faults, one to three at once, for one session after another."""

import importlib.util
import random
import subprocess
import sys
import threading
import time
from collections import Counter, defaultdict
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import psutil

from craniux import CraniuxError
from craniux.engine.roles import ROLES
from craniux.measuring import Measurement, Target
from craniux.messages.status import SessionStatus
from craniux.session.links import PROCESSES
from craniux.session.restarts import CRASH_LOOP_DEATHS, CRASH_LOOP_SECONDS
from craniux.system import system

from . import kinds
from .hardware import BootingHand, Hand, UdpHand
from .kinds import Fault
from .rig import Rig
from .verdict import KINDS, STUCK, UNSAFE_SECONDS, Verdict, judge

_DRAWS_A_SESSION = 8
_HOSTED = [(), (), (), ("recorder",), ("processing",), ("acquisition", "recorder"), PROCESSES]
_SWAP_SHARE, _SERIAL_SHARE, _FRESH_SHARE = 0.15, 0.2, 0.03
_RING_SECONDS = 1.5


@dataclass
class _Draw:
    faults: list[Fault]
    began: float = 0.0
    ended: float = 0.0

    @property
    def kills(self) -> int:
        """How many of the four it kills, if it does nothing else and the ring is among them; else 0."""
        only_kills = all(each.name == f"kill of {each.target}" for each in self.faults)
        return len(self.faults) if only_kills and any(each.target in ROLES for each in self.faults) else 0


@dataclass
class _Session:
    """`left` is how many more faults it may draw."""

    rig: Rig
    rng: random.Random
    left: int
    draws: list[_Draw] = field(default_factory=list)
    deaths: dict[str, list[float]] = field(default_factory=lambda: defaultdict(list))

    def suffer(self) -> Verdict:
        stuck = []
        try:
            while self.left > 2 and len(self.draws) < _DRAWS_A_SESSION:
                time.sleep(self.rng.uniform(0, 0.3))
                faults = self._choose(min(self.left, self.rng.randint(1, 3)))
                self._inject(faults + [kinds.SWAP] * (self.rng.random() < _SWAP_SHARE))
                self.rig.await_health()
                self.draws[-1].ended = time.monotonic()
            ending = self.rng.choices(kinds.ENDINGS, [each.weight for each in kinds.ENDINGS])
            ending = ending if self.left else [kinds.STOP]
            room = self.left - (ending != [kinds.STOP])
            self._inject(ending + self._choose(min(room, self.rng.randint(0, 2)), ending))
            printed = self.rig.await_end()
        except CraniuxError as error:
            stuck = [f"After {[each.name for draw in self.draws[-1:] for each in draw.faults]}: {error}"]
            printed = self.rig.stop()
        verdict = judge(self.rig, printed)
        verdict.findings[STUCK] += stuck
        return verdict

    def _victims(self, fault: Fault) -> list[str]:
        return (list(self.rig.hosted) if fault.target == "agent" else [fault.target]) * fault.deadly

    def _choose(self, count: int, chosen: list[Fault] | None = None) -> list[Fault]:
        taken, now = list(chosen or ()), time.monotonic()
        pool = kinds.FAULTS + kinds.UDP_FAULTS * isinstance(self.rig.hand, UdpHand)
        pool += kinds.AGENT_FAULTS * bool(self.rig.hosted and not chosen)
        if not any(each.target == "folder" for draw in self.draws for each in draw.faults):
            pool += kinds.FOLDER_FAULTS
        for _ in range(count):
            # A crash loop is meant to suspend the session, so the bench stays just short of one.
            recent = Counter(
                name for name, times in self.deaths.items() for at in times if now - at < CRASH_LOOP_SECONDS + 5
            )
            possible = [
                each
                for each in pool
                if all(each.target != other.target for other in taken)
                and all(recent[name] < CRASH_LOOP_DEATHS - 1 for name in self._victims(each))
            ]
            taken += self.rng.choices(possible, [each.weight for each in possible])
            for name in self._victims(taken[-1]):
                self.deaths[name].append(now)
        return taken[len(chosen or ()) :]

    def _inject(self, faults: list[Fault]) -> None:
        """All at one moment, or half of the time spread over a moment, so that one falls into the cure of another."""
        status, spread = self.rig.client.status(), self.rng.choice([0, 0.6]) * (len(faults) > 1)
        if faults[0] in kinds.ENDINGS or kinds.SWAP in faults:
            spread = 0.25
        threads = [
            threading.Timer(self.rng.uniform(0, spread), self._harm, (each, status, random.Random(self.rng.random())))
            for each in faults
        ]
        self.draws.append(_Draw(faults, time.monotonic()))
        self.left -= sum(each not in (kinds.SWAP, kinds.STOP) for each in faults)
        for step in (threading.Thread.start, threading.Thread.join):
            for thread in threads:
                step(thread)

    def _harm(self, fault: Fault, status: SessionStatus, rng: random.Random) -> None:
        self.draws[-1].began = time.monotonic()
        # Its victim may have died of another fault.
        with suppress(psutil.NoSuchProcess):
            fault.harm(self.rig, status, rng)


def _rig(folder: Path, rng: random.Random) -> tuple[Rig, list[str]]:
    """Also the faults that come with it."""
    folder.mkdir()
    serial, fresh = rng.random() < _SERIAL_SHARE and importlib.util.find_spec("serial"), rng.random() < _FRESH_SHARE
    hand: Hand = BootingHand(folder / "port") if serial else UdpHand()
    environment = {"NUMBA_CACHE_DIR": str(folder / "kernels")} if fresh else {}
    rig = Rig(folder, hand, rng.random() < 0.5, rng.choice(_HOSTED), environment=environment)
    if fresh:
        command = [sys.executable, "-P", "-m", "craniux", "engines"]
        subprocess.run(command, env=rig.environment, capture_output=True, check=True)
    return rig, ["device that resets"] * bool(serial) + ["kernels compiled anew"] * fresh


def _until_the_ring_runs(draw: _Draw, done: list[float]) -> float:
    """From the last kill to the end of the longest pause between two blocks."""
    moments = np.array([draw.began, *(each for each in sorted(done) if draw.began < each < draw.ended)])
    return float(moments[np.diff(moments).argmax() + 1] - draw.began) if len(moments) > 1 else 0.0


def faults(folder: Path, full: bool, count: int = 0, seed: int = 0) -> Measurement:
    """100 random faults, one to three at once, which takes about three minutes; with --full, 1,000."""
    if not system.is_linux:
        raise CraniuxError("This case needs Linux.")
    count = count or (1000 if full else 100)
    drawn: Counter[str] = Counter()
    recoveries: dict[str, list[float]] = defaultdict(list)
    verdicts: list[Verdict] = []
    while drawn.total() < count:
        rng = random.Random(f"{seed} {len(verdicts)}")
        rig, given = _rig(folder / f"session-{len(verdicts)}", rng)
        with rig:
            session = _Session(rig, rng, max(0, count - drawn.total() - len(given)))
            verdicts.append(verdict := session.suffer())
        names = [each.name for draw in session.draws for each in draw.faults if each not in (kinds.SWAP, kinds.STOP)]
        drawn.update(given + names)
        for draw in session.draws:
            if draw.kills and draw.ended and (seconds := _until_the_ring_runs(draw, verdict.done)):
                recoveries[f"{draw.kills} killed at once, until the ring runs again"].append(1000 * seconds)
        for finding in (f"{kind}: {text}" for kind, texts in verdict.findings.items() for text in texts):
            story = "; ".join(" + ".join(each.name for each in draw.faults) for draw in session.draws)
            print(f"\nsession {len(verdicts) - 1} ({story}): {finding}", file=sys.stderr)
    return _measurement(drawn, recoveries, verdicts)


def _measurement(drawn: Counter[str], recoveries: dict[str, list[float]], verdicts: list[Verdict]) -> Measurement:
    errors = np.abs([0, *(each for verdict in verdicts for each in verdict.estimate_errors)])
    slowest = max((max(each) for each in recoveries.values()), default=0) / 1000
    return Measurement(
        "`craniux run` with a UDP amplifier that counts its samples, the AR stage, a decoder that keeps training, and "
        "a device that is sent each block's number. It is judged by the ramp, by the device and by replay.",
        {name: np.array(times) for name, times in sorted(recoveries.items())},
        figures={
            "faults": drawn.total(),
            "kinds of fault": len(drawn),
            "sessions": len(verdicts),
            "runs": sum(len(each.runs) for each in verdicts),
            "runs that say they are incomplete": sum(len(each.incomplete) for each in verdicts),
            "blocks": sum(each.blocks for each in verdicts),
            "samples that were read and are marked as missing": sum(each.missing_samples for each in verdicts),
            "trainings": sum(each.trainings for each in verdicts),
            "gaps estimated by the clock": len(errors) - 1,
            "worst error of such an estimate (ms)": int(errors.max()),
        },
        targets=[
            *(Target(kind, sum(len(each.findings[kind]) for each in verdicts), 0) for kind in KINDS),
            Target(
                "longest that a device was unsafe (s)", max(each.longest_unsafe for each in verdicts), UNSAFE_SECONDS
            ),
            Target("slowest recovery from kills (s)", slowest, _RING_SECONDS),
        ],
    )
