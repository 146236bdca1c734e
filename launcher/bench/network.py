"""The paper's three tests with processing and the application on a second host."""

import os
from contextlib import ExitStack, closing
from pathlib import Path
from unittest import mock

from craniux import CraniuxError
from craniux.measuring import Measurement
from craniux.session.hosts import own_address_toward, parse_address

from .contest import Contenders, breakdown, compete
from .lab import Lab, why_no_lab
from .loads import Craniux, paper_load
from .processing import PAPER_BLOCKS, PAPER_CHANNELS
from .response import latencies, refresh_intervals
from .rivals import Floor


def network(folder: Path, full: bool, host: str = "") -> Measurement:
    """The paper's three tests over a network: to --host, or else between network namespaces."""
    channels, blocks = (PAPER_CHANNELS, PAPER_BLOCKS) if full else ((64,), 60)
    where = host or "a second network namespace of this machine, so there is no real cable and no further core"
    measurement = Measurement(f"As in the paper, processing and the application are on another host: {where}.")
    with ExitStack() as cleanup:
        everyone: Contenders = {}
        if not host:
            if cause := why_no_lab():
                raise CraniuxError(
                    f"It needs --host with the address of a computer that runs `craniux host`, since {cause}."
                )
            cleanup.enter_context(mock.patch.dict(os.environ, CRANIUX_HOME=str(folder / "home")))
            lab = cleanup.enter_context(Lab(2, folder))
            here, host = lab.addresses
            everyone["floor"] = cleanup.enter_context(
                closing(Floor((here, host, host), lambda number: lab.inside(min(number, 1))))
            )
        hosts = {"processing": host, "application": host}
        with closing(Craniux(paper_load(channels[0], **hosts), folder)) as ours:
            for count in channels:
                turns = compete({"craniux": ours, **everyone}, paper_load(count, **hosts), blocks, 250)
                measurement.times.update(
                    {f"processing time, {count} channels, {name}": turn.times for name, turn in turns.items()}
                )
        measurement.figures = breakdown(turns, "64 channels")
        measurement.times.update(refresh_intervals(folder, channels, blocks, **hosts))
        measurement.times.update(
            latencies(folder, PAPER_BLOCKS if full else 40, own_address_toward(parse_address(host)), **hosts)
        )
    return measurement
