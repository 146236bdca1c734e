"""The three roles in one process and one thread, block by block, with nothing recorded and no device driven."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from craniux import wire
from craniux.engine.block import Block
from craniux.engine.chain import Chain
from craniux.engine.live_source import LiveSource
from craniux.engine.roles import ROLES
from craniux.engine.signal import Signal
from craniux.engine.step import Stepper
from craniux.errors import CraniuxError
from craniux.ring.head import Head
from craniux.ring.protocol import Protocol
from craniux.ring.trainer import copied_arguments, run_here
from craniux.session.config import SessionConfig


@dataclass
class Turn:
    """One block's trip. `block` is as acquisition left it; `outputs` has keys such as `processing.control`."""

    block: Block
    raw: Any
    outputs: dict[str, Any] = field(default_factory=dict)
    events: list[list[str]] = field(default_factory=list)
    invalid: str = ""


def finish_jobs(chain: Chain) -> None:
    """Run the background jobs that were asked for, here and now."""
    while jobs := list(chain.new_jobs()):
        for slot, job in jobs:
            outcome = run_here(job.function, copied_arguments(job))
            chain.apply({"kind": "job", "slot": slot.id, "number": job.number, **outcome})


def over_the_wire(fields: list[Any]) -> Block:
    return Block.from_wire(wire.unpack(wire.pack(fields)))


def build_chains(
    config: SessionConfig, seed: int, roles: tuple[str, ...] = ROLES, evaluating: bool = False
) -> dict[str, Chain]:
    """Each role's chain, after preflight and with its loaded models."""
    chains, signal = {}, None
    for role in roles:
        chains[role] = chain = Chain(role, config.roles[role].slots(), seed, evaluating)
        described = chain.preflight(signal)
        signal = described and Signal(**wire.unpack(wire.pack(described.to_dict())))
        for name, saved in (config.roles[role].loaded or {}).items():
            chain.slots[name].adopt_models(saved)
    return chains


def check_protocol(protocol: Protocol, chains: dict[str, Chain]) -> None:
    for step in protocol.steps:
        for order in protocol.orders_of(step):
            chains[order["role"]].check_order(order)


class LocalRing:
    """It computes what the real ring computes under `--fast`. Iterate over it for each block's `Turn`."""

    def __init__(
        self,
        config: SessionConfig,
        seed: int = 0,
        seconds: float | None = None,
        roles: tuple[str, ...] = ROLES,
        evaluating: bool = False,
    ) -> None:
        self.chains = build_chains(config, seed, roles, evaluating)
        if isinstance(self.chains["acquisition"].engine, LiveSource):
            raise CraniuxError("A live source needs the ring. Use a simulator or playback here.", "acquisition.engine")
        self.steppers = {role: Stepper(chain) for role, chain in self.chains.items()}
        self.head = Head(Protocol([] if evaluating else config.steps(), config.optional_roles), True, seconds)
        check_protocol(self.head.protocol, self.chains)
        self.head.attach(self.chains["acquisition"])

    def apply(self, changes: dict[str, Any] | None = None, action: str = "", **arguments: Any) -> None:
        """Set live parameters, then call an action, as a client would."""
        for key, value in (changes or {}).items():
            role, _, name = key.partition(".")
            self.chains[role].apply({"kind": "set", "changes": {name: value}})
        if action:
            role, _, name = action.partition(".")
            self.chains[role].apply({"kind": "do", "action": name, "arguments": arguments})
            finish_jobs(self.chains[role])

    def read(self) -> Block | None:
        return self.head.read() if self.head.prepare() else None

    def send_round(self, block: Block) -> Turn:
        turn = Turn(block, block.signal)
        self.head.commit(block)
        fields: list[Any] = []
        for role, stepper in self.steppers.items():
            block = over_the_wire(fields) if fields else block
            fields = stepper.step(block)
            record = stepper.record(block)
            turn.outputs.update({f"{role}.{name}": value for name, value in record["sampled"].items()})
            turn.events += record.get("events", [])
            finish_jobs(stepper.chain)
        turn.invalid = block.invalid
        _, feedback, envelope = fields if "application" in self.chains else (0, b"", {**block.envelope, "trials": 0})
        self.head.accept(feedback, wire.unpack(wire.pack(envelope)))
        return turn

    def __iter__(self) -> Iterator[Turn]:
        while (block := self.read()) is not None:
            yield self.send_round(block)
            if failure := self.head.protocol.failure:
                raise CraniuxError(failure)

    def run(self) -> dict[str, Any]:
        """Go on to the end, and return the results."""
        for _ in self:
            pass
        return self.results()

    def results(self) -> dict[str, Any]:
        return {name: value for chain in self.chains.values() for name, value in chain.results().items()}

    def close(self) -> None:
        self.chains["acquisition"].engine.close()
