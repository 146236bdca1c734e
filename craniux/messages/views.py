"""What windows and displays are sent, after a first byte for the topic."""

from typing import Any, NotRequired, TypedDict

from craniux.wire import Array

VIEW, SCENE = b"v", b"s"


class View(TypedDict):
    """A scene has `shapes`, and any other view the three fields after that.

    `values` are the outputs, and each stage's newest row under its id. Acquisition's view also has `raw`, from the
    sample `raw_sample` on and thinned by `raw_step`.
    """

    block: int
    time: float
    invalid: Any
    shapes: NotRequired[Any]
    bad_channels: NotRequired[list[Any]]
    verdicts: NotRequired[dict[str, str]]
    values: NotRequired[dict[str, Any]]
    raw: NotRequired[Array]
    raw_sample: NotRequired[int]
    raw_step: NotRequired[int]
