"""Craniux: real-time brain-machine interface experiments. The names here are its public API."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING

from craniux.moved import OldNameImporter

__version__ = "0.2.0"

sys.meta_path.append(OldNameImporter())

if TYPE_CHECKING:
    from craniux import scene
    from craniux.engine.block import Array, Block, Marker
    from craniux.engine.declarations import Model, Output, Param, action
    from craniux.engine.live_source import Amplifier, LiveSource
    from craniux.engine.roles import Acquisition, Application, Device, Processing, Scorer, Stage
    from craniux.engine.training import Examples, report_progress
    from craniux.errors import CraniuxError
    from craniux.offline.evaluation import evaluate
    from craniux.offline.replaying import replay
    from craniux.recording.run import Run, open_run
    from craniux.session.client import Client, connect
    from craniux.session.launch import Outcome, Session, run_session, start_session
    from craniux.signals import Signal

__all__ = [
    "Acquisition",
    "Amplifier",
    "Application",
    "Array",
    "Block",
    "Client",
    "CraniuxError",
    "Device",
    "Examples",
    "LiveSource",
    "Marker",
    "Model",
    "Outcome",
    "Output",
    "Param",
    "Processing",
    "Run",
    "Scorer",
    "Session",
    "Signal",
    "Stage",
    "action",
    "connect",
    "evaluate",
    "open_run",
    "replay",
    "report_progress",
    "run_session",
    "scene",
    "start_session",
]

# Each name is imported when it is first used, so that a command or a ring process loads only what it needs.
_HOMES = {
    "engine.block": ("Array", "Block", "Marker"),
    "engine.declarations": ("Model", "Output", "Param", "action"),
    "engine.live_source": ("Amplifier", "LiveSource"),
    "engine.roles": ("Acquisition", "Application", "Device", "Processing", "Scorer", "Stage"),
    "engine.training": ("Examples", "report_progress"),
    "errors": ("CraniuxError",),
    "offline.evaluation": ("evaluate",),
    "offline.replaying": ("replay",),
    "recording.run": ("Run", "open_run"),
    "session.client": ("Client", "connect"),
    "session.launch": ("Outcome", "Session", "run_session", "start_session"),
    "signals": ("Signal",),
}

if not TYPE_CHECKING:

    def __getattr__(name):
        if name == "scene":
            return import_module("craniux.scene")
        for module, names in _HOMES.items():
            if name in names:
                globals()[name] = getattr(import_module(f"craniux.{module}"), name)
                return globals()[name]
        raise AttributeError(f"module 'craniux' has no attribute '{name}'")

    def __dir__():
        return __all__
