"""Craniux, the floor and the peers take turns at one load, so that each has the machine on the same day."""

import importlib.util
import math
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import numpy as np

from craniux import Array
from craniux.system import system

from .loads import Craniux, Load, Turn
from .rivals import Ezmsg, Floor, Rival, Timeflux

PEERS: dict[str, type[Rival]] = {"ezmsg": Ezmsg, "timeflux": Timeflux}
OTHER_VERSION = "other version"
METHOD = (
    "Craniux runs as any session does: paced, checked and recorded. The floor is the same kernel, and then an empty "
    "ring of three processes on bare sockets: Unix ones and shared memory on one Linux host, else plain TCP. The peers "
    "run the same engine classes in three processes, with no recording, encryption or checks. They take turns."
)

Contenders = dict[str, Craniux | Rival]


def is_installed(peer: str) -> bool:
    # The bench joins Timeflux's graphs by Unix sockets, and starts them by forking.
    return bool(importlib.util.find_spec(peer)) and (peer != "timeflux" or system.is_linux)


@contextmanager
def contenders(load: Load, folder: Path, against: str = "") -> Iterator[Contenders]:
    """`against` is the Python of another installation of Craniux."""
    with ExitStack() as cleanup:
        found: Contenders = {}
        if against:
            found[OTHER_VERSION] = cleanup.enter_context(closing(Craniux(load, folder / "other", python=against)))
        found["floor"] = cleanup.enter_context(closing(Floor()))
        found |= {name: cleanup.enter_context(closing(kind())) for name, kind in PEERS.items() if is_installed(name)}
        yield {"craniux": cleanup.enter_context(closing(Craniux(load, folder))), **found}


def compete(everyone: Contenders, load: Load, blocks: int, turn_blocks: int, share: float = 1.0) -> dict[str, Turn]:
    for contender in everyone.values():
        contender.prepare(load)
    return take_turns(everyone, blocks, turn_blocks, share)


def take_turns(everyone: Contenders, blocks: int, turn_blocks: int, share: float = 1.0) -> dict[str, Turn]:
    """Each contender's turns, joined. Who goes first changes. All but the first have only a `share` of the blocks."""
    turns: dict[str, list[Turn]] = {name: [] for name in everyone}
    names, rounds = list(everyone), math.ceil(blocks / turn_blocks)
    lengths = {name: math.ceil(blocks / rounds * (share if number else 1)) for number, name in enumerate(names)}
    for number in range(rounds):
        for name in [*names[number % len(names) :], *names[: number % len(names)]]:
            turns[name].append(everyone[name].take_turn(lengths[name]))
    return {
        name: Turn(
            # Craniux is stopped from outside, and so does a few blocks more.
            np.concatenate([turn.times[: lengths[name]] for turn in taken]),
            {part: np.concatenate([turn.parts[part] for turn in taken]) for part in taken[0].parts},
            sum(turn.lost_samples for turn in taken),
            sum(turn.stale_blocks for turn in taken),
        )
        for name, taken in turns.items()
    }


def median(times: Array) -> float:
    return float(np.median(times))


def ratio(turns: Mapping[str, Turn], one: str, other: str) -> float:
    return median(turns[one].times) / median(turns[other].times)


def late_share(turn: Turn, load: Load) -> float:
    """In percent."""
    return 100 * float(np.mean(turn.times > load.deadline_ms))


def breakdown(turns: dict[str, Turn], label: str) -> dict[str, float | str]:
    return {
        f"{label}, {name}: {part} (median ms)": median(times)
        for name, turn in turns.items()
        for part, times in turn.parts.items()
    }
