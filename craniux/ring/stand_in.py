"""Stops the devices of an application that is dead or frozen. Every other process on its host is ready to."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from craniux.engine import registry
from craniux.engine.slot import Slot
from craniux.messages.parts import PartConfig
from craniux.ring.device_driver import REPEAT_SECONDS, brief
from craniux.transport.pulse import Pulse

_LOOK_SECONDS = 0.04
_IDLE_SECONDS = 0.2
# A claim that is not renewed for this long is that of a process which has died or frozen too.
_CLAIM_SECONDS = 0.1
_ANSWER_SECONDS = 3.0
_RETRY_SECONDS = 1.0
_LEAVING_SECONDS = 1.0


class StandIn:
    """Watches the pulse on a thread. `log` takes a line that begins with its level.

    The parent stands in first, and has a researcher's own devices loaded beforehand. The others wait a moment longer.
    """

    def __init__(self, pulse: Pulse, log: Callable[[str], None], is_parent: bool = False) -> None:
        self._pulse, self._log, self._is_parent = pulse, log, is_parent
        self._loaded: list[PartConfig] = []
        self._senders: list[threading.Thread] = []
        self._retry_at = 0.0
        self._leave_at = float("inf")
        self._leaving = threading.Event()
        self._thread = threading.Thread(target=self._watch, name="stand-in", daemon=True)
        self._thread.start()

    def _watch(self) -> None:
        pulse, delay = self._pulse, 0.0 if self._is_parent else _LOOK_SECONDS
        while True:
            now = time.monotonic()
            if self._is_parent:
                pulse.parent_seen_at = now
            self._load(pulse.devices)
            unsafe = pulse.may_move and pulse.answered != pulse.minded_until
            if unsafe and now > max(pulse.minded_until + delay, pulse.claimed_at + _CLAIM_SECONDS, self._retry_at):
                self.stop_devices()
                self._retry_at = time.monotonic() + _RETRY_SECONDS * (pulse.answered != pulse.minded_until)
            elif self._leaving.is_set() and (not unsafe or now > self._leave_at):
                return
            if self._leaving.is_set():
                time.sleep(_LOOK_SECONDS)
            else:
                self._leaving.wait(_LOOK_SECONDS if self._loaded else _IDLE_SECONDS)

    def _load(self, devices: list[PartConfig]) -> None:
        """So that the safe command does not wait for an import."""
        if devices is not self._loaded:
            self._loaded = devices
            for config in devices:
                if self._is_parent or not registry.split_file_reference(config["reference"]):
                    with suppress(Exception):
                        registry.load("device", config["reference"])

    def stop_devices(self) -> dict[str, str]:
        """Send each device its safe command. Returns, by its key, why that failed; empty text if it did not."""
        pulse, minded_until = self._pulse, self._pulse.minded_until
        keys = {f"application.{config['id']}": config for config in pulse.devices}
        outcomes: dict[str, str] = {}
        self._senders = [
            threading.Thread(target=self._send, args=(key, config, minded_until, outcomes), daemon=True)
            for key, config in keys.items()
        ]
        pulse.claimed_at = began = time.monotonic()
        for sender in self._senders:
            sender.start()
        while len(outcomes) < len(keys) and time.monotonic() < began + _ANSWER_SECONDS:
            time.sleep(0.005)
            pulse.claimed_at = time.monotonic()
        failures = {
            key: outcomes.get(key, f"{key} may not have had its safe command: it does not answer.") for key in keys
        }
        if not any(failures.values()):
            pulse.answered = minded_until
        for key, failure in failures.items():
            self._log(f"ERROR {failure}" if failure else f"INFO {key} was sent its safe command.")
        return failures

    def _send(self, key: str, config: PartConfig, minded_until: float, outcomes: dict[str, str]) -> None:
        try:
            device = Slot("application", config, 0).component
            device.standing_in = True
            device.configure()
            try:
                device.open()
                device.send(device.safe_command)
                unheard = device.why_unheard()
                outcomes[key] = unheard and f"{key} could not be sent its safe command: {unheard}"
                pauses = [*(() if device.confirms_commands else REPEAT_SECONDS), device.seconds_to_boot()]
                for pause in filter(None, pauses):
                    time.sleep(pause)
                    if self._pulse.minded_until != minded_until:
                        # The application is back, and must know of every command.
                        break
                    device.send(device.safe_command)
            finally:
                device.close()
        except Exception as error:
            outcomes.setdefault(key, f"{key} could not be sent its safe command: {brief(error)}")

    def close(self) -> None:
        """The last process to leave must not leave a device moving."""
        self._leave_at = time.monotonic() + _LEAVING_SECONDS
        self._leaving.set()
        deadline = self._leave_at + _ANSWER_SECONDS
        self._thread.join(deadline - time.monotonic())
        for sender in self._senders:
            sender.join(max(0.0, deadline - time.monotonic()))


@contextmanager
def standing_by(pulse: Pulse | None) -> Iterator[None]:
    """For a child process, whose standard error is its log. That may lead to a parent that is dead."""

    def log(line: str) -> None:
        with suppress(OSError):
            print(line, file=sys.stderr, flush=True)

    stand_in = pulse and StandIn(pulse, log)
    try:
        yield
    finally:
        if stand_in:
            stand_in.close()
