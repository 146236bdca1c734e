"""The one picture of a session that `craniux ctl status`, windows and the live view all show."""

import time
from typing import Any

from craniux.engine.roles import ROLES
from craniux.session.supervisor import Supervisor

_SILENT_SECONDS = 1.5
_UNCONFIRMED_SECONDS = 2.0


def describe_session(supervisor: Supervisor) -> dict[str, Any]:
    crew, config = supervisor.crew, supervisor.lineup.config
    statuses = {role: member.status for role, member in crew.members.items()}
    head = statuses.get("acquisition", {})
    processes = {}
    for role, member in crew.members.items():
        silent = time.monotonic() - member.heard_at > _SILENT_SECONDS
        processes[role] = {
            "pid": member.process["pid"],
            "host": member.host.name,
            "engine": config.roles[role].engine if role in ROLES else "hdf5",
            "health": "down" if member.ended else "starting" if not member.status else "silent" if silent else "good",
            "restarts": supervisor.restarts[role],
            "revision": [supervisor.lineup.generation, member.life, member.status.get("revision", 0)],
            "address": member.address("inbox"),
            "views": member.address("views"),
        }

    def merged(name: str) -> dict[str, Any]:
        return {key: value for role in ROLES for key, value in statuses.get(role, {}).get(name, {}).items()}

    return {
        "state": supervisor.state,
        "cause": supervisor.failure or supervisor.cause,
        "name": config.name,
        "subject": config.about.subject,
        "session": config.about.session,
        "seed": supervisor.seed,
        "paced": not supervisor.options.fast,
        "block": head.get("next_block", 0),
        "seconds": head.get("seconds", 0.0),
        "lost_samples": head.get("lost_samples", 0),
        "trials": statuses.get("application", {}).get("trials", 0),
        "run": supervisor.run,
        "runs": [run["path"] for _, run in sorted(supervisor.closed_runs.items()) if "path" in run],
        "processes": processes,
        **{name: head.get(name, {}) for name in ("loop", "source", "channels", "protocol")},
        "disk": statuses.get("recorder", {}).get("disk", {}),
        **{name: merged(name) for name in ("actions", "failures", "results")},
        "alarms": _alarms(supervisor) if supervisor.state in ("running", "suspended") else [],
    }


def _alarms(supervisor: Supervisor) -> list[str]:
    members = supervisor.crew.members.values()
    alarms = [host.problem for host in supervisor.crew.hosts.values() if host.problem]
    alarms += [alarm for member in members for alarm in member.status.get("alarms", ())]
    alarms += [run["error"] for run in supervisor.closed_runs.values() if "error" in run]
    if any(member.status.get("unconfirmed_seconds", 0) > _UNCONFIRMED_SECONDS for member in members):
        alarms.append(
            "Nothing is reaching the disk. The engines hold their records; check the disk and the recorder's link."
        )
    return alarms
