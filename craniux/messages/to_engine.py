"""What the three engine processes are asked. `craniux.ring.requests` serves those that are for any role."""

from typing import Any

from msgspec import Struct

from craniux.messages import parts
from craniux.messages.blocks import Order, ScheduleChange
from craniux.messages.inputs import ClientInput
from craniux.messages.parts import PartConfig, PartDescription
from craniux.messages.request import Address, Request, Shortcut
from craniux.messages.setup import Setup
from craniux.messages.states import Move
from craniux.messages.status import EngineStatus
from craniux.messages.to_parent import Piece
from craniux.messages.to_recorder import Position
from craniux.schema import Limits, Realtime, Step
from craniux.signals import Signal

PREFLIGHT_SECONDS = 180.0


class EngineSetup(Setup, kw_only=True):
    """`preload` are the parts to import while the other processes start."""

    fast: bool
    limits: Limits
    realtime: Realtime
    preload: list[PartConfig]
    protocol: list[Step]
    display: str
    seconds: float | None


class Prepare(Request[Signal | None]):
    """Build a chain and run its preflight beside the one in use. The answer is the signal that it would put out.

    The models of `settings` must fit. Those of `optional_settings`, from an earlier use of an engine, may not.
    """

    configs: list[PartConfig]
    signal: Signal | None
    replaced: bool = False
    settings: parts.Settings | None = None
    optional_settings: parts.Settings | None = None
    orders: list[Order] = []


class TakePieces(Request[None]):
    """Some of what the checkpoint of the next `Commit` needs."""

    pieces: list[Piece]


class Commit(Request[list[PartDescription]]):
    """Put the prepared chain in place. After a restart it goes on from a packed `checkpoint`."""

    checkpoint: bytes | None = None


class Abort(Request[None]):
    """Drop the prepared chain."""


class Connect(Request[None]):
    """Where blocks and records go from now on."""

    next_role: Address | None
    shortcut: Shortcut | None
    recorder: Address | None
    recorder_shortcut: Shortcut | None


class Reach(Request[str]):
    """Why this process cannot reach another; empty if it can."""

    address: Address


class Standing(Struct):
    """A role's newest run, and its next block."""

    run: int
    position: Position


class Resync(Request[Standing]):
    """Some process was restarted, so the next block starts with a snapshot. A restarted one is told where it stood."""

    position: Position | None = None
    ended_run: int = 0
    events: list[list[Any]] = []


class RecordEvent(Request[bool]):
    """The answer is whether the role has an engine, and so will record it."""

    kind: str
    source: str
    text: str
    data: dict[str, Any] = {}


class Applied(Struct):
    """The first block that an input holds for, and what any parameters became."""

    block: int
    values: dict[str, Any]


class Apply(Request[Applied]):
    given: ClientInput


class TryChanges(Request[None]):
    """Refuse these changes if they would be refused, and make none of them."""

    changes: dict[str, Any]


class Describe(Request[list[PartDescription]]):
    reads_only = True


class FindUnsaved(Request[list[str]]):
    """What its parts have learnt that their settings do not hold, each with the fix."""

    reads_only = True


class Settings(Request[parts.Settings]):
    reads_only = True


class Status(Request[EngineStatus]):
    reads_only = True

    results: bool = False


class ClearError(Request[None]):
    pass


class EndRun(Request[None]):
    run: int


# For acquisition


class Restart(Struct):
    """How far acquisition's last life had come: by what was `recorded`, and by what other roles have `seen`.

    If it is `unwitnessed`, all four processes have died, and it may have come further than either says.
    """

    recorded: Position
    seen: Position
    unwitnessed: bool = False


class StartRing(Request[Position]):
    """Begin a run, or go on after a `restart`. The answer is where and when."""

    run: int
    optional_roles: list[str]
    restart: Restart | None = None
    running: bool = True
    repeat_step: bool = False
    attended: bool = False
    starting_values: dict[str, Any] = {}


class Steer(Request[int]):
    """Move the protocol, unless its `turn` is no longer this one. The answer is the turn in which it was asked."""

    move: Move
    step: str = ""
    afresh: bool = False
    turn: int | None = None


class DoWithoutDisplay(Request[None]):
    """The task no longer waits for the display that has gone."""


class SendAgain(Request[None]):
    """The ring is whole again, so the block that is under way need not wait for its next repeat."""


class Paused(Struct):
    run: int
    block_in_ring: bool


class Pause(Request[Paused]):
    """Send no further block."""


class NewRun(Request[int]):
    """Start the next run with the next block, whose index is the answer. No sample falls between the two."""


class Hold(Request[bool]):
    """Keep the next block back for a moment, so that several roles can change at one block. True once it is."""

    seconds: float


class Onset(Struct):
    """A stimulus was shown, or `missed`. `data` is added to its marker's."""

    schedule: int
    item: int
    time_ns: int
    missed: bool = False
    data: dict[str, Any] = {}


class DisplayNews(Struct):
    changes: list[ScheduleChange] = []
    after: int | None = None


class DisplayReport(Request[DisplayNews]):
    """A display's regular call. `after` is the last change of schedules that it has, and a frame a block and a time.

    It is `seen` if it draws the scenes, and is on the screen. `flicker` has the frames of each stretch of that,
    and how many of them were dropped.
    """

    reads_only = True

    display: bytes
    number: int
    plays_stimuli: bool
    after: int | None
    frames: list[tuple[int, int]] = []
    onsets: list[Onset] = []
    seen: bool = False
    flicker: list[tuple[int, int]] = []
    warnings: list[str] = []


# For the application


class ReadMedia(Request[bytes]):
    """A piece of a picture or a sound, small enough not to delay a block."""

    reads_only = True

    name: str
    start: int


class Halt(Request[None]):
    """Stop the devices now, and keep them stopped for the rest of this run."""

    run: int
