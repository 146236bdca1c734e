"""A simulated user of two hand exoskeletons (Nann et al. 2020)."""

import numpy as np

from craniux import Array, Block, Param, Signal

from ..sources.scalp import ScalpSource

_SACCADE_SECONDS = 0.03
_LOOK_SECONDS = {"look": (0.35, 0.6), "hold": (1.5, 1.9)}
_RETRY_SECONDS = 4.0
# What the subject does in free practice, with one hand and then the other, and for how long.
_PRACTICE = (("hold", 3.0), ("move", 6.0), ("rest", 2.0), ("look", 4.0))
_OFFSETS = np.array([350.0, -220.0, 140.0, -90.0])


class SimulatedEegEog(ScalpSource):
    """Simulated EEG, and EOG from beside the eyes, of a subject who follows the feedback's `cue`.

    The mu rhythm has a steady part, which makes it far easier than a person. When `realistic`, all of it is irregular.
    Each eye electrode has an offset, noise and a share of the blinks. Looks leak into the frontal and temporal EEG.
    """

    channels = Param(["F3", "T7", "C3", "P3", "Cz", "F4", "T8", "C4", "P4"], "Sites of the 10-10 system.")
    rate = Param(1000.0, "Samples a second.", unit="Hz", minimum=125, maximum=20_000)
    block_size = Param(40, "Samples in a block.", minimum=1, maximum=100_000)
    depth = Param(0.65, "How strongly the subject responds; 0 for not at all.", minimum=0, maximum=1, live=True)
    mu = Param(4.0, "RMS of the irregular part of the mu rhythm.", unit="µV", minimum=0, maximum=1e6, live=True)
    steady_mu = Param(8.0, "RMS of its steady part, at rest.", unit="µV", minimum=0, maximum=1e6, live=True)
    mu_hz = Param(11.0, "Frequency of the steady part.", unit="Hz", minimum=1, maximum=60)
    ipsilateral = Param(0.6, "The other hemisphere's share of an effort.", minimum=0, maximum=1, live=True)
    look = Param(400.0, "EOGR - EOGL in a full look to the right.", unit="µV", minimum=-1e6, maximum=1e6, live=True)
    look_delay = Param(0.55, "Median time from a cue to its look.", unit="s", minimum=0, maximum=60, live=True)
    vertical = Param(False, "Add the electrodes EOGU and EOGD, above and below an eye.")

    real_response = 0.3

    @property
    def mu_level(self) -> float:
        return float(np.hypot(self.mu, self.steady_mu)) if self.realistic else self.mu

    def preflight(self) -> Signal:
        signal = self.prepare_scalp()
        eyes = ("EOGL", "EOGR", "EOGU", "EOGD")[: 4 if self.vertical else 2]
        self._signal = signal.replace(channels=(*signal.channels, *eyes))
        self._gaze_gains = np.append(
            0.15 * (self.spread("F8") - self.spread("F7")), [-0.5, 0.5, 0.03, 0.0][: len(eyes)]
        )
        self._eye_blinks, self._eye_offsets = np.array([0.35, 0.25, 1.6, -0.4])[: len(eyes)], _OFFSETS[: len(eyes)]
        self._mu_gains = np.array([self.spread(site, 20.0) for site in ("C3", "C4")])
        self.mu_phases = np.array([0.0, 2.0])
        self.instruction: list[str | int] = []
        self.cue_began = self.gaze = self.aim = 0.0
        self.look_until = self.next_look = 0.0
        return self._signal

    def read(self, block: Block) -> Array:
        act, _, side = self._intention(block).partition("-")
        if act in (*_LOOK_SECONDS, "blink") and block.time >= self.next_look:
            self._start_look(act, side, block.time)
        efforts = {"left": (self.ipsilateral, 1.0), "right": (1.0, self.ipsilateral)}
        eeg = self.scalp(block, *(efforts.get(side, (0.0, 0.0)) if act == "move" else (0.0, 0.0)))
        if not self.realistic:
            eeg += self._steady_mu(block) @ self._mu_gains
        eog = self._eye_offsets + 8 * self.rng.standard_normal((block.samples, len(self._eye_offsets)))
        eog += np.outer(self.blink * self.blink_wave, self._eye_blinks)
        looks = np.outer(self.look * self._gaze(block), self._gaze_gains)
        return self.recorded(block, np.hstack([eeg, eog]) + looks)

    def _steady_mu(self, block: Block) -> Array:
        """Samples x hemispheres. Its phase wanders, and it waxes and desynchronises with the irregular part."""
        steps = self.rng.normal(2 * np.pi * self.mu_hz / self.rate, np.sqrt(1 / self.rate), (block.samples, 2))
        phases = self.mu_phases + steps.cumsum(axis=0)
        self.mu_phases = phases[-1] % (2 * np.pi)
        level = self.steady_mu * np.exp(0.15 * self.waxing[:2]) * (1 - self.depth * self.desynchronised)
        return np.asarray(np.sqrt(2) * level * np.sin(phases))

    def _intention(self, block: Block) -> str:
        cue, trial = str(block.feedback.get("cue", "")), block.feedback.get("trial", 0)
        if cue != "practice":
            self.cue_began = block.time
        else:
            rounds, time = divmod(block.time - self.cue_began, sum(seconds for _, seconds in _PRACTICE))
            phase = int(np.searchsorted(np.cumsum([seconds for _, seconds in _PRACTICE]), time, "right"))
            cue = f"{_PRACTICE[phase][0]}-{'right' if rounds % 2 else 'left'}"
        if self.instruction != [cue, trial]:
            self.instruction = [cue, trial]
            self.next_look = max(self.look_until, block.time + self.look_delay * self.rng.lognormal(0, 0.25))
        return cue

    def _start_look(self, act: str, side: str, time: float) -> None:
        self.next_look = time + _RETRY_SECONDS
        if act == "blink":
            self.blink_age = 0.0
        else:
            self.look_until = time + self.rng.uniform(*_LOOK_SECONDS[act])
            self.aim = (1 if side == "right" else -1) * self.rng.normal(1, 0.05)

    def _gaze(self, block: Block) -> Array:
        """From -1 (far left) to 1, for each sample."""
        aim = self.aim if block.time < self.look_until else 0.0
        course = aim + (self.gaze - aim) * np.exp(-np.arange(1, block.samples + 1) / (self.rate * _SACCADE_SECONDS))
        self.gaze = float(course[-1])
        return np.asarray(course)
