"""What all requests share. One is declared in the `to_` module of the process that serves it."""

import re
import typing
from typing import Any, ClassVar, Generic, TypeVar

from msgspec import Struct

Answer = TypeVar("Answer")

# A host and a port.
Address = tuple[str, int]
# The name and the secret of a process's shortcut past ZeroMQ.
Shortcut = tuple[bytes, bytes]


class Request(Struct, Generic[Answer], forbid_unknown_fields=True):
    """A subclass of `Request[X]` is answered with an `X`. `NewRun` is served by a method `on_new_run`."""

    reads_only: ClassVar[bool] = False
    """Whether it changes nothing, so that a repeat may be served anew."""

    @classmethod
    def request_name(cls) -> str:
        return re.sub(r"(?<=.)(?=[A-Z])", "_", cls.__name__).lower()

    @classmethod
    def answer_type(cls) -> Any:
        return typing.get_args(vars(cls)["__orig_bases__"][0])[0]


class Ping(Request[None]):
    reads_only = True


class Clock(Request[int]):
    """The process's `time.perf_counter_ns`."""

    reads_only = True
