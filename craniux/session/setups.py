"""What each of a session's processes is told as it starts."""

import os
import secrets
from dataclasses import dataclass
from pathlib import Path

from craniux.engine.roles import ROLES
from craniux.messages.setup import RecorderSetup, RunHeader
from craniux.messages.status import ClosedRun
from craniux.messages.to_agent import AnySetup
from craniux.messages.to_engine import EngineSetup
from craniux.schema import Realtime
from craniux.session.config import SessionConfig


@dataclass
class LaunchOptions:
    """The arguments of `start_session` that are no keys of the session file."""

    out: Path
    seconds: float | None = None
    fast: bool = False
    one_process: bool = False
    windows: bool = False
    suspended: bool = False
    attended: bool | None = None


def new_header(config: SessionConfig, options: LaunchOptions) -> RunHeader:
    about = config.about
    return RunHeader(
        session_id=os.urandom(6).hex(),
        session_name=config.name,
        seed=secrets.randbelow(2**31) if about.seed is None else about.seed,
        paced=int(not options.fast),
        subject=about.subject,
        investigators=about.investigators,
        session=about.session,
        age=about.age or None,
        sex=about.sex or None,
        species=about.species or None,
        configuration={
            "protocol": [step.model_dump() for step in config.protocol],
            "limits": config.limits.model_dump(),
            "hosts": config.hosts,
            "realtime": config.realtime.model_dump(),
        },
    )


def process_setup(
    role: str,
    config: SessionConfig,
    options: LaunchOptions,
    header: RunHeader,
    closed_runs: dict[int, ClosedRun],
    restarted: bool,
) -> AnySetup:
    remote = bool(config.hosts[role])
    as_thread = options.one_process and not remote
    if role == "recorder":
        return RecorderSetup(
            role=role,
            header=header,
            as_thread=as_thread,
            shortcut=config.network.shortcut,
            ring_cores=config.realtime.cores if config.hosts[role] in map(config.hosts.get, ROLES) else [],
            out=str(options.out if remote else options.out.absolute()),
            free_megabytes=config.limits.free_megabytes,
            stop_seconds=config.limits.stop_seconds,
            closed_runs=closed_runs,
            restarted=restarted,
            remote=remote,
        )
    return EngineSetup(
        role=role,
        header=header,
        as_thread=as_thread,
        fast=options.fast,
        limits=config.limits,
        # An unpaced ring never sleeps, and would starve the computer. A thread would take the launcher with it.
        realtime=Realtime() if options.fast or as_thread else config.realtime,
        shortcut=config.network.shortcut,
        preload=config.roles[role].slots(),
        protocol=config.protocol,
        display=config.about.display,
        seconds=options.seconds,
    )
