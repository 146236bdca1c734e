"""The side of an engine, stage or device that the framework works with. A researcher's code never needs it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from craniux.messages.blocks import ScheduleChange

ATTRIBUTE = "_craniux"


@dataclass
class Activity:
    """What a component has under way or has yet to hand to the framework. It is part of every snapshot."""

    events: list[list[str]] = field(default_factory=list)
    running: dict[str, float] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)
    # By number: the method that takes the job's result, and the action that it completes.
    jobs: dict[int, list[str]] = field(default_factory=dict)
    job_count: int = 0
    commands: list[list[str]] = field(default_factory=list)
    schedules: list[ScheduleChange] = field(default_factory=list)
    schedule_count: int = 0
    trials: int = 0
    alarm: str = ""


@dataclass
class Job:
    """A call to make outside the loop."""

    number: int
    function: Callable[..., Any]
    frozen_arguments: list[Any]


@dataclass
class StoredModel:
    """`fingerprint` tells whether the estimators have changed since. With a `problem`, nothing could be stored."""

    plain: dict[str, Any] | None
    fingerprint: str
    problem: str = ""


@dataclass(slots=True)
class FrameworkSide:
    """A component writes here as it assigns what it declared, or calls `event`, `command` or `background`."""

    # The parameters and models that were assigned since they were last recorded.
    changed: set[str] = field(default_factory=set)
    # The outputs that were assigned since they were last collected.
    produced: dict[str, Any] = field(default_factory=dict)
    activity: Activity = field(default_factory=Activity)
    new_jobs: list[Job] = field(default_factory=list)
    current_action: str = ""
    # Whether that was called by hand, in a step before the one that will call it.
    called_early: bool = False
    # Whether a model was assigned that has yet to be given the electrodes' levels.
    newly_trained: bool = False
    # The models that hold estimators. Each has its plain form once that has been made.
    stored_models: dict[str, StoredModel | None] = field(default_factory=dict)
    # The attributes that an action or the end of a training has assigned, each with that action.
    set_by_actions: dict[str, str] = field(default_factory=dict)
    # Those of them that were given a value along with a model.
    learnt_with_models: set[str] = field(default_factory=set)
    # The SHA-256 of each file that it has read, by path; and pictures and sounds by the names that scenes use.
    files: dict[str, str] = field(default_factory=dict)
    media: dict[str, bytes] = field(default_factory=dict)

    def take_produced(self) -> dict[str, Any]:
        produced, self.produced = self.produced, {}
        return produced


def framework_side(component: object) -> FrameworkSide:
    side: FrameworkSide = vars(component)[ATTRIBUTE]
    return side
