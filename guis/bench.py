"""The timing suite's case for the windows."""

import os
import time
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from craniux import Array, CraniuxError, open_run, start_session
from craniux.measuring import Measurement, Target, loop_times
from craniux.system import system

from .companions import Windows
from .window_group import WINDOWS, WindowGroup


def _reading(group: WindowGroup) -> dict[str, Any]:
    group.tell("acquisition", kind="measure")
    while "acquisition" in group.windows:
        for answer in group.serve(1.0):
            return {
                **answer,
                "megabytes": psutil.Process(group.windows["acquisition"].process.pid).memory_info().rss / 1e6,
            }
    raise CraniuxError("The acquisition window was closed while it was being measured.")


def _measure(
    folder: Path, channels: int, names: tuple[str, ...], seconds: float
) -> tuple[dict[str, float], list[Array]]:
    """The acquisition window's figures; and if all windows are wanted, the loop's times without and then with them."""
    # Blocks come faster than frames, so that the window sets the frame rate and not the source.
    changes: dict[str, Any] = {"protocol": "none", "acquisition.channels": channels, "acquisition.block_size": 30}
    if names != WINDOWS:
        changes.update({"acquisition.stages": "none", "processing.stages": "none"})
    group = WindowGroup(Windows().options())
    with start_session("center-out", changes, out=folder / f"windows-{channels}") as session:
        if names == WINDOWS:
            time.sleep(1 + seconds / 2)
        session.new_run()
        try:
            group.attach(session)
            group.open(names)
            group.tell("acquisition", kind="resize", size=[1280, 1080])
            # Until then its buffers are still filling, and their memory is yet to be touched.
            time.sleep(3.0 if seconds < 10 else 10.0)
            session.new_run()
            first = _reading(group)
            time.sleep(seconds)
            last = _reading(group)
            if not last["filtered"]:
                raise CraniuxError("The traces' filters were off, so the frame rate would flatter them.")
            session.stop()
        finally:
            group.close()
        paths = session.wait().runs
    with open_run(paths[0]) as closed, open_run(paths[-1]) as opened:
        loops = [loop_times(closed), loop_times(opened)]
    figures = {
        "frames a second": (last["frames"] - first["frames"]) / (last["at"] - first["at"]),
        "longest pause (ms)": 1000 * last["pause"],
        "memory (MB)": last["megabytes"],
        "memory growth (MB)": last["megabytes"] - first["megabytes"],
    }
    return figures, loops


def windows(folder: Path, full: bool) -> Measurement:
    """The acquisition window's frame rate and memory, and the loop with windows open and closed."""
    seconds, on_screen = 60.0 if full else 2.0, system.has_screen()
    if not on_screen:
        os.environ["QT_QPA_PLATFORM"] = "offscreen"
    try:
        usual, (closed, opened) = _measure(folder, 64, WINDOWS, seconds)
        wide, _ = _measure(folder, 1024, ("acquisition",), seconds)
    finally:
        if not on_screen:
            del os.environ["QT_QPA_PLATFORM"]
    figures: dict[str, float | str] = {
        f"{count} channels: {name}": value
        for count, each in ((64, usual), (1024, wide))
        for name, value in each.items()
    }
    figures["loop median, windows closed (ms)"] = float(np.median(closed))
    figures["loop median, windows open (ms)"] = float(np.median(opened))
    return Measurement(
        f"sim-ecog at 1200 Hz, 40 blocks a second, for {seconds:g} s, {'on the screen' if on_screen else 'offscreen'}. "
        "At 64 channels all five windows are open; at 1024 the acquisition window is, and no stage runs. That window "
        "is 1280 x 1080 pixels, which shows 64 traces, through its high-pass and both notches. A pause is the time "
        "between two turns of its 30 ms timer.",
        {"loop, windows closed": closed, "loop, windows open": opened},
        25.0,
        figures,
        [
            Target("frames a second at 64 channels", usual["frames a second"], 30, at_least=True),
            Target("longest pause at 1024 channels (ms)", wide["longest pause (ms)"], 200),
            Target("memory growth (MB)", max(each["memory growth (MB)"] for each in (usual, wide)), 20),
        ],
    )
