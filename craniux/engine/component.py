"""What engines, stages and devices have in common."""

import inspect
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from craniux.engine.declarations import Declaration, Model, Output, Param
from craniux.engine.framework_side import ATTRIBUTE, FrameworkSide, Job, framework_side
from craniux.engine.state import UnsavableError, detached, freeze
from craniux.engine.training import Examples, describe_forgetting
from craniux.errors import CraniuxError, unknown
from craniux.messages.parts import Declarations
from craniux.signals import Signal

# Words that mean something else beside a parameter in a session file.
_SESSION_WORDS = {"engine", "engines", "stage", "stages", "device", "devices", "id", "load", "written_for"}
_HOSTED_KINDS = ("acquisition", "processing", "application")


class Component:
    """A plain object with declared parameters, outputs, models and actions.

    Every public attribute is state: it is saved in snapshots, so it must be made of arrays, numbers, text,
    containers and dataclasses. An attribute that starts with `_` is not saved; make it in `preflight` or
    `configure`. Draw random numbers from `self.rng`, and take the time from the block.
    """

    kind: ClassVar[str] = ""
    declared_parameters: ClassVar[dict[str, Param[Any]]] = {}
    declared_outputs: ClassVar[dict[str, Output]] = {}
    declared_models: ClassVar[dict[str, Model]] = {}
    declared_actions: ClassVar[dict[str, str]] = {}

    earlier_names: ClassVar[dict[str, str]] = {}
    """For an attribute that was renamed: its name in older snapshots, and its name now."""

    input_signal: Signal
    """What preflight was given."""
    watched = False
    """Whether a window shows this role's outputs. Only view-only outputs may depend on it."""
    evaluating = False
    """Whether this is `craniux evaluate`, where a quality gate warns and does not refuse."""

    def __init_subclass__(cls) -> None:
        members: dict[str, Any] = {}
        for base in reversed(cls.__mro__):
            for name, member in vars(base).items():
                taken = name in _SESSION_WORDS or (name == "host" and cls.kind in _HOSTED_KINDS)
                if isinstance(member, Declaration) and (taken or callable(members.get(name))):
                    raise TypeError(f"{cls.__name__}.{name}: the framework uses that name. Choose another.")
                members[name] = member
        cls.declared_parameters = {name: each for name, each in members.items() if isinstance(each, Param)}
        cls.declared_outputs = {name: each for name, each in members.items() if isinstance(each, Output)}
        cls.declared_models = {name: each for name, each in members.items() if isinstance(each, Model)}
        cls.declared_actions = {
            name: inspect.getdoc(getattr(cls, name)) or ""
            for name in members
            if any(getattr(vars(base).get(name), "is_action", False) for base in cls.__mro__)
            and callable(members[name])
        }

    def __init__(self, **parameters: Any) -> None:
        vars(self)[ATTRIBUTE] = FrameworkSide()
        self.rng = np.random.default_rng(0)
        vars(self).update(dict.fromkeys([*self.declared_outputs, *self.declared_models]))
        for name in parameters.keys() - self.declared_parameters.keys():
            raise unknown("parameter", name, self.declared_parameters, name)
        for name, declared in self.declared_parameters.items():
            setattr(self, name, parameters.get(name, declared.default))

    def configure(self) -> None:
        """Derive `_private` values from the parameters and models, or raise `CraniuxError` to refuse them.

        It runs after preflight and after every change from outside. It must leave the public state alone.
        """

    def results(self) -> dict[str, Any]:
        """Scores so far, for the live view, the run file and `craniux run`."""
        return {}

    def event(self, text: str, kind: str = "note") -> None:
        """Add a line to the run's events."""
        framework_side(self).activity.events.append([kind, text])

    def warn(self, text: str) -> None:
        """Tell the experimenter, and record it."""
        self.event(text, "warning")

    def set_progress(self, action: str, fraction: float) -> None:
        """Say how far an action that lasts many blocks has come. At 1 it has ended."""
        if fraction < 1:
            framework_side(self).activity.running[action] = fraction
        else:
            framework_side(self).activity.running.pop(action, None)

    def fail(self, action: str, cause: str) -> None:
        """End an action that lasts many blocks without its result."""
        framework_side(self).activity.running.pop(action, None)
        framework_side(self).activity.failures[action] = cause

    def background(
        self, function: Callable[..., Any], *arguments: Any, then: Callable[[Any], None], action: str = ""
    ) -> None:
        """Call a module-level function in another process, and later `then`, a method, with its result.

        The action that asked lasts until then. Either may raise `CraniuxError` to make that action fail.
        From within a block, name the `action` that the job completes.
        """
        if "<" in function.__qualname__ or inspect.ismethod(function) or getattr(then, "__self__", None) is not self:
            raise TypeError("background() takes a module-level function, and for `then` a method of this engine.")
        try:
            frozen_arguments = detached(freeze(list(arguments)))
        except UnsavableError as error:
            raise CraniuxError(
                f"background() takes arrays, numbers, text, containers and dataclasses, but {error}."
            ) from None
        for each in arguments:
            if isinstance(each, Examples) and (forgetting := describe_forgetting(each)):
                self.warn(f"This training does not get every example. {forgetting}")
        activity = framework_side(self).activity
        activity.job_count += 1
        activity.jobs[activity.job_count] = [
            then.__name__,
            action or framework_side(self).current_action or then.__name__,
        ]
        framework_side(self).new_jobs.append(Job(activity.job_count, function, frozen_arguments))

    @classmethod
    def describe(cls) -> Declarations:
        """The declarations as plain data, from which forms and references are made."""
        return {
            "kind": cls.kind,
            "help": inspect.cleandoc(cls.__doc__ or ""),
            "parameters": {name: each.describe() for name, each in cls.declared_parameters.items()},
            "outputs": {name: each.describe() for name, each in cls.declared_outputs.items()},
            "models": {name: each.describe() for name, each in cls.declared_models.items()},
            "actions": dict(cls.declared_actions),
        }
