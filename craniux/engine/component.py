"""What engines, stages and devices have in common."""

import hashlib
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from craniux.engine import user_files
from craniux.engine.declarations import Declaration, Model, Output, Param
from craniux.engine.framework_side import ATTRIBUTE, FrameworkSide, Job, framework_side
from craniux.engine.state import UnsavableError, detached, freeze
from craniux.engine.training import Examples, describe_forgetting
from craniux.errors import CraniuxError, unknown
from craniux.messages.parts import Declarations
from craniux.signals import Signal
from craniux.text import path_advice, resolve_path

# Words that mean something else beside a parameter in a session file.
_SESSION_WORDS = {"engine", "engines", "stage", "stages", "device", "devices", "id", "load", "written_for"}
# An engine that is older than these may have a parameter of that name.
_NEWER_METHODS = ("preload", "read_file", "set_alarm")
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

    rng: np.random.Generator
    """The only source of random numbers with which a run replays."""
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
                if isinstance(member, Declaration) and (
                    taken or (callable(members.get(name)) and name not in _NEWER_METHODS)
                ):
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

    def __new__(cls, *arguments: Any, **parameters: Any) -> Self:
        # Here, so that an `__init__` of the researcher's need not call this class's.
        self = super().__new__(cls)
        vars(self)[ATTRIBUTE] = FrameworkSide()
        self.rng = np.random.default_rng(0)
        vars(self).update(dict.fromkeys([*cls.declared_outputs, *cls.declared_models]))
        for name, declared in cls.declared_parameters.items():
            setattr(self, name, parameters.get(name, declared.default))
        return self

    def __init__(self, **parameters: Any) -> None:
        for name in parameters.keys() - self.declared_parameters.keys():
            raise unknown("parameter", name, self.declared_parameters, name)
        for name, value in parameters.items():
            setattr(self, name, value)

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

    def read_file(self, path: str | Path, most_megabytes: float = 1000) -> bytes:
        """In preflight: the content of a file, such as a trained network. The run keeps its hash.

        A relative path starts at the engine's own file.
        """
        engine_file = [each.path.parent for each in user_files.sources_of(type(self).__module__)[:1]]
        file = resolve_path(str(path), str(engine_file[0]) if engine_file else "")
        try:
            if file.stat().st_size > most_megabytes * 1e6:
                raise CraniuxError(f"{file} is over the limit of {most_megabytes:g} MB. Use a smaller file.")
            content = file.read_bytes()
        except OSError as error:
            raise CraniuxError(f"Cannot read {file}: {error.strerror}. {path_advice(file)}") from None
        framework_side(self).files[str(file)] = hashlib.sha256(content).hexdigest()
        return content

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
            frozen_arguments = detached(freeze(list(arguments), with_estimators=True))
        except UnsavableError as error:
            raise CraniuxError(
                f"background() takes arrays, numbers, text, containers, dataclasses and estimators, but {error}."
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
