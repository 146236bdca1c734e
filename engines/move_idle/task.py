"""The cued move/idle task of McCrimmon et al. (2017)."""

import math

from craniux import Application, Block, Output, Param, Signal, action, scene
from craniux.numerics.self_paced import StartCounter
from craniux.toolkit import Cue

from .scores import IDLE, MOVE, CueScoring, state_and_posterior


class MoveIdleTask(Application, CueScoring):
    """Idle and move cues alternate, and the decoded state switches a light and every device. Each cue is a trial."""

    active = Param(True, "Give cues. Otherwise the subject rests.", live=True)
    online = Param(True, "The decoder drives the light, and cues are scored.", live=True)
    switch = Param(
        "auto", "Switch the light by hand. A fault turns `on` to `off`.", choices=["auto", "on", "off"], live=True
    )
    cues_from = Param("timer", "Where cues come from.", choices=["timer", "markers"])
    cue_seconds = Param(6.0, "Length of a cue.", unit="s", minimum=0.5, maximum=3600, live=True)
    round_cues = Param(20, "Cues between two pauses, while online.", minimum=4, live=True)
    pause_seconds = Param(5.0, "Length of a pause.", unit="s", minimum=0, live=True)
    move_text = Param("GO", "Shown during a move cue.", live=True)
    on_command = Param("move", "Sent to each device when the light goes on.")
    off_command = Param("stop", "Sent when it goes off.")

    cue = Output("`move`, `idle`, or empty between rounds.", plot="text")
    cue_age = Output("Time since the cue began.", unit="s", plot="")
    light = Output("1 while the light and the devices are on.")

    def preflight(self, signal: Signal) -> None:
        self.prepare_cues()
        self.light, self.next_label, self.resumes, self.finished = 0, IDLE, 0.0, False

    def process(self, block: Block) -> None:
        state, posterior = (
            (False, 0.0) if block.invalid else state_and_posterior(block.control, self.input_signal.channels)
        )
        if self.cues_from == "markers":
            before = self.current
            self.follow_markers(block)
            if before and before is not self.current:
                self._end_cue(before, block)
        else:
            self._follow_timer(block)
        if self.online and self.active:
            self.count(block, state, posterior, pause=self.cues_from == "timer" and not self.current)
        else:
            self.in_round = False
            self.starts.add(block.seconds, state, resting=self.online)
        shown = self.current if self.active else None
        self.cue, self.cue_age = (shown.label, shown.age(block)) if shown else ("", 0.0)
        if self.cues_from == "timer" and shown and shown.age(block) + block.seconds >= self.cue_seconds - 1e-9:
            self._end_cue(shown, block)
            self.finished = True
        self._switch(not block.invalid and (self.switch == "on" or (self.switch == "auto" and self.online and state)))

    def _follow_timer(self, block: Block) -> None:
        if self.finished and self.in_round and len(self.rounds[-1].cues) >= self.round_cues:
            self.resumes = block.time + max(self.pause_seconds, block.seconds / 2)
        if not self.active or block.time < self.resumes - 1e-9:
            self.current, self.next_label = None, IDLE
        elif self.finished or not self.current:
            self.current = Cue(self.next_label, block.sample + block.samples, math.inf)
            # Its onset comes back as a marker, by which `evaluate` and other programs find the cues in a run.
            self.cancel_stimuli()
            self.present([scene.Stimulus(self.next_label, duration=self.cue_seconds)])
            self.next_label = MOVE if self.next_label == IDLE else IDLE
        self.finished = False

    def _end_cue(self, cue: Cue, block: Block) -> None:
        scored, outcome = self.rounds[-1].cues[-1] if self.rounds else None, {}
        if scored and scored.onset == cue.onset and scored.blocks:
            outcome = {"decided": scored.decided, "posterior": scored.posteriors / scored.blocks}
        blocks_ago = math.ceil((block.sample - cue.onset) / round(self.input_signal.block_seconds * block.rate))
        self.end_trial(cue=cue.label, **outcome, first_block=block.index - blocks_ago)

    def _switch(self, on: bool) -> None:
        if on != self.light:
            for device in self.device_ids:
                self.command(device, self.on_command if on else self.off_command)
            if self.switch == "on" and not on:
                self.switch = "off"
        self.light = int(on)

    def devices_stopped(self) -> None:
        if self.light and self.switch == "on":
            self.switch = "off"
        self.light = 0

    def task_resumed(self) -> None:
        self.current, self.next_label, self.finished, self.in_round = None, IDLE, False, False

    @action
    def reset_results(self) -> None:
        """Count the results from here on."""
        self.rounds, self.in_round, self.starts = [], False, StartCounter()

    def scene(self) -> list[scene.Shape]:
        shapes = []
        if not (self.active and self.current):
            shapes.append(scene.text((0, 0.15), "Rest", 0.12, scene.GREY))
        elif self.current.label == MOVE:
            shapes.append(scene.text((0, 0.15), self.move_text, 0.4, scene.WHITE))
        if self.online or self.switch != "auto":
            shapes.append(scene.circle((0, -0.45), 0.12, scene.RED if self.light else scene.DARK))
        return shapes
