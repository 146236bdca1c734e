"""Finds and opens a serial port that comes and goes with its cable."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from craniux import CraniuxError
from craniux.toolkit import require

PORT_HELP = "The serial port: a path, a name such as COM3, or usb:VENDOR:PRODUCT[:SERIAL] with the ids in hex."
BAUD = 115_200


def find_port(port: str) -> str:
    """What to open, or nothing while the hardware is unplugged."""
    with suppress(OSError, ValueError):
        if Path(port).is_file():
            # Where there are no pseudo-terminals, an emulator leaves its address in a file.
            with open(port, encoding="ascii") as file:
                address = file.read(100)
            return address if address.startswith("socket://127.0.0.1:") else ""
    if os.path.isabs(port):
        return port if os.path.exists(port) else ""
    for found in require("serial.tools.list_ports", "home").comports():
        ids = f"usb:{found.vid or 0:04x}:{found.pid or 0:04x}"
        if port.casefold() in (found.device.casefold(), ids, f"{ids}:{found.serial_number}".casefold()):
            return str(found.device)
    return ""


def open_port(port: str, what: str, timeout: float, shared: bool = False) -> Any:
    """A pyserial port. Unless it is `shared`, it must be free, and stays locked meanwhile."""
    if not (found := find_port(port)):
        raise CraniuxError(f"The {what} is not plugged in (there is no {port}).")
    serial = require("serial", "home")
    line = serial.serial_for_url(found, BAUD, timeout=timeout, write_timeout=1, exclusive=None if shared else True)
    line.reset_input_buffer()
    return line


def check_port(port: str) -> None:
    """Refuse before the session what could never open. The hardware itself may come later."""
    require("serial", "home")
    if not port.strip():
        raise CraniuxError("Name the serial port, such as /dev/ttyUSB0, COM3 or usb:0403:6001.", "port")
