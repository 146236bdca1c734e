"""A device on a serial port, such as a microcontroller."""

from typing import Any

from craniux import CraniuxError, Device, Param
from craniux.errors import require

_WRITE_SECONDS = 0.25


class SerialDevice(Device):
    """Writes each command to a serial port as a line of UTF-8 text."""

    port = Param("", "The port, such as COM3 or /dev/ttyACM0.")
    baud = Param(115_200, "Bits a second.", minimum=50, maximum=20_000_000)
    ending = Param("\n", "Added to each command.")
    boot_seconds = Param(
        2.0,
        "How long it is deaf after its port opens, as an Arduino is; 0 if it is not.",
        unit="s",
        minimum=0,
        maximum=10,
    )

    _line: Any = None
    _torn = False

    def configure(self) -> None:
        self._serial = require("serial", "serial")

    def open(self) -> None:
        if not self.port:
            raise CraniuxError("It has no port. Give one, such as COM3 or /dev/ttyACM0.", "port")
        self._line = self._serial.Serial(
            self.port, self.baud, timeout=0, write_timeout=_WRITE_SECONDS, exclusive=None if self.standing_in else True
        )

    def seconds_to_boot(self) -> float:
        return self.boot_seconds

    def send(self, command: str) -> None:
        # Nobody reads the answers, and a device that cannot get rid of them may stop listening.
        self._line.reset_input_buffer()
        # After a write that failed half-way, the safe command must not be taken for the rest of that line.
        text, self._torn = self.ending * self._torn + command + self.ending, True
        self._line.write(text.encode())
        self._torn = False

    def close(self) -> None:
        line, self._line = self._line, None
        if line:
            try:
                if self._torn:
                    # Commands that still wait must not run later.
                    line.reset_output_buffer()
            finally:
                line.close()
