"""Closes and opens a hand at home, and prompts the subject for calibration (Davis et al. 2022)."""

from typing import Any

from craniux import Application, Block, CraniuxError, Output, Param, Signal, action, scene
from craniux.toolkit import verdicts

from .prompts import MOVE, NO_LABEL, REST, PromptScore

_WORDS = {REST: "REST", MOVE: "MOVE"}
_MOST_MISSED = 2


class PromptedGrasp(Application):
    """Sends each device `close` while the decoder says move, and `open` while it says rest.

    `start_prompts` shows REST and MOVE in turn. A window's label is the prompt that a display was showing at its end,
    and `accuracy` counts every labelled window since then.
    """

    prompt_seconds = Param(300.0, "Length of a calibration or a test.", unit="s", minimum=10, maximum=1800, live=True)
    shortest_seconds = Param(6.0, "The shortest prompt.", unit="s", minimum=1, maximum=60, live=True)
    longest_seconds = Param(10.0, "The longest prompt.", unit="s", minimum=1, maximum=60, live=True)
    closed_loop = Param(False, "Move the device during the prompts too.", live=True)
    enabled = Param(True, "Move the device at all. Otherwise it holds still, and all else goes on.", live=True)
    settle_seconds = Param(
        1.2, "After a fault, the wait for the decoder's window to fill again.", unit="s", minimum=0, maximum=10
    )

    prompt = Output("The prompt that was asked for: MOVE, REST, or none.", plot="text")
    label = Output("The prompt that was showing at the end of the block: 1 for MOVE, 0 for REST, -1 for none.")
    grasp = Output("The last command to the devices: close, open or stop.", plot="text")

    def preflight(self, signal: Signal) -> None:
        self._move = signal.pick(["move"])[0]
        self.score = PromptScore()
        self.prompt, self.grasp = "", "stop"
        self.moves, self.last_move = 0, ""
        # In blocks: of the prompts in all, what is left of them and of this one, and the time since a fault.
        self.total = self.left = self.left_of_prompt = self.settled = 0
        self.missed = 0

    def configure(self) -> None:
        if self.shortest_seconds > self.longest_seconds:
            raise CraniuxError("The shortest prompt cannot be longer than the longest.", "shortest_seconds")

    def _blocks(self, seconds: float) -> int:
        return round(seconds / self.input_signal.block_seconds)

    @action
    def start_prompts(self) -> None:
        """Show REST and MOVE in turn for `prompt_seconds`, and score the decoder afresh."""
        self.stop_prompts()
        self.score, self.missed = PromptScore(), 0
        self.total = self.left = self._blocks(self.prompt_seconds)
        self.set_progress("start_prompts", 0)

    @action
    def stop_prompts(self) -> None:
        """End the prompts early."""
        if self.prompt:
            self.cancel_stimuli()
        self.prompt, self.left, self.left_of_prompt, self.score.shown = "", 0, 0, []
        self.set_progress("start_prompts", 1)

    def process(self, block: Block) -> None:
        needed = self.input_signal.electrodes or block.bad_channels
        if any(name in needed for name in block.bad_channels):
            block.invalid = block.invalid or "lost electrode"
        self._take_onsets(block)
        # A calibration is one way out of other levels, so those windows are labelled.
        self.label = self.score.label(block) if block.invalid in ("", verdicts.OTHER_LEVELS) else NO_LABEL
        moving, deciding = bool(block.control[self._move]), block.get("trained", True)
        if deciding:
            self.score.count(NO_LABEL if block.invalid else self.label, moving, block.seconds)
        self._advance_prompts()
        self.settled += 1
        grasp = self.grasp
        if not (deciding and self.enabled) or block.invalid or (self.prompt and not self.closed_loop):
            grasp = "stop"
        elif self.settled > self._blocks(self.settle_seconds):
            grasp = "close" if moving else "open"
        if grasp != self.grasp:
            for device in self.device_ids:
                self.command(device, grasp)
            if grasp != "stop" and self.device_ids:
                self.moves, self.last_move = self.moves + 1, grasp
        self.grasp, self.prompt = grasp, self.prompt

    def _take_onsets(self, block: Block) -> None:
        for marker in block.markers:
            if self.prompt and marker.label in _WORDS.values():
                self.missed = self.missed + 1 if marker.kind == "missed" else 0
                if marker.kind == "stimulus":
                    self.score.show(marker.sample, marker.duration, MOVE if marker.label == "MOVE" else REST)
        if self.prompt and self.missed >= _MOST_MISSED:
            self.stop_prompts()
            self.fail("start_prompts", "The prompts are not being shown. Keep the display open, and start again.")

    def _advance_prompts(self) -> None:
        if not self.left:
            if self.prompt:
                self.stop_prompts()
            return
        if not self.left_of_prompt:
            drawn = self.rng.integers(self._blocks(self.shortest_seconds), self._blocks(self.longest_seconds) + 1)
            self.left_of_prompt = min(self.left, max(1, int(drawn)))
            self.prompt = "MOVE" if self.prompt == "REST" else "REST"
            words = scene.text((0, 0), self.prompt, 0.4, scene.GREEN if self.prompt == "MOVE" else scene.WHITE)
            seconds = self.left_of_prompt * self.input_signal.block_seconds
            self.present([scene.Stimulus(self.prompt, duration=seconds, shapes=[words])])
        self.set_progress("start_prompts", 1 - self.left / self.total)
        self.left, self.left_of_prompt = self.left - 1, self.left_of_prompt - 1

    def task_resumed(self) -> None:
        self.prompt, self.left_of_prompt, self.score.shown = "", 0, []

    def cut_short(self, action: str) -> None:
        self.stop_prompts()

    def devices_stopped(self) -> None:
        self.grasp, self.settled = "stop", 0

    def scene(self) -> list[scene.Shape]:
        return [scene.circle((0, -0.6), 0.15, scene.BLUE, filled=self.grasp == "close")]

    def results(self) -> dict[str, Any]:
        return self.score.results() | ({"moves": self.moves, "last_move": self.last_move} if self.moves else {})
