"""What windows and displays are sent, after a first byte for the topic."""

from typing import Any, NotRequired, TypedDict

from craniux.wire import Array

VIEW, SCENE = b"v", b"s"


class Rows(TypedDict):
    """Every `step`-th row of a signal, from its row `first` on."""

    rows: Array
    first: int
    step: int


class Electrodes(TypedDict):
    """For each channel: its verdict, its RMS above 6 Hz and that of its mains in µV, and its impedance in kΩ."""

    kind: str
    verdicts: list[str]
    rms: Array
    mains: Array
    kilohms: Array


class View(TypedDict):
    """A scene has `shapes`, and any other view the three fields after that.

    `values` are the outputs, and each stage's newest row under its id. `stages` has all the rows since the last view,
    of each stage that puts out no spectrum. Acquisition's view also has `raw`, from the sample `raw_sample` on and
    thinned by `raw_step`; `markers`, each a sample and a label; and a few times a second `electrodes`. A `preview` is
    of a signal that is not recorded, and counts its own samples.
    """

    block: int
    time: float
    invalid: Any
    shapes: NotRequired[Any]
    bad_channels: NotRequired[list[Any]]
    verdicts: NotRequired[dict[str, str]]
    values: NotRequired[dict[str, Any]]
    stages: NotRequired[dict[str, Rows]]
    raw: NotRequired[Array]
    raw_sample: NotRequired[int]
    raw_step: NotRequired[int]
    markers: NotRequired[list[tuple[int, str]]]
    electrodes: NotRequired[Electrodes]
    preview: NotRequired[bool]
