"""Commands when a control signal crosses a threshold."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from craniux import Application, Block, CraniuxError, Output, Param, Signal, scene
from craniux.toolkit import unknown

_MAX_RULES = 64


@dataclass(frozen=True)
class Rule:
    """One rule's settings. `sign` is 1 for a rise above the threshold, and -1 for a fall below it."""

    command: str
    release: str
    devices: tuple[str, ...]
    dimension: int
    sign: float
    threshold: float
    hysteresis: float
    dwell: float
    refractory: float


@dataclass
class Progress:
    """Where one rule stands: `beyond` is how long the signal has been past the threshold."""

    fired: bool = False
    beyond: float = 0.0
    since_firing: float = 1e30


class ThresholdCrossing(Application):
    """Each rule watches one control signal, and sends its command once that has been past a threshold for a while.

    It fires again only after the signal has come back by the hysteresis, and the refractory time has passed.
    There is a rule for each of `commands`. The other lists hold one value for all rules, or one for each.
    """

    commands: Param[list[str]] = Param(["on"], "What each rule sends when it fires.")
    signals: Param[list[str]] = Param(
        [], "The control signal that a rule watches, by name; by default the first.", kind=list[str], live=True
    )
    directions: Param[list[str]] = Param(["above"], "Where a rule fires: `above` or `below` its threshold.", live=True)
    thresholds: Param[list[float]] = Param([1.0], "In the unit of the control signal.", live=True)
    hysteresis: Param[list[float]] = Param([0.2], "How far back the signal must come.", minimum=0, live=True)
    dwell_seconds: Param[list[float]] = Param(
        [0.1], "How long the signal must stay past the threshold.", unit="s", minimum=0, live=True
    )
    refractory_seconds: Param[list[float]] = Param(
        [0.5], "Least time between two firings of a rule.", unit="s", minimum=0, live=True
    )
    releases: Param[list[str]] = Param(
        [], "What a rule sends when the signal has come back; by default nothing.", kind=list[str], live=True
    )
    send_to: Param[list[str]] = Param([], "The id of a rule's device; by default every device.", kind=list[str])
    resend = Param(False, "After a safe command, fire again without waiting for the signal to come back.", live=True)
    active = Param(True, "Apply the rules. Turning it off releases those that have fired.", live=True)

    fired = Output("For each rule, 1 from when it fires until the signal has come back.", axes=["rule"])

    def preflight(self, signal: Signal) -> None:
        if not 1 <= len(self.commands) <= _MAX_RULES or not all(self.commands):
            raise CraniuxError(f"Give 1 to {_MAX_RULES} commands, none of them empty.", "commands")
        self.progress = [Progress() for _ in self.commands]
        self.counts = dict.fromkeys(self.commands, 0)
        self.levels = np.zeros(signal.size)

    def configure(self) -> None:
        signs = {"above": 1.0, "below": -1.0}
        for key, given, known in (("directions", self.directions, signs), ("send_to", self.send_to, self.device_ids)):
            for name in given:
                if (name.casefold() if key == "directions" else name) not in known:
                    raise unknown("direction" if key == "directions" else "device", name, known, key)
        columns = (
            self.commands,
            self._for_each_rule("releases", self.releases or [""]),
            self._for_each_rule("send_to", [(each,) for each in self.send_to] or [self.device_ids]),
            self._for_each_rule("signals", self.input_signal.pick(self.signals, "signals") or [0]),
            self._for_each_rule("directions", [signs[each.casefold()] for each in self.directions]),
            *(
                self._for_each_rule(key, getattr(self, key))
                for key in ("thresholds", "hysteresis", "dwell_seconds", "refractory_seconds")
            ),
        )
        self._rules = [Rule(*settings) for settings in zip(*columns, strict=True)]

    def _for_each_rule(self, key: str, values: list[Any]) -> list[Any]:
        count = len(self.commands)
        if len(values) not in (1, count):
            raise CraniuxError(f"It has {len(values)} values for {count} commands. Give one, or one for each.", key)
        return values * count if len(values) == 1 else values

    def process(self, block: Block) -> None:
        self.levels = block.control
        firing = []
        for rule, progress in zip(self._rules, self.progress, strict=True):
            progress.since_firing += block.seconds
            if block.invalid:
                continue
            excess = rule.sign * (self.levels[rule.dimension] - rule.threshold) if self.active else -np.inf
            progress.beyond = progress.beyond + block.seconds if excess > 0 else 0.0
            if progress.fired:
                if excess <= -rule.hysteresis:
                    progress.fired = False
                    self._send(rule, rule.release)
            elif (
                excess > 0 and progress.beyond >= rule.dwell - 1e-9 and progress.since_firing >= rule.refractory - 1e-9
            ):
                progress.fired, progress.since_firing = True, 0.0
                firing.append(rule)
        # After the releases, so that one rule's release cannot undo another's command of the same block.
        for rule in firing:
            self.counts[rule.command] += 1
            self._send(rule, rule.command)
        self.fired = np.array([progress.fired for progress in self.progress], float)

    def _send(self, rule: Rule, text: str) -> None:
        if text:
            for device in rule.devices:
                self.command(device, text)
            if not rule.devices:
                self.event(text, "command")

    def devices_stopped(self) -> None:
        for progress in self.progress:
            progress.beyond, progress.fired = 0.0, progress.fired and not self.resend

    def results(self) -> dict[str, Any]:
        return {"crossings": sum(self.counts.values()), "commands": dict(self.counts)}

    def scene(self) -> list[scene.Shape]:
        span = 2 * max(abs(rule.threshold) + rule.hysteresis for rule in self._rules) or 1.0
        pitch = min(0.5, 1.9 / len(self._rules))
        shapes = []
        for number, (rule, progress) in enumerate(zip(self._rules, self.progress, strict=True)):
            x, width = pitch * (number - (len(self._rules) - 1) / 2), 0.5 * pitch
            level, mark = 0.7 * np.clip(np.array([self.levels[rule.dimension], rule.threshold]) / span, -1, 1)
            colour = scene.GREEN if progress.fired else scene.BLUE if self.active else scene.GREY
            shapes += [
                scene.rectangle((x, 0), (width, 1.4), scene.DARK),
                scene.rectangle((x, level / 2), (width, abs(level)), colour),
                scene.line([(x - 0.7 * width, mark), (x + 0.7 * width, mark)], scene.ORANGE),
                scene.text((x, -0.82), rule.command, min(0.08, 1.6 * pitch / len(rule.command))),
            ]
        return shapes
