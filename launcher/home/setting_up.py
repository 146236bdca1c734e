"""Makes a new service's folder, and checks one."""

import subprocess
import sys
import tempfile
from pathlib import Path

import tomli_w

from craniux import CraniuxError, run_session
from craniux.errors import require
from craniux.offline.local_ring import build_chains

from .devices import device_files, load_entries
from .memory import Memory
from .rig import PRESET, home_session
from .settings import FORMAT_VERSION, Home

_LEAST_ACCURACY = 0.75
_DEVICES = {
    "telemeter": ("home.telemeter", "Implant"),
    "glove": ("home.effectors", "Glove"),
    "gripper": ("home.effectors", "Gripper"),
}
_DEVICE_FILE = '''\
from craniux import Param
from craniux.engines.{module} import {base}


class Home{base}({base}):
    """{title}"""

    port = Param({port!r}, "A path, a name such as COM3, or usb:VENDOR:PRODUCT[:SERIAL].")
'''
_OPTIONS = """
# bluetooth = "usb:0"            # a bumble transport: an adapter that the service has to itself
# certificate = "phone.crt"      # with a key: your own, in place of the one that the service makes
# key = "phone.key"

[storage]
# folder = '/mnt/lab-sync'       # finished runs are copied here

[update]
# remote = "origin"              # no remote, no updates
# checkout = '/opt/craniux'
"""


def create_home(folder: Path, subject: str, ports: dict[str, str], emulate: bool, address: str, port: int) -> None:
    """A device without a port is given the emulator's, in the folder `ports`."""
    folder = folder.absolute()
    if (folder / "home.toml").exists():
        raise CraniuxError(f"{folder / 'home.toml'} exists already. Edit it, or give another --dir.")
    about = {"format_version": FORMAT_VERSION, "subject": subject, "run_minutes": 60, "emulate": emulate}
    try:
        (folder / "devices").mkdir(parents=True, exist_ok=True)
        for name, (module, title) in _DEVICES.items():
            if not (path := folder / "devices" / f"{name}.py").exists():
                where = ports.get(name) or str(folder / "ports" / name)
                path.write_text(_DEVICE_FILE.format(module=module, base=name.title(), title=title, port=where), "utf-8")
        table = tomli_w.dumps({**about, "phone": {"address": address, "port": port}})
        (folder / "home.toml").write_text(table + _OPTIONS[1:], "utf-8")
    except OSError as error:
        raise CraniuxError(f"Cannot write in {folder}: {error.strerror}. Give another --dir.") from None


def check_home(home: Home) -> dict[str, str]:
    """Raise `CraniuxError` unless this software can serve the subject. It opens no device. Returns what it found."""
    kept, found = Memory(home.folder).kept, {}
    for path in device_files(home.folder / "devices"):
        try:
            for entry, instance in load_entries(path).items():
                if entry.side == "input":
                    build_chains(home_session(home, entry), 0)
                else:
                    instance.configure()
            found[path.name] = "good"
        except Exception as error:
            # A file that nobody uses must not keep updates away.
            if path.name in (kept.input.partition(":")[0], kept.output.partition(":")[0]):
                raise CraniuxError(f"{path} is in use, and fails. {error}") from None
            found[path.name] = f"broken, and not in use: {error}"
    if home.has_own_authority:
        # An update that brought no way to make the link private would leave the subject without a phone.
        require("cryptography", "home")
    if subprocess.run([sys.executable, "-P", "-m", "craniux.guis.phone", "--check"]).returncode:
        raise CraniuxError("The phone's server does not load.")
    with tempfile.TemporaryDirectory() as scratch:
        outcome = run_session(PRESET, {"application.prompt_seconds": 120}, out=scratch, fast=True, seed=1)
    if (accuracy := outcome.results["accuracy"]) < _LEAST_ACCURACY:
        raise CraniuxError(f"The decoder scores only {accuracy:.0%} on the simulated subject.")
    return {**found, "simulated subject": f"{accuracy:.0%} right"}
