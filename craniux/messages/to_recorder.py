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
    """A role's next block and sample. For acquisition, `time_ns` is when the samples before that had come."""

    block: int = 0
    sample: int = 0
    time_ns: int = 0


class Positions(Struct):
    """The newest `run`, and whether it is `closed`, so that it takes no more records."""

    run: int
    closed: bool
    roles: dict[str, Position]


class FindPositions(Request[Positions]):
    """For a restart: the newest run, and how far each role has come in the journal."""


class CloseRuns(Request[bool]):
    """Close the runs up to the `last` with what they have, for when a role cannot send its end."""

    last: int


class Finish(Request[None]):
    """The session is stopping, so a full disk cannot be waited for."""


class Status(Request[RecorderStatus]):
    reads_only = True
