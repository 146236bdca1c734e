"""What each process says of itself, and the one picture that clients get of it all. That picture is plain dicts."""

from typing import Any, TypedDict

from msgspec import Struct

from craniux.messages.states import Health, Pause, RingState, SessionState


class LoopStatus(TypedDict, total=False):
    median_ms: float
    worst_ms: float
    budget_ms: float
    age_ms: float
    overruns: int


class SourceStatus(TypedDict, total=False):
    rate: float
    effective_rate: float | None
    flat_channels: list[str]
    electrode_kind: str
    live: bool
    rate_problem: str


class ProtocolStatus(TypedDict, total=False):
    step: str
    number: int
    steps: int
    fraction: float | None
    names: list[str]
    done: list[str]
    skipped: list[str]
    later: list[str]
    gathered: list[str]
    last: str
    waiting: bool
    wait_for_me: bool
    ending: bool
    instructions: str
    failure: str
    turn: int


class DiskStatus(TypedDict, total=False):
    path: str
    blocks: int
    bytes: int
    free_bytes: int


class RingStatus(Struct, kw_only=True):
    """What only acquisition knows."""

    state: RingState = "idle"
    paused: Pause = ""
    source_is_silent: bool = False
    cause: str = ""
    run: int = 0
    seconds: float = 0.0
    lost_samples: int = 0
    protocol: ProtocolStatus = {}
    loop: LoopStatus = {}
    source: SourceStatus = {}
    channels: dict[str, str] = {}


class EngineStatus(Struct, kw_only=True):
    """`ready` if it has an engine that passed preflight. `error` is what that engine raised.

    With `lost_work`, the error is that a restart cost it what the protocol's step needs.
    """

    next_block: int = 0
    ready: bool = False
    open_run: int = 0
    error: str = ""
    lost_work: bool = False
    # Whether a device is still being opened, or boots.
    connecting: bool = False
    revision: int = 0
    unconfirmed_bytes: int = 0
    unconfirmed_seconds: float = 0.0
    actions: dict[str, Any] = {}
    failures: dict[str, str] = {}
    alarms: list[str] = []
    trials: int = 0
    examples: int = 0
    # None unless they were asked for.
    results: dict[str, Any] | None = None
    ring: RingStatus | None = None


class ClosedRun(Struct):
    """The `path` of a run's file, or the `error` for which there is none. `flaws` are why it is not complete."""

    path: str = ""
    error: str = ""
    flaws: list[str] = []


class RecorderStatus(Struct, kw_only=True):
    """`open_runs` says for each whether it is closing. `full` is why no more can be recorded, if so.

    `unbegun` are the roles of which an open run has no snapshot. `folder` is where runs go now.
    """

    open_runs: dict[int, bool] = {}
    closed_runs: dict[int, ClosedRun] = {}
    alarms: list[str] = []
    full: str = ""
    disk: DiskStatus = {}
    unbegun: list[str] = []
    folder: str = ""


class ProcessStatus(TypedDict):
    """`revision` changes with its declarations or settings. An address is a host and a port."""

    pid: int | None
    host: str
    engine: str
    health: Health
    restarts: int
    revision: list[int]
    address: list[Any] | None
    views: list[Any] | None


class CompanionStatus(TypedDict):
    pid: int
    health: Health
    restarts: int


class SessionStatus(TypedDict):
    """The dict that `status` returns, and that `craniux ctl status --json` prints.

    state         `starting`, `suspended`, `running`, `stopping` or `stopped`
    cause         why it was suspended or has stopped, if there is a reason to give
    paused        why the task stands still in a run: `waiting`, `resting`, `no display` or `no signal`
    name          the session file's name
    subject       the subject's code
    session       the session's number
    seed          the seed of all random numbers
    paced         whether it runs in real time
    block         the index of the next block
    seconds       the seconds of signal so far
    lost_samples  how many samples the source has lost
    trials        how many trials the task has ended
    examples      how many examples the decoder holds for training
    decoder       the file in which the newest trained decoder is kept
    run           the number of the newest run
    runs          the paths of the closed runs
    processes     for each role and the recorder: `pid`, `host`, `engine`, `health` and `restarts`
    companions    for each companion: `pid`, `health` and `restarts`
    loop          `median_ms`, `worst_ms`, `budget_ms`, `age_ms` and the count of `overruns`
    source        `rate`, `effective_rate`, `rate_problem`, `flat_channels`, `electrode_kind` and whether it is `live`
    channels      each channel's verdict, by name
    protocol      the `step`, its `number` of `steps`, its `fraction`, and whether it is `waiting` or has a `failure`
    disk          the `path` that is written, its `blocks` and `bytes`, and the `free_bytes`
    actions       the progress of each running action, by its key
    failures      the cause for each action whose last call failed
    results       the engines' scores so far
    alarms        a sentence for each thing that needs attention now
    """

    state: SessionState
    cause: str
    paused: Pause
    name: str
    subject: str
    session: int
    seed: int
    paced: bool
    block: int
    seconds: float
    lost_samples: int
    trials: int
    examples: int
    decoder: str
    run: int
    runs: list[str]
    processes: dict[str, ProcessStatus]
    companions: dict[str, CompanionStatus]
    loop: LoopStatus
    source: SourceStatus
    channels: dict[str, str]
    protocol: ProtocolStatus
    disk: DiskStatus
    actions: dict[str, Any]
    failures: dict[str, str]
    results: dict[str, Any]
    alarms: list[str]


class LogLine(TypedDict):
    number: int
    time: str
    level: str
    source: str
    text: str
