"""Parameters, outputs, models and actions: each declared once, on the class."""

import copy
import math
import tomllib
import types
import typing
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar, overload

import numpy as np
from pydantic import ConfigDict, TypeAdapter, ValidationError

from craniux import wire
from craniux.engine.estimators import ESTIMATOR, is_estimator, replace_estimators, replace_stored
from craniux.engine.framework_side import ATTRIBUTE, framework_side
from craniux.errors import CraniuxError, unknown

T = TypeVar("T")
Method = TypeVar("Method", bound=Callable[..., None])

_TYPE_WORDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


class Declaration(Generic[T]):
    """A class attribute whose value lives in the instance. It has no `__get__`, so that reading it is free."""

    name = ""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    if TYPE_CHECKING:

        @overload
        def __get__(self, instance: None, owner: type) -> Self: ...
        @overload
        def __get__(self, instance: object, owner: type) -> T: ...
        def __get__(self, instance: object, owner: type) -> Self | T: ...


class Param(Declaration[T]):
    """A setting. Its type is that of `default`, or `kind` (such as `list[str]` or `float | None`).

    `minimum` and `maximum` are inclusive, and hold for each number of a list. A `live` parameter may change
    between any two blocks; the others only while the session is suspended. A `path` is resolved against the
    folder of the session file that gives it. When a parameter is added to an engine that has been used, `earlier` is
    the value with which the engine behaves as it did; runs from before then are replayed with it.
    """

    def __init__(
        self,
        default: T,
        help: str,
        *,
        unit: str = "",
        minimum: float | None = None,
        maximum: float | None = None,
        choices: Sequence[T] = (),
        live: bool = False,
        kind: Any = None,
        path: bool = False,
        earlier: T | types.EllipsisType = ...,
    ) -> None:
        self.default, self.help, self.unit = default, help, unit
        self.minimum, self.maximum, self.choices = minimum, maximum, list(choices)
        self.live, self.path = live, path
        self.earlier = default if earlier is ... else earlier
        self.kind = kind or _kind_of(default)

    def __set__(self, instance: object, value: T) -> None:
        vars(instance)[self.name] = self.validate(value)
        framework_side(instance).changed.add(self.name)

    @cached_property
    def _adapter(self) -> TypeAdapter[T]:
        return TypeAdapter(self.kind, config=ConfigDict(allow_inf_nan=False, coerce_numbers_to_str=True))

    @cached_property
    def _required_kind(self) -> Any:
        """The type without its `| None`."""
        if isinstance(self.kind, types.UnionType):
            return next(kind for kind in typing.get_args(self.kind) if kind is not type(None))
        return self.kind

    def validate(self, given: object) -> T:
        """The value in its declared type. Text is read as it would be typed after `--set`."""
        value = given.tolist() if isinstance(given, np.ndarray | np.generic) else given
        if isinstance(value, str) and self._required_kind is not str:
            value = self._parse(value.strip())
        wire.check_nesting(value, "The value")
        try:
            if isinstance(value, bool) and self._required_kind is not bool:
                raise ValueError
            valid = self._adapter.validate_python(value)
        except (ValidationError, ValueError):
            raise CraniuxError(f"{given!r:.80} is not {_describe_kind(self.kind)}.", self.name) from None
        if self.choices and valid not in self.choices:
            by_text = {str(choice).casefold(): choice for choice in self.choices}
            if str(valid).casefold() not in by_text:
                raise unknown("value", str(valid), map(str, self.choices), self.name)
            valid = by_text[str(valid).casefold()]
        self._check_range(valid)
        return copy.deepcopy(valid)

    def _parse(self, text: str) -> object:
        if self._required_kind is not self.kind and text.casefold() in ("", "none", "auto"):
            return None
        if not text and typing.get_origin(self._required_kind) is dict:
            return {}
        is_list = typing.get_origin(self._required_kind) is list
        if is_list and not text.startswith("["):
            return [item.strip() for item in text.split(",") if item.strip()]
        try:
            return tomllib.loads(f"value = {text}")["value"]
        except (tomllib.TOMLDecodeError, RecursionError):
            return [item.strip() for item in text.strip("[]").split(",")] if is_list else text

    def _check_range(self, value: object) -> None:
        if isinstance(value, list):
            for item in value:
                self._check_range(item)
        elif isinstance(value, int | float):
            low = -math.inf if self.minimum is None else self.minimum
            high = math.inf if self.maximum is None else self.maximum
            if not low <= value <= high:
                allowed = f"from {low:g} to {high:g}"
                if math.isinf(low) or math.isinf(high):
                    allowed = f"at least {low:g}" if math.isinf(high) else f"at most {high:g}"
                raise CraniuxError(
                    f"{value} is out of range. Use a value {allowed} {self.unit}".strip() + ".", self.name
                )

    def describe(self) -> dict[str, Any]:
        kind = self._required_kind
        return {
            "type": kind.__name__ if kind in _TYPE_WORDS else str(kind).replace("typing.", ""),
            "optional": kind is not self.kind,
            **{
                name: getattr(self, name)
                for name in ("default", "help", "unit", "minimum", "maximum", "choices", "live", "path")
            },
        }


def _kind_of(default: object) -> Any:
    if isinstance(default, list) and default:
        return types.GenericAlias(list, (_kind_of(default[0]),))
    if type(default) not in _TYPE_WORDS:
        raise TypeError(f"The type of a parameter with default {default!r} is unclear. Give it, as in kind=list[str].")
    return type(default)


def _describe_kind(kind: Any) -> str:
    if isinstance(kind, types.UnionType):
        return _describe_kind(typing.get_args(kind)[0])
    if typing.get_origin(kind) is list:
        return f"a list in which each item is {_describe_kind(typing.get_args(kind)[0])}"
    return _TYPE_WORDS.get(kind, "a table")


class Output(Declaration[Any]):
    """A result. Assign it in a block, and that value is recorded, plotted and sent on to the next role.

    `axes` names the dimensions. `plot` is `traces`, `bars`, `image`, `text`, empty for none, or the name of a
    special panel. With `rate`, the value is rows of a stream of its own, whose columns
    may have `channel_names` and `channel_units`. `send=False` keeps it off the ring.
    A `view_only` output is neither recorded nor sent; compute it only if `self.watched`.
    """

    def __init__(
        self,
        help: str,
        *,
        unit: str = "",
        axes: Sequence[str] = (),
        plot: str = "traces",
        rate: float = 0.0,
        send: bool = True,
        view_only: bool = False,
        channel_names: Sequence[str] = (),
        channel_units: Sequence[str] = (),
    ) -> None:
        self.channel_names, self.channel_units = list(channel_names), list(channel_units)
        self.help, self.unit, self.axes, self.plot, self.rate = help, unit, list(axes), plot, rate
        self.send, self.view_only = send and not view_only, view_only

    def __set__(self, instance: object, value: Any) -> None:
        attributes = instance.__dict__
        attributes[self.name] = attributes[ATTRIBUTE].produced[self.name] = value

    def describe(self) -> dict[str, Any]:
        names = ["help", "unit", "axes", "plot", "rate", "send", "view_only"]
        names += [name for name in ("channel_names", "channel_units") if getattr(self, name)]
        return {name: getattr(self, name) for name in names}


class Model(Declaration[dict[str, Any] | None]):
    """What training produced: None, an estimator, or a dict of arrays, numbers, text and estimators.

    Estimators and pipelines of scikit-learn, pyriemann and MNE are held as they are, and stored without pickle.
    Assign the model to change it. An action may also fit an estimator in place.

    A model is recorded when it changes, outlives restarts and swaps, and is saved with the parameters.
    It is refused on a signal other than the one it was trained on.

    The levels of the electrodes are stored with it, unless `follows_levels` is false, and later signal is compared
    with them. `renewed_by` names the action that fits it to other levels in a short rest.
    """

    def __init__(self, help: str, *, plot: str = "", follows_levels: bool = True, renewed_by: str = "") -> None:
        self.help, self.plot, self.follows_levels, self.renewed_by = help, plot, follows_levels, renewed_by

    def __set__(self, instance: object, value: dict[str, Any] | None) -> None:
        if not (value is None or isinstance(value, dict) or is_estimator(value)):
            raise TypeError(
                f"The model '{self.name}' must be an estimator, a dict or None, not a {type(value).__name__}. "
                f'Write self.{self.name} = {{"weights": ...}}.'
            )
        held: list[Any] = []

        def set_aside(estimator: Any) -> dict[str, Any]:
            held.append(estimator)
            return {ESTIMATOR: ""}

        try:
            # As it will be after a restart or a load, so that all three compute alike.
            plain = wire.plain_copy(replace_estimators(value, set_aside))
        except TypeError as error:
            raise CraniuxError(f"The model '{self.name}' cannot be kept: {error}, and no estimator.") from None
        if held:
            framework_side(instance).stored_models[self.name] = None
        else:
            framework_side(instance).stored_models.pop(self.name, None)
        vars(instance)[self.name] = replace_stored(plain, lambda _: held.pop(0)) if held else plain
        framework_side(instance).changed.add(self.name)
        framework_side(instance).newly_trained |= self.follows_levels and value is not None

    def describe(self) -> dict[str, Any]:
        return {"help": self.help, "plot": self.plot}


def action(method: Method) -> Method:
    """Declare a method as an action: a button, a protocol step and `craniux ctl do`. Its docstring is the help."""
    vars(method)["is_action"] = True
    return method
