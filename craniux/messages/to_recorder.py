"""What the recorder is asked. `craniux.recording.recorder` serves these."""

from typing import Any

from msgspec import Struct

from craniux.messages.request import Request
from craniux.messages.status import RecorderStatus


class CheckSpace(Request[list[str]]):
    """Refuse if the disk is full. The answer is the journals that earlier sessions left."""


class Annotate(Request[None]):
    """Attributes of the runs that open from now on. An offset is a process's clock minus that of acquisition."""

    clock_offsets: dict[str, Any]
    versions: dict[str, Any]


class Position(Struct, order=True):
    """A role's next block, and for acquisition its next sample."""

    block: int
    sample: int


class Positions(Struct):
    run: int
    roles: dict[str, Position]


class FindPositions(Request[Positions]):
    """For a restart: the newest run, and how far each role has come in the journal."""


class CloseRuns(Request[bool]):
    """Close the runs up to the `last` with what they have, for when a role cannot send its end."""

    last: int


class Status(Request[RecorderStatus]):
    reads_only = True
