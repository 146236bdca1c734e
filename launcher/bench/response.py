"""The paper's second and third tests: the display's refresh interval, and latency."""

import os
import socket
from contextlib import closing
from pathlib import Path
from unittest import mock

import numpy as np

from craniux import Array, CraniuxError, Run, open_run, start_session
from craniux.measuring import Measurement, Target
from craniux.system import system
from craniux.transport import child
from craniux.transport.network import LOOPBACK

from .loads import SETTLING_BLOCKS, Craniux, await_blocks, paper_load
from .processing import PAPER_BLOCKS, PAPER_CHANNELS
from .rivals import ask, dismiss


def refresh_intervals(folder: Path, channels: tuple[int, ...], blocks: int, **hosts: str) -> dict[str, Array]:
    """The time between frames that show a new block, as the subject's display reports them."""
    load, intervals = paper_load(channels[0], **hosts), {}
    load.changes["companions"] = ["display"]
    screenless = not system.has_screen()
    with (
        mock.patch.dict(os.environ, {"QT_QPA_PLATFORM": "offscreen"} if screenless else {}),
        closing(Craniux(load, folder)) as ours,
    ):
        for count in channels:
            ours.session.set({"acquisition.channels": count})
            ours.session.resume()
            await_blocks(ours.session, blocks + 2 * SETTLING_BLOCKS)
            with open_run(path := ours.closed_run()) as run:
                _, first_showings = np.unique(run.file["display/block"][:], return_index=True)
                shown_ms = run.file["display/shown_ns"][:][first_showings] / 1e6
            Path(path).unlink()
            intervals[f"refresh interval, {count} channels{' (offscreen)' * screenless}"] = np.diff(shown_ms)[
                SETTLING_BLOCKS:
            ]
    return intervals


def display(folder: Path, full: bool) -> Measurement:
    """The paper's second test: the time between updates of the subject's display."""
    intervals = refresh_intervals(folder, PAPER_CHANNELS if full else (64,), PAPER_BLOCKS if full else 90)
    return Measurement(
        "The paper's load, with the subject's display open. A steady display gives 33.3 ms.",
        intervals,
        2 * paper_load(1).deadline_ms,
    )


def probed_latencies(run: Run) -> Array:
    """What `latency-probe` stages measured through the source."""
    probes = [part["id"] for part in run.description("acquisition") if part["reference"] == "latency-probe"]
    rows = [
        row for probe in probes if (found := run.sampled.get(f"acquisition.{probe}.latency")) for row in found.values
    ]
    return np.concatenate(rows) if rows else np.zeros(0)


def latencies(folder: Path, crossings: int, own_address: str = LOOPBACK, **hosts: str) -> dict[str, Array]:
    sender = child.spawn(f"{__package__}.sine_sender")
    try:
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
            probe.bind((own_address, 0))
            port = probe.getsockname()[1]
        load = paper_load(32, **hosts)
        source = {"engine": "udp", "address": own_address, "port": port, "rate": 1200, "block_size": 40}
        device = {"device": "udp", "address": own_address, "port": ask(sender, {"address": own_address})}
        changes = {
            **load.changes,
            **{f"acquisition.{name}": value for name, value in source.items()},
            **{f"application.wire.{name}": value for name, value in device.items()},
            "acquisition.stages": ["latency-probe", "ar-spectrum"],
            "acquisition.latency-probe.return_channel": "ch2",
            "application.engine": "echo",
        }
        with start_session(load.session, changes, out=folder / "runs") as session:
            measured = ask(sender, {"source": [own_address, port], "channels": 32, "crossings": crossings})
            session.stop()
            path = session.wait().runs[0]
    finally:
        dismiss(sender)
    if len(measured["latency"]) < crossings:
        raise CraniuxError(f"Only {len(measured['latency'])} of {crossings} zero crossings were answered.")
    with open_run(path) as run:
        return {
            "zero crossing to command": measured["latency"],
            "packet sent to command": measured["added"],
            "zero crossing to command, read from the wired-back channel": probed_latencies(run),
        }


def latency(folder: Path, full: bool) -> Measurement:
    """The paper's third test: from a zero crossing to the command that answers it."""
    times = latencies(folder, PAPER_BLOCKS if full else 60)
    return Measurement(
        "Another process sends 32 channels by UDP, one a 10 Hz sine wave, and times the UDP command that answers each "
        "zero crossing. A crossing waits 16.3 ms on average for its block to fill, which no software can change.",
        times,
        targets=[
            Target(
                "packet sent to command, slowest (ms)",
                float(times["packet sent to command"].max()),
                paper_load(1).deadline_ms,
            )
        ],
    )
