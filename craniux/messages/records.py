"""What a role sends to the recorder. Journals hold these, so a new field needs a default."""

import re
from typing import Any

from msgspec import Struct

from craniux import wire
from craniux.messages.inputs import MarkerRow
from craniux.messages.parts import PartConfig, PartDescription
from craniux.wire import Array

# The kind of event by which a task gives up a trial.
CUT_SHORT = "cut short"
# The kind of event that names the step within which a run begins.
ONGOING_STEP = "ongoing step"
# How an export's annotations begin that are no marker's label.
ANNOTATION_FAMILY = re.compile("trial(/|$)|(step|note|electrode|no signal): |BAD_")
BAD_RUN = "BAD_run: "


class _Record(Struct, tag_field="kind", omit_defaults=True, kw_only=True):
    block: int = 0


class ChangesRecord(_Record, kw_only=True):
    """`controls` are the parameters and models that changed. An event is its kind, source, text and perhaps data."""

    sample: int
    controls: dict[str, Any] = {}
    events: list[list[Any]] = []


class BeginRecord(ChangesRecord, tag="begin", kw_only=True):
    """A role begins a run, or goes on after a restart. Without a packed `snapshot` it cannot be replayed.

    `sources` has the text of a researcher's files by their hashes, and `libraries` the versions of those in use.
    """

    description: list[PartDescription]
    configuration: list[PartConfig]
    snapshot: bytes | None = None
    sources: dict[str, bytes] = {}
    libraries: dict[str, str] = {}


class RawRecord(_Record, tag="raw", kw_only=True):
    """A block's samples, after `lost` that never came. That count is `estimated` if it is by the clock.

    Such a loss may lie anywhere `within` that many samples before the block.
    """

    sample: int
    raw: Array
    arrived_ns: int = 0
    lost: int = 0
    markers: list[MarkerRow] = []
    estimated: bool = False
    within: int = 0


class BlockRecord(ChangesRecord, tag="block", kw_only=True):
    """A role's part in one block. `inputs` is a packed list. Only acquisition knows `done_ns`."""

    sampled: dict[str, Any]
    stage_ns: dict[str, int] = {}
    inputs: bytes | None = None
    began_ns: int = 0
    busy_ns: int = 0
    done_ns: int = -1


class EventsRecord(ChangesRecord, tag="events", kw_only=True):
    """Events between two blocks."""


class FramesRecord(_Record, tag="frames", kw_only=True):
    """Rows of a block, and the time at which a display showed its scene."""

    frames: Array


class EndRecord(ChangesRecord, tag="end", kw_only=True):
    """If its process is `leaving`, the run may go on with another. A source that is `by_clock` has no counter.

    `settings` are the role's, packed.
    """

    results: dict[str, Any]
    leaving: bool = False
    by_clock: bool = False
    settings: bytes | None = None


Record = BeginRecord | RawRecord | BlockRecord | EventsRecord | FramesRecord | EndRecord
# Not strict, since a record that is refused is lost to the run file: 3.0 may stand for 3.
RECORDS: wire.Decoder[Record] = wire.Decoder(Record, strict=False)
