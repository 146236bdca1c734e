"""The fixed-size parts of what engines and the recorder exchange."""

import struct
from typing import NamedTuple, get_args

from craniux.messages.records import Record

ROLE_NAMES = ("acquisition", "processing", "application", "recorder")
ROLE_NUMBERS = {name: number for number, name in enumerate(ROLE_NAMES)}
RECORD_KINDS = {
    kind: number for number, kind in enumerate(("probe", "begin", "raw", "block", "events", "frames", "end", "header"))
}
KIND_OF_RECORD = {kind: RECORD_KINDS[kind.__struct_config__.tag] for kind in get_args(Record)}

# In front of each packed record, on the socket and in the journal.
STAMP = struct.Struct("<8sQIBBq")
# A message to the recorder starts with the oldest record that the sender holds, and its attempt. Then come
# entries (a stamp and a record), each after its length.
DELIVERY = struct.Struct("<QI")
ENTRY_LENGTH = struct.Struct("<I")
# On the shortcut, what comes instead is each entry's stamp, and its start and length in the sender's shared memory.
SHARED_ENTRY = struct.Struct(f"<{STAMP.size}sQI")
# Back to the sender: records below the first are on disk; the second is the next one wanted; then the attempt,
# and whether a record was skipped.
ACKNOWLEDGEMENT = struct.Struct("<QQI?")


class Stamp(NamedTuple):
    """`stream` is one life of one process, and `number` counts its records."""

    stream: bytes
    number: int
    run: int
    role: int
    kind: int
    block: int
