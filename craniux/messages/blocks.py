"""What goes round the ring. These are packed as lists, which is cheaper than naming each field."""

from typing import Any, TypedDict

from msgspec import UNSET, Struct, UnsetType

from craniux import wire
from craniux.messages.inputs import CallAction, CutShort, ForgetExamples, MarkerRow, SetParameters
from craniux.messages.levels import LevelReading, TrainedLevels
from craniux.messages.states import Pause
from craniux.wire import Array


class Order(Struct):
    """One thing that a step of the protocol asks of a role. An `optional` one is skipped if the engine lacks it."""

    role: str
    input: SetParameters | CallAction | CutShort | ForgetExamples
    optional: bool = False
    number: int = 0


class ScheduleChange(TypedDict, total=False):
    """Either a `schedule` of `stimuli` to play after the earlier ones, or `cancel`."""

    schedule: int
    stimuli: list[dict[str, Any]]
    cancel: bool


class Envelope(Struct, omit_defaults=True):
    """What the framework sends round with a block. Engines never look at it."""

    # From acquisition.
    run: int = 0
    orders: list[Order] = []
    # The bad channels that a decoder may have come to rely on.
    dropped: list[str] = []
    levels: LevelReading | None = None
    # The checksum of the levels that the judge of electrodes compares with; 0 for none.
    compared_with: int = 0
    # Why the application is not to run in this block, and what the subject is shown in its place.
    paused: Pause = ""
    notice: str = ""

    # Back to acquisition.
    # The actions that are running, and the cause for each that has just failed.
    busy: list[str] = []
    failures: dict[str, str] = {}
    # The one among them that renews a baseline, and now and then the decoder's stores of examples that have grown.
    renewing: str = ""
    grown: list[str] = []
    trials: int = 0
    schedules: list[ScheduleChange] = []
    # A role whose buffer for the recorder is full.
    backlog: str = ""
    # Set when the judge is to compare with other levels, or with none.
    trained_levels: TrainedLevels | UnsetType | None = UNSET


class BlockMessage(Struct, array_like=True, tag=0):
    """A block, to processing or the application. Past the decoder `signal` and `feedback` are None.

    A snapshot holds these fields in this order, so a new one goes last and has a default.
    """

    index: int
    sample: int
    samples: int
    rate: float
    signal: Array | None
    values: dict[str, Any]
    feedback: bytes | dict[str, Any] | None
    markers: list[MarkerRow]
    invalid: Any
    bad_channels: list[Any]
    envelope: Envelope
    verdicts: dict[str, str] = {}


class BlockAnswer(Struct, array_like=True, tag=1):
    """From the application back to acquisition. `feedback` stays packed, since most roles only pass it on."""

    index: int
    feedback: bytes
    envelope: Envelope


class BlockSkipped(Struct, array_like=True, tag=2):
    """From a restarted role whose earlier life ran this block. It tells acquisition to go on."""

    index: int


RingMessage = BlockMessage | BlockAnswer | BlockSkipped
RING_MESSAGES: wire.Decoder[RingMessage] = wire.Decoder(RingMessage)
