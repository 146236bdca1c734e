"""What one of a session's processes tells whatever started it, through its pipe. Nothing is answered."""

from typing import Literal

from msgspec import Struct

from craniux import wire
from craniux.messages.parts import PartConfig
from craniux.messages.request import Shortcut

SavedKind = Literal["settings", "state"]


class Beat(Struct, tag=True):
    """Another beat follows within `allowance` seconds. Without it, the process is taken for hung."""

    allowance: float


class Ports(Struct, tag=True):
    inbox: int
    views: int | None = None
    records: int | None = None
    shortcut: Shortcut | None = None


class Refusal(Struct, tag=True):
    """Why the process cannot start."""

    text: str


class Devices(Struct, tag=True):
    """Those that are to be sent their safe command if this process dies."""

    configs: list[PartConfig]


class Saved(Struct, tag=True):
    """What the role's next life starts from."""

    role: str
    kind: SavedKind
    packed: bytes


ToParent = Beat | Ports | Refusal | Devices | Saved
TO_PARENT: wire.Decoder[ToParent] = wire.Decoder(ToParent)
