"""Cases for the at-home system: the paper's three times, and memory over a day's use."""

import asyncio
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from craniux import Array, CraniuxError, Session, connect, open_run, start_session
from craniux.engine import registry
from craniux.errors import require
from craniux.measuring import Measurement, Target, busy_times, trained
from craniux.messages.status import SessionStatus
from craniux.transport import child

from ..home.pairing import Pairing
from ..home.rig import PRESET
from ..home.service import EMULATORS
from ..home.setting_up import create_home

_PACKET_MS = 400.0
_PATIENCE_SECONDS = 120.0
_MOST_GROWTH_MEGABYTES = 10.0
_SHORT_TRAINING = {"protocol": "calibration,fitting", "application.prompt_seconds": 80}


def _wait(condition: Callable[[], Any], what: str) -> None:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise CraniuxError(f"{what} did not happen within {_PATIENCE_SECONDS:g} s.")
        time.sleep(0.05)


def _send_times(folder: Path, count: int) -> Array:
    """From the call of the glove's `send` to its confirmation."""
    with child.spawn(EMULATORS, str(folder / "ports"), str(folder / "no-runs")):
        glove, times = registry.load("device", "glove")(port=str(folder / "ports/glove")), []
        _wait(glove.plugged_in, "The emulator's start")
        glove.open()
        for number in range(count):
            time.sleep(0.01)
            began = time.perf_counter()
            glove.send("close" if number % 2 else "open")
            times.append(1000 * (time.perf_counter() - began))
        glove.close()
    return np.array(times)


async def _be_the_phone(port: int, code: str) -> str:
    """Pair, ask for a test in closed loop, and confirm each prompt at once. Returns the name of its run."""
    state: dict[str, Any] = {}
    asked = False
    async with (
        require("aiohttp", "home").ClientSession() as http,
        http.ws_connect(f"ws://127.0.0.1:{port}/link") as link,
    ):
        await link.send_json({"type": "pair", "version": 1, "code": code})
        await link.send_json({"type": "choose", "side": "output", "name": "glove.py:HomeGlove"})
        while not state.get("runs"):
            message = await link.receive_json(timeout=_PATIENCE_SECONDS)
            state.update(message.get("state", {}))
            if message["type"] == "prompt" and message["text"]:
                await link.send_json({"type": "shown", "number": message["number"], "held_ms": 0})
                await link.send_json({"type": "ping"})
            elif message.get("error") or (state.get("notice") and not state["runs"]):
                raise CraniuxError(f"The home service refused: {message.get('error') or state['notice']}")
            elif not asked and state.get("condition", {}).get("word") == "Ready":
                asked = True
                await link.send_json({"type": "prompts", "purpose": "closed"})
    return str(state["runs"][0]["run"])


def _can_connect(port: int) -> bool:
    with suppress(OSError), socket.create_connection(("127.0.0.1", port), 1):
        return True
    return False


def _prompted_run(folder: Path, seconds: float) -> Path:
    home = folder / "home"
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    create_home(home, "bench", {}, True, "127.0.0.1", port)
    with (home / "home.toml").open("a", encoding="utf-8") as file:
        file.write(f"[set.application]\nprompt_seconds = {seconds}\nshortest_seconds = 1\nlongest_seconds = 1.2\n")
    (home / "decoders").mkdir()
    shutil.copy(
        trained(PRESET, _SHORT_TRAINING, folder)["processing.load"], home / "decoders/telemeter_py_HomeTelemeter.json"
    )
    command = [sys.executable, "-P", "-m", "craniux", "home", "--dir", str(home)]
    with (folder / "service.log").open("wb") as log, subprocess.Popen(command, stderr=log) as service:
        try:
            _wait(lambda: (home / "runs/.craniux-live").exists() and _can_connect(port), "The service's start")
            with connect(home / "runs") as client:
                client.wait_for(lambda status: status["block"] > 2, _PATIENCE_SECONDS)
            return home / "runs" / asyncio.run(_be_the_phone(port, Pairing(home).new_code(3600)))
        finally:
            service.terminate()


def times(folder: Path, full: bool) -> Measurement:
    """The home service: decoding a packet, sending a command, and getting a prompt to the phone."""
    send = _send_times(folder, 1000 if full else 100)
    with open_run(_prompted_run(folder, 300 if full else 10)) as run:
        decode = busy_times(run, "processing")
        prompt = run["application.prompt"]
        words = np.array(["", *prompt.values])
        asked = prompt.blocks[(words[1:] != words[:-1]) & (words[1:] != "")]
        asked_ns = run.timing["done_ns"][np.searchsorted(run.blocks, asked)]
        shown_ns = np.array([event.data["shown_ns"] for event in run.events("stimulus")])
    delay = (shown_ns - asked_ns[np.searchsorted(asked_ns, shown_ns) - 1]) / 1e6
    return Measurement(
        "`craniux home` in real time, with emulated devices on serial ports. Decode is the filter, the features and "
        "the decoder. Send lasts until the glove confirms, with no time on a wire. Prompt delay runs from the task's "
        "decision to a program that stands in for the phone, by WebSocket on loopback: no radio and no screen. "
        "Davis et al. 2022 give 10.2, 1.0 and 23 ms, on their hardware and by Bluetooth.",
        {"decode": decode, "send": send, "prompt delay": delay},
        _PACKET_MS,
        targets=[Target("median decode, % of a packet", 100 * float(np.median(decode)) / _PACKET_MS, 1.0)],
    )


def _wait_for_signal(session: Session, seconds: float) -> SessionStatus:
    return session.wait_for(lambda status: status["seconds"] >= seconds, 3600)


def memory(folder: Path, full: bool) -> Measurement:
    """Memory of the home decoder over eight hours of signal, unpaced; 20 minutes unless full."""
    runs, run_seconds = (8, 3600.0) if full else (4, 300.0)
    keys = {**trained(PRESET, _SHORT_TRAINING, folder), "protocol": "none"}
    keys["application.prompt_seconds"] = str(run_seconds / 12)
    sizes = []
    with start_session(PRESET, keys, out=folder / "runs", fast=True, seed=1, suspended=True) as session:
        processes = {name: psutil.Process(each["pid"]) for name, each in session.status()["processes"].items()}
        for number in range(runs):
            session.do("application.start_prompts")
            (session.new_run if number else session.resume)()
            status = _wait_for_signal(session, (number + 1) * run_seconds)
            sizes.append([process.memory_info().rss / 1e6 for process in processes.values()])
    # The first run has not been closed when it is measured, so the second is the baseline.
    growth = np.max(sizes[2:], axis=0) - sizes[1]
    return Measurement(
        "The trained `home-grasp` ring, unpaced, with a new run and prompts at regular times. Resident memory of its "
        "four processes at the end of each run, against that at the end of the second.",
        figures={
            "signal, h": status["seconds"] / 3600,
            **{
                f"{name} after each run, MB": ", ".join(f"{size:.0f}" for size in series)
                for name, series in zip(processes, np.transpose(sizes), strict=True)
            },
        },
        targets=[Target("most growth of a process, MB", float(growth.max()), _MOST_GROWTH_MEGABYTES)],
    )
