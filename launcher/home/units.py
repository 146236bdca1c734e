"""The files that start the service at boot and restart it. They are written, never installed."""

import getpass
import os
import plistlib
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from xml.sax.saxutils import escape

from craniux.errors import CraniuxError, unknown
from craniux.system import system

from .settings import Home
from .updating import BEFORE

_INITS = ("systemd", "launchd", "windows")
_NAME = "craniux-home"
# Serial ports belong to the first on Debian and Fedora, and to the second on Arch.
_DEVICE_GROUPS = ("dialout", "uucp", "plugdev", "bluetooth")
_UDEV = """\
# Lets the service at any Bluetooth adapter on USB.
SUBSYSTEM=="usb", ENV{{DEVTYPE}}=="usb_device", ENV{{ID_USB_INTERFACES}}=="*:e00101:*", GROUP="{group}", MODE="0660"
"""

_SYSTEMD = """\
[Unit]
Description=Craniux at home
# It needs no network, and must never give up.
StartLimitIntervalSec=0

[Service]
User={user}
{access}{rollback}ExecStart={command}
Restart=always
RestartSec=3
# Only the service is asked to end. It stops the devices and closes the run, and then ends the rest.
KillMode=mixed
TimeoutStopSec=60

[Install]
WantedBy=multi-user.target
"""

# Each trigger repeats each minute, and is ignored while the service runs. Until the next boot only the second does.
_WINDOWS = """\
<?xml version="1.0" encoding="UTF-16"?>
<Task version="1.2" xmlns="http://schemas.microsoft.com/windows/2004/02/mit/task">
  <RegistrationInfo><Description>Craniux at home. This file is untested.</Description></RegistrationInfo>
  <Triggers>
    <BootTrigger><Repetition><Interval>PT1M</Interval></Repetition></BootTrigger>
    <RegistrationTrigger><Repetition><Interval>PT1M</Interval></Repetition></RegistrationTrigger>
  </Triggers>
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


def service_user(home: Home, given: str = "") -> str:
    """Under sudo it is whoever typed that, or else the folder's owner, and not root."""
    user = given or getpass.getuser()
    if not given and user == "root":
        user = os.environ.get("SUDO_USER") or system.user_name(home.folder.stat().st_uid) or user
    if not re.fullmatch(r"[\w.\\ -]+\$?", user):
        raise CraniuxError(f"'{user!s:.60}' is no name of a user. Give --user.")
    return user


def _access(home: Home) -> tuple[str, list[str]]:
    """The unit's lines that let its user at the serial ports and the adapter, and any commands that these need."""
    # Systemd starts no unit that names a group which the computer lacks.
    groups = [each for each in _DEVICE_GROUPS if system.has_group(each)]
    lines, commands = [f"SupplementaryGroups={' '.join(groups)}"] * bool(groups), []
    if home.phone.bluetooth.startswith("hci-socket"):
        lines.append("AmbientCapabilities=CAP_NET_ADMIN CAP_NET_RAW")
    elif home.phone.bluetooth.startswith(("usb", "pyusb")) and groups:
        (rules := home.folder / f"70-{_NAME}.rules").write_text(_UDEV.format(group=groups[0]), "utf-8")
        commands += [
            f"sudo cp {shlex.quote(str(rules))} /etc/udev/rules.d/",
            "sudo udevadm control --reload",
            "sudo udevadm trigger",
        ]
    return "".join(f"{line}\n" for line in lines), commands


def _hindrances(home: Home, user: str) -> list[str]:
    """What would keep the unit from starting on this computer."""
    if (number := system.user_number(user)) is None:
        return [f"there is no user {user}. Give --user."] * system.is_posix
    above = {each: each.stat() for each in home.folder.parents if number}
    closed = [each for each, stat in above.items() if stat.st_uid != number and not stat.st_mode & 0o011]
    return [f"{user} cannot enter {each}. Move the folder." for each in closed[-1:]]


def write_unit(home: Home, init: str, user: str = "") -> tuple[Path, list[str]]:
    """The file, in the service's folder, and the commands that would install it."""
    command, user = [sys.executable, "-P", "-m", "craniux", "home", "--dir", str(home.folder)], service_user(home, user)
    checkout = str(home.path(home.update.checkout))
    if not (str(home.folder) + checkout).isprintable():
        raise CraniuxError("A folder's name holds a control character, which a unit cannot. Rename it.")
    if init == "systemd":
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
        access, first = _access(home)
        first += [f"# First mend this: {each}" for each in _hindrances(home, user)]
        if home.folder.stat().st_uid == 0 and user != "root":
            first.append(f"sudo chown -R {shlex.quote(user)}: {shlex.quote(str(home.folder))}")
        unit = _SYSTEMD.format(user=user, access=access, rollback=rollback, command=_systemd_words(command))
        path.write_text(unit, "utf-8")
        return path, [
            *first,
            f"sudo cp {shlex.quote(str(path))} /etc/systemd/system/",
            f"sudo systemctl enable --now {_NAME}",
        ]
    if init == "launchd":
        path = home.folder / f"{_NAME}.plist"
        job = {"Label": _NAME, "ProgramArguments": command, "UserName": user, "RunAtLoad": True, "KeepAlive": True}
        path.write_bytes(plistlib.dumps({**job, "ExitTimeOut": 60, "ProcessType": "Interactive"}))
        installed = f"/Library/LaunchDaemons/{path.name}"
        return path, [f"sudo cp {shlex.quote(str(path))} {installed}", f"sudo launchctl bootstrap system {installed}"]
    if init == "windows":
        path, arguments = home.folder / f"{_NAME}.xml", subprocess.list2cmdline(command[1:])
        task = _WINDOWS.format(user=escape(user), program=escape(command[0]), arguments=escape(arguments))
        path.write_text(task, "utf-16")
        return path, [f'schtasks /Create /F /TN {_NAME} /XML "{path}"', f"schtasks /Run /TN {_NAME}"]
    raise unknown("system", init, _INITS)
