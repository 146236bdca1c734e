"""The files that start the service at boot and restart it. They are written, never installed."""

import getpass
import os
import plistlib
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from xml.sax.saxutils import escape

from craniux.errors import CraniuxError, unknown

from .settings import Home
from .updating import BEFORE

SYSTEMS = {"linux": "systemd", "darwin": "launchd", "win32": "windows"}
_NAME = "craniux-home"

_SYSTEMD = """\
[Unit]
Description=Craniux at home
# It needs no network, and must never give up.
StartLimitIntervalSec=0

[Service]
User={user}
{rollback}ExecStart={command}
Restart=always
RestartSec=3
# Only the service is asked to end. It stops the devices and closes the run, and then ends the rest.
KillMode=mixed
TimeoutStopSec=60

[Install]
WantedBy=multi-user.target
"""

# The trigger repeats each minute, and is ignored while the service runs.
_WINDOWS = """\
<?xml version="1.0" encoding="UTF-16"?>
<Task version="1.2" xmlns="http://schemas.microsoft.com/windows/2004/02/mit/task">
  <RegistrationInfo><Description>Craniux at home. This file is untested.</Description></RegistrationInfo>
  <Triggers><BootTrigger><Repetition><Interval>PT1M</Interval></Repetition></BootTrigger></Triggers>
  <Principals><Principal id="User"><UserId>{user}</UserId><LogonType>S4U</LogonType></Principal></Principals>
  <Settings>
    <MultipleInstancesPolicy>IgnoreNew</MultipleInstancesPolicy>
    <DisallowStartIfOnBatteries>false</DisallowStartIfOnBatteries>
    <StopIfGoingOnBatteries>false</StopIfGoingOnBatteries>
    <ExecutionTimeLimit>PT0S</ExecutionTimeLimit>
    <Priority>4</Priority>
  </Settings>
  <Actions Context="User"><Exec><Command>{program}</Command><Arguments>{arguments}</Arguments></Exec></Actions>
</Task>
"""


def _systemd_words(words: list[str]) -> str:
    escaped = (word.replace("\\", "\\\\").replace('"', '\\"').replace("%", "%%").replace("$", "$$") for word in words)
    return " ".join(f'"{word}"' for word in escaped)


def write_unit(home: Home, system: str) -> tuple[Path, list[str]]:
    """The file, in the service's folder, and the commands that would install it."""
    command, user = [sys.executable, "-P", "-m", "craniux", "home", "--dir", str(home.folder)], getpass.getuser()
    checkout = str(home.path(home.update.checkout))
    if not (str(home.folder) + checkout).isprintable():
        raise CraniuxError("A folder's name holds a control character, which a unit cannot. Rename it.")
    if system == "systemd":
        path, rollback = home.folder / f"{_NAME}.service", ""
        if home.update.remote:
            git = [
                os.path.abspath(shutil.which("git") or "/usr/bin/git"),
                "-C",
                checkout,
                "reset",
                "--hard",
                BEFORE,
                "--",
            ]
            rollback = f"# Undoes an update that a power cut left unproven.\nExecStartPre=-{_systemd_words(git)}\n"
        path.write_text(_SYSTEMD.format(user=user, rollback=rollback, command=_systemd_words(command)), "utf-8")
        return path, [f"sudo cp {shlex.quote(str(path))} /etc/systemd/system/", f"sudo systemctl enable --now {_NAME}"]
    if system == "launchd":
        path = home.folder / f"{_NAME}.plist"
        job = {"Label": _NAME, "ProgramArguments": command, "UserName": user, "RunAtLoad": True, "KeepAlive": True}
        path.write_bytes(plistlib.dumps({**job, "ExitTimeOut": 60, "ProcessType": "Interactive"}))
        installed = f"/Library/LaunchDaemons/{path.name}"
        return path, [f"sudo cp {shlex.quote(str(path))} {installed}", f"sudo launchctl bootstrap system {installed}"]
    if system == "windows":
        path, arguments = home.folder / f"{_NAME}.xml", subprocess.list2cmdline(command[1:])
        task = _WINDOWS.format(user=escape(user), program=escape(command[0]), arguments=escape(arguments))
        path.write_text(task, "utf-16")
        return path, [f'schtasks /Create /TN {_NAME} /XML "{path}"']
    raise unknown("system", system, SYSTEMS.values())
