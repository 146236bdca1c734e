"""The checks of `craniux doctor`. Whatever could crash is tried in a child process."""

import json
import os
import re
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Literal

import zmq

from craniux import __version__
from craniux.engine.roles import ROLES
from craniux.errors import CraniuxError, listing
from craniux.places import trial_file, user_folder
from craniux.schema import Realtime
from craniux.session.config import SessionConfig
from craniux.session.encryption import lab_key
from craniux.session.hosts import RemoteHost, versions
from craniux.system import system
from craniux.transport.network import Network
from craniux.transport.realtime import try_out

_SECONDS_TO_ANSWER = 120
_COMFORTABLE_GIGABYTES = 5
# The journal is synced four times a second.
_SLOW_SYNC_MS = 250
_WAIT_MS, _LATE_WAKE_MS = 2, 2.0
_MODULES = {"pyserial": "serial"}
_GROUPING_EXTRAS = ("all", "test", "dev")
_QT_PACKAGES = "Install the system packages that docs/windows.md lists, or run with --headless."

_QT_PROBE = """
import contextlib, ctypes, json, os, pathlib, sys
with contextlib.suppress(ModuleNotFoundError):
    import PyQt5.QtWidgets  # pyqtgraph would hide which of its libraries is missing.
from pyqtgraph.Qt import QT_LIB, QtCore, QtWidgets
if os.environ.get("DISPLAY") and not os.environ.get("QT_QPA_PLATFORM"):
    for plugin in pathlib.Path(QtCore.__file__ or "").parent.glob("Qt*/plugins/platforms/libqxcb.so"):
        ctypes.CDLL(str(plugin))
application = QtWidgets.QApplication([])
found = {"qt": f"{QT_LIB}, Qt {QtCore.qVersion()}", "platform": application.platformName(), "screens": []}
for screen in application.screens():
    found["screens"].append(f"{screen.size().width()}x{screen.size().height()} at {screen.refreshRate():.0f} Hz")
print(json.dumps(found))
"""
_IMPORT_PROBE = """
import sys
for name in sys.argv[1:]:
    try:
        __import__(name)
        print(f"\\n{name}: imported", flush=True)
    except Exception as error:
        print(f"\\n{name}: {error!r:.200}", flush=True)
"""


@dataclass
class Finding:
    """With a `note` some feature is missing; with a `problem` a session is at risk."""

    check: str
    found: str
    state: Literal["ok", "note", "problem"] = "ok"
    fix: str = ""


def examine(config: SessionConfig, out: Path) -> Iterator[Finding]:
    yield Finding("craniux", f"{__version__} on Python {sys.version.split()[0]}, {system.name}")
    yield timer()
    yield real_time(config.realtime)
    yield from windows()
    yield from libraries()
    if not config.recorder.host:
        yield disk(out, config.limits.free_megabytes)
    yield home()
    yield from (host(name) for name in dict.fromkeys(filter(None, config.hosts.values())))


def _python(program: str, *arguments: str, **environment: str) -> subprocess.CompletedProcess[str]:
    command = [sys.executable, "-P", "-c", program, *arguments]
    try:
        return subprocess.run(
            command, capture_output=True, errors="replace", env=os.environ | environment, timeout=_SECONDS_TO_ANSWER
        )
    except subprocess.TimeoutExpired:
        return subprocess.CompletedProcess(command, 1, "", f"no answer within {_SECONDS_TO_ANSWER} s")


def _cause(errors: str) -> str:
    """The end of a traceback, or the first thing that Qt said."""
    lines = [line for line in errors.splitlines() if line.strip() and "XDG_RUNTIME_DIR" not in line] or ["it crashed"]
    return lines[-1 if "Traceback" in errors else 0][:300]


def windows() -> Iterator[Finding]:
    on_screen = _python(_QT_PROBE) if system.has_screen() else None
    probe = on_screen if on_screen and not on_screen.returncode else _python(_QT_PROBE, QT_QPA_PLATFORM="offscreen")
    if probe.returncode:
        cause = _cause(probe.stderr)
        fix = (
            "In the Craniux folder, run: pip install ."
            if re.search("No module|requires one of", cause)
            else _QT_PACKAGES
        )
        yield Finding("qt", f"it cannot be loaded: {cause}", "problem" if system.has_screen() else "note", fix)
        return
    found = json.loads(probe.stdout.splitlines()[-1])
    yield Finding("qt", found["qt"])
    if on_screen and on_screen.returncode:
        cause = _cause(on_screen.stderr)
        fix = _QT_PACKAGES if ".so" in cause else "Check DISPLAY and QT_QPA_PLATFORM, or run with --headless."
        yield Finding("display", f"no window opens: {cause}", "problem", fix)
    elif found["platform"] in ("offscreen", "minimal"):
        fix = "For windows, run on a desktop or over ssh -X. Everything else works without."
        yield Finding("display", "there is no screen", "note", fix)
    else:
        yield Finding("display", f"{found['platform']}: {listing(found['screens'])}")


def libraries() -> Iterator[Finding]:
    extras: dict[str, list[str]] = {}
    for requirement in metadata.requires("craniux") or ():
        if (match := re.match(r"([\w.-]+).*extra == .(\w+)", requirement)) and match[2] not in _GROUPING_EXTRAS:
            extras.setdefault(match[2], []).append(_MODULES.get(match[1], match[1]))
    probe = _python(_IMPORT_PROBE, *dict.fromkeys(name for names in extras.values() for name in names))
    outcomes = dict(re.findall(r"^(\w+): (.*)$", probe.stdout, re.MULTILINE))
    for extra, names in extras.items():
        failures = {name: outcomes.get(name, "Python crashed before it was loaded") for name in names}
        failures = {name: cause for name, cause in failures.items() if cause != "imported"}
        broken = [
            f"{name} does not load: {cause}" for name, cause in failures.items() if f"named '{name}'" not in cause
        ]
        if broken:
            fix = f'In the Craniux folder, run: pip install --force-reinstall ".[{extra}]"'
            yield Finding(f"extra {extra}", "; ".join(broken), "problem", fix)
        elif failures:
            fix = f'If you need it, run in the Craniux folder: pip install ".[{extra}]"'
            yield Finding(f"extra {extra}", f"not installed: {listing(failures)}", "note", fix)
        else:
            yield Finding(f"extra {extra}", listing(names))


def _sync_ms(folder: Path) -> float:
    """How long it takes to get a megabyte safely into the folder, or into the one in which it would be made."""
    with trial_file(_nearest(folder)) as file:
        times = []
        for _ in range(3):
            began = time.perf_counter()
            file.write(os.urandom(1 << 20))
            system.sync(file.fileno())
            times.append(time.perf_counter() - began)
    return 1000 * statistics.median(times)


def _nearest(folder: Path) -> Path:
    """On Windows not even its drive need exist."""
    return next(filter(os.path.exists, (folder.absolute(), *folder.absolute().parents)), folder)


def disk(out: Path, least_megabytes: float) -> Finding:
    if problem := system.name_problem(out):
        return Finding("disk", f"{out} cannot be written", "problem", problem)
    try:
        sync_ms, free = _sync_ms(out), shutil.disk_usage(_nearest(out)).free
    except OSError as error:
        return Finding("disk", f"{out} cannot be written: {error.strerror}", "problem", "Choose another with --out.")
    found = f"{free / 1e9:.1f} GB free for {out}; a sync takes {sync_ms:.0f} ms"
    if free < least_megabytes * 1e6:
        return Finding("disk", found, "problem", f"A session needs {least_megabytes:g} MB to start. Make room.")
    if free < _COMFORTABLE_GIGABYTES * 1e9:
        return Finding("disk", found, "note", "Make room: an hour of `center-out` takes about 2.5 GB while it records.")
    if sync_ms > _SLOW_SYNC_MS:
        return Finding("disk", found, "note", "Record to a faster, local disk, so that a crash loses less.")
    return Finding("disk", found)


def home() -> Finding:
    try:
        with trial_file(_nearest(user_folder())):
            pass
    except OSError as error:
        fix = "Set CRANIUX_HOME to a folder of your own."
        return Finding("home", f"{user_folder()} cannot be written: {error.strerror}", "problem", fix)
    return Finding("home", str(user_folder()))


def timer() -> Finding:
    """The ring is paced by a socket's timeout, which may tick far more coarsely than a sleep or the clock does."""
    system.stay_prompt()
    late = []
    with zmq.Context() as context, context.socket(zmq.ROUTER) as idle:
        for _ in range(100):
            began = time.perf_counter()
            idle.poll(_WAIT_MS)
            late.append(1000 * (time.perf_counter() - began) - _WAIT_MS)
    usual = statistics.median(late)
    found = f"a wait of {_WAIT_MS} ms on a socket ends {usual:.2f} ms late, at worst {max(late):.2f} ms"
    if usual > _LATE_WAKE_MS:
        fix = "Close other programs, use mains power and the fastest power plan, and then run: craniux bench"
        return Finding("timer", found, "note", fix)
    return Finding("timer", found)


def real_time(wanted: Realtime) -> Finding:
    """What this computer would refuse of the session's real-time mode; or, with the mode off, of any."""
    chosen, count = [name for name, value in wanted if value], os.cpu_count() or 1
    refused = try_out(wanted if chosen else Realtime(priority=True, lock_memory=system.is_linux))
    causes, fix = (
        "; ".join(each.partition(". ")[0] for each in refused),
        " ".join(each.partition(". ")[2] for each in refused),
    )
    if not chosen:
        found = "off. On a rig that does nothing else, realtime.priority = true makes fewer blocks late"
        return Finding("real time", f"{found}, but {causes}", "note", fix) if refused else Finding("real time", found)
    if refused:
        return Finding("real time", causes, "problem", fix)
    if wanted.spin and min(len(ROLES), len(set(wanted.cores)) or count) >= count:
        found = f"spinning keeps all {count} cores busy, and the recorder and the windows need one"
        return Finding("real time", found, "note", "Name fewer in realtime.cores, or leave realtime.spin out.")
    if wanted.spin and wanted.priority:
        found = "Linux may stop a process that spins with priority for 50 ms of each second"
        return Finding("real time", found, "note", "Leave one of the two out, or set kernel.sched_rt_runtime_us to -1.")
    return Finding("real time", f"{listing(chosen)}: allowed. `craniux bench realtime` shows what it gains")


def host(name: str) -> Finding:
    """It asks the host's agent, as the start of a session would, and starts nothing there."""
    try:
        with closing(Network(lab_key())) as network, closing(RemoteHost(network, name, "doctor", [])) as remote:
            round_trip_ms = 2 * remote.clock_offset()[1] / 1e6
    except CraniuxError as error:
        cause, _, fix = str(error).partition(". ")
        return Finding(f"host {name}", cause, "problem", fix or "Check the host's name in the session file.")
    found, ours = f"its agent answers in {round_trip_ms:.2f} ms", versions()
    if others := [f"{each} {version}" for each, version in remote.versions.items() if ours.get(each) != version]:
        fix = "Install the same versions on both, if replay must be identical to the last bit."
        return Finding(f"host {name}", f"{found}; unlike this host it has {listing(others)}", "note", fix)
    return Finding(f"host {name}", found)
