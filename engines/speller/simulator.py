"""A simulated user of the P300 speller."""

from typing import Any

import numpy as np

from craniux import Array, Block, Marker, Output, Param, Signal

from ..sources.scalp import ScalpSource
from .planning import next_press
from .symbols import DELETE, PAUSE, next_key, same_text

_SITES = ["Fz", "C3", "Cz", "C4", "CPz", "P7", "P3", "Pz", "P4", "P8", "PO7", "PO8", "O1", "O2"]
# Site, spread in degrees, latency after the P300's in s, SD in s, and height relative to the P300.
_TARGET_WAVES = (("Pz", 35.0, 0.0, 0.06, 1.0), ("PO7", 22.0, -0.13, 0.025, -0.45), ("PO8", 22.0, -0.13, 0.025, -0.45))
_VISUAL_WAVE = ("Oz", 25.0, 0.11, 0.02, 1.5)
_WAVE_SDS = 4
_SWINGS_IN_A_JOLT = 8


class SimulatedP300(ScalpSource):
    """A subject who attends the marked symbol, or else writes `wants` and corrects mistakes.

    Each flash that a display reports gives a small visual response. A flash of the attended symbol also gives an
    N200 and a P300, whose latency and height vary. An artefact is a jolt of the headset, which swings every electrode.
    """

    channels = Param(_SITES, "Sites of the 10-10 system.")
    pink = Param(7.0, "RMS of the 1/f background.", unit="µV", minimum=0, maximum=1e6, live=True)
    blinks_per_minute = Param(4.0, "How often the subject blinks, on average.", minimum=0, maximum=120, live=True)
    wants = Param("HELLO WORLD", "What the subject writes, unless there is a prompt.", live=True)
    route = Param(["Keyboard"], "What the subject chooses on a page that lacks the key it wants.", live=True)
    chooses: Param[list[str]] = Param(
        [], "Symbols that the subject chooses in turn, in place of writing. It then rests.", kind=list[str], live=True
    )
    attending = Param(True, "Whether the subject attends to any symbol.", live=True)
    p300 = Param(20.0, "Height of the P300 at Pz, at a `depth` of 1.", unit="µV", minimum=0, maximum=1e6, live=True)
    latency = Param(0.33, "Mean latency of the P300.", unit="s", minimum=0.2, maximum=1, live=True)
    jitter = Param(0.025, "SD of that latency.", unit="s", minimum=0, maximum=0.5, live=True)
    artefacts_per_minute = Param(2.0, "How often the headset is jolted.", minimum=0, maximum=600, live=True)
    artefact = Param(200.0, "SD of the swings of a jolt.", unit="µV", minimum=0, maximum=1e6, live=True)

    intended = Output("A selection's number, and the symbol that the subject attends in it.", plot="")
    said_all = Output("True once the subject has written what it wanted, or has given up.", plot="")

    def preflight(self) -> Signal:
        signal = self.prepare_scalp()
        self._target_gains = [self.spread(site, degrees) for site, degrees, *_ in _TARGET_WAVES]
        self._visual_gains = self.spread(*_VISUAL_WAVE[:2])
        self.attended: list[int] = []
        self.tries = 0
        self.errand: list[str] = []
        self.errand_done = 0
        self.writer: dict[str, Any] | None = None
        # Gaussian waves under way: the time of the peak, the SD, and the height at each channel.
        self.waves: list[tuple[float, float, Array]] = []
        return signal

    def read(self, block: Block) -> Array:
        if self.errand != self.chooses:
            self.errand, self.errand_done = list(self.chooses), 0
        self.errand_done += [block.feedback.get("chosen")] == self.errand[self.errand_done : self.errand_done + 1]
        if task := block.feedback.get("task"):
            self.writer = block.feedback.get("writer")
            symbol = self._aim(task, block.feedback["symbols"])
            self.attended = [] if symbol is None or not self.attending else [task["selection"], symbol]
            if self.attended:
                self.intended = self.attended
        for marker in block.markers:
            if marker.kind == "stimulus":
                self._respond(marker)
        if self.rng.random() < self.artefacts_per_minute * block.seconds / 60:
            self._jolt(block.time)
        samples = self.scalp(block)
        times = block.time + np.arange(block.samples) / self.rate
        self.waves = [wave for wave in self.waves if wave[0] + _WAVE_SDS * wave[1] > block.time]
        if self.waves:
            peaks, widths, heights = (np.array(each) for each in zip(*self.waves, strict=True))
            samples += np.exp(-0.5 * ((times[:, None] - peaks) / widths) ** 2) @ heights
        return self.recorded(block, samples)

    def _aim(self, task: dict[str, Any], names: list[str]) -> int | None:
        if task["cue"] is not None:
            return int(task["cue"])
        if self.errand:
            return next((names.index(name) for name in self.errand[self.errand_done :][:1] if name in names), None)
        wanted, keys = task["prompt"] or self.wants, task["keys"]
        self.tries += self.attending
        if same_text(task["text"], wanted) or self.tries > 10 + 4 * len(wanted):
            self.said_all, self.tries = True, 0
            return None
        if task["asleep"]:
            return int(keys.index(PAUSE))
        key = next_press(self.writer, keys, wanted) if self.writer else next_key(task["text"], wanted, keys)
        if key is None and DELETE not in keys:
            return next((names.index(name) for name in self.route if name in names), None)
        return key

    def _respond(self, flash: Marker) -> None:
        onset = flash.sample / self.rate
        self.waves.append((onset + _VISUAL_WAVE[2], _VISUAL_WAVE[3], _VISUAL_WAVE[4] * self._visual_gains))
        selection, symbol = self.attended or (0, 0)
        if flash.data.get("selection") == selection and symbol in flash.data["group"]:
            peak = onset + self.latency + self.jitter * self.rng.standard_normal()
            height = self.response * self.p300 * self.rng.lognormal(0, 0.25)
            for (_, _, after, width, share), gains in zip(_TARGET_WAVES, self._target_gains, strict=True):
                self.waves.append((peak + after, width, height * share * gains))

    def _jolt(self, time: float) -> None:
        for _ in range(_SWINGS_IN_A_JOLT):
            heights = self.artefact * self.rng.standard_normal(len(self.channels))
            self.waves.append((time + self.rng.uniform(0.2, 0.6), self.rng.uniform(0.015, 0.05), heights))
