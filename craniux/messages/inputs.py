"""What enters a role from outside, between two blocks. A run stores these, so each `tag` is fixed for good."""

from typing import Any

from msgspec import Struct

from craniux.messages.parts import Settings
from craniux.messages.states import Pause

# The sample, label, kind, duration and data of a marker.
MarkerRow = tuple[int, Any, str, int, Any]


class _Input(Struct, tag_field="kind", omit_defaults=True):
    pass


class SetParameters(_Input, tag="set"):
    changes: dict[str, Any]


class LoadSettings(_Input, tag="load"):
    settings: Settings


class CallAction(_Input, tag="do"):
    """With `keeps_examples` it cannot clear them. It is `early` if called by hand before the protocol will."""

    action: str
    arguments: dict[str, Any] = {}
    keeps_examples: bool = False
    early: bool = False


class CutShort(_Input, tag="cut short"):
    """The experimenter ends the step that called this action."""

    action: str


class ForgetExamples(_Input, tag="forget examples"):
    """A step begins afresh. These are the attributes of the decoder in which it had gathered."""

    stores: list[str]


class OutsideMessage(_Input, tag="message"):
    """From a window or a program, such as the mouse's position. An engine finds it in `block.inputs`."""

    name: str
    value: Any


class JobResult(_Input, tag="job"):
    """A background job has ended, with a packed `result` or an `error`."""

    slot: str
    number: int
    result: bytes | None
    error: str


class DevicesStopped(_Input, tag="devices stopped"):
    """`invalid` is what the next block is to be marked with, if anything."""

    invalid: str


class SourceFacts(_Input, tag="source"):
    """What a source and the judge of electrodes said of a block. A replay runs neither again."""

    markers: list[MarkerRow]
    invalid: Any
    bad_channels: list[Any]
    values: dict[str, Any]
    verdicts: dict[str, str] = {}
    dropped: list[str] = []
    paused: Pause = ""


ClientInput = SetParameters | LoadSettings | CallAction | OutsideMessage
Input = ClientInput | CutShort | ForgetExamples | JobResult | DevicesStopped | SourceFacts
