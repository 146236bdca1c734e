"""What an engine process leaves with its host once a second, beside its settings, so that a restart can go on."""

from msgspec import Struct

from craniux.messages.snapshots import ChainState
from craniux.ring.protocol import Protocol
from craniux.wire import Array


class RingCheckpoint(Struct):
    """Acquisition's own part. `verdicts` are the judge's codes."""

    protocol: Protocol
    next_sample: int
    elapsed: float
    lost_samples: int
    verdicts: Array
    overruns: int
    arrived_ns: int


class Checkpoint(Struct):
    chain: ChainState
    ring: RingCheckpoint | None = None
