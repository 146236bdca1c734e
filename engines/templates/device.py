"""A device to start from."""

import sys

from craniux import Device, Param


class Template(Device):
    """Prints each command to the session's log."""

    label = Param("device", "Printed before each command.")

    def open(self) -> None:
        """Connect to the hardware here. After an exception, the framework closes and tries again."""

    def send(self, command: str) -> None:
        print(f"{self.label}: {command}", file=sys.stderr, flush=True)

    def close(self) -> None:
        """Disconnect here. It is also called after a failed `open`."""
