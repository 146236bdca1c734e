"""What a process is told as it starts. An engine's set-up is in `to_engine`, which the recorder need not load."""

from typing import Any

from msgspec import Struct

from craniux.messages.status import ClosedRun


class RunHeader(Struct, kw_only=True):
    """The attributes that all runs of a session start from."""

    session_id: str
    session_name: str
    seed: int
    paced: int
    subject: str
    investigators: list[str]
    session: int
    configuration: dict[str, Any]
    age: str | None = None
    sex: str | None = None
    species: str | None = None
    clock_offsets: dict[str, Any] = {}
    versions: dict[str, Any] = {}


class Placement(Struct, frozen=True):
    """What a host adds: the key, where to listen, and the only folders that engine files may come from, if any."""

    key: str = ""
    listen: str = ""
    ports: list[int] = []
    allowed_folders: list[str] | None = None


class Setup(Struct, kw_only=True, tag=True):
    """`as_thread` if it runs in the launcher's process, for a debugger."""

    role: str
    header: RunHeader
    as_thread: bool
    shortcut: bool
    placement: Placement = Placement()


class RecorderSetup(Setup, kw_only=True):
    out: str
    # The cores that the engines of its host are pinned to.
    ring_cores: list[int]
    free_megabytes: float
    stop_seconds: float
    closed_runs: dict[int, ClosedRun]
    # Whether an earlier life may have closed runs that the session has not heard of.
    restarted: bool = False
    # Whether its parent is an agent, so that the session may outlive that.
    remote: bool = False
