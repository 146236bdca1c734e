"""A motorised glove and a gripper on serial ports. They speak our own protocol, and have met only their emulators."""

import time
from typing import Any, ClassVar

from craniux import CraniuxError, Device, Param

from .ports import PORT_HELP, check_port, find_port, open_port

_ANSWER_SECONDS = 1.0
_BOOT_SECONDS = 3.0
_GREETING_SECONDS = 0.25


class SerialEffector(Device):
    """Takes `close`, `open`, `stop` and `alive`. Each becomes a line of text, which the hardware must confirm."""

    identity: ClassVar[str]
    confirms_commands = True

    port = Param("", PORT_HELP)
    speed = Param(60, "How fast it closes and opens.", unit="%", minimum=10, maximum=100, live=True)
    delay = Param(0.0, "How long it waits before it moves.", unit="s", minimum=0, maximum=3, live=True)
    heartbeat_seconds = Param(0.5, "The hardware stops after 2 s of silence.", unit="s", minimum=0.05, maximum=1)

    _line: Any = None

    def plugged_in(self) -> bool:
        return bool(find_port(self.port))

    def configure(self) -> None:
        check_port(self.port)

    def open(self) -> None:
        self._line = open_port(self.port, self.identity, _GREETING_SECONDS, shared=self.standing_in)
        # Ports trade names when they are plugged in again, and one device must not get another's commands.
        if (found := self._identify()) != f"{self.identity} 1":
            raise CraniuxError(f"{self.port} is '{found:.40}', not the {self.identity}. Check the cables.")
        self._line.timeout = _ANSWER_SECONDS

    def _identify(self) -> str:
        """A board that resets as its port opens is deaf at first, so it is asked until it has booted."""
        deadline = time.monotonic() + _BOOT_SECONDS
        while True:
            try:
                return self._ask("ID")
            except CraniuxError:
                if time.monotonic() > deadline:
                    raise
                time.sleep(_GREETING_SECONDS / 5)

    def motion(self) -> str:
        """What follows CLOSE and OPEN."""
        return f"{self.speed} {round(self.delay * 1000)}"

    def send(self, command: str) -> None:
        lines = {"close": f"CLOSE {self.motion()}", "open": f"OPEN {self.motion()}", "stop": "STOP", "alive": "PING"}
        if command not in lines:
            raise CraniuxError(f"The {self.identity} has no command '{command:.40}'. Use {', '.join(lines)}.")
        self._ask(lines[command])

    def _ask(self, line: str) -> str:
        # An answer that came late, or to another process, must not pass for this one.
        self._line.read(self._line.in_waiting)
        self._line.write(f"{line}\n".encode())
        answer: str = self._line.read_until(b"\n", 80).decode("ascii", "replace")
        if not (answer.startswith("OK") and answer.endswith("\n")):
            raise CraniuxError(f"The {self.identity} did not confirm {line} ({answer.strip() or 'no answer'}).")
        return answer[2:].strip()

    def close(self) -> None:
        if self._line:
            self._line.close()


class Glove(SerialEffector):
    """A motorised glove that closes and opens the subject's hand. Its safe state is to stay as it is."""

    identity = "glove"


class Gripper(SerialEffector):
    """A gripper on the table or the chair. Its safe state is to stay as it is."""

    identity = "gripper"

    force = Param(10, "The hardest that it grips.", unit="N", minimum=1, maximum=40, live=True)

    def motion(self) -> str:
        return f"{super().motion()} {self.force}"
