"""The bilateral hand exoskeleton task (Nann et al. 2020)."""

import textwrap
from typing import Any

import numpy as np

from craniux import Application, Block, CraniuxError, Output, Param, Signal, action, scene
from craniux.toolkit import verdicts

from .drawing import draw
from .hands import LEFT, RIGHT, SIDES, STOP, Commands, Hands
from .scores import score
from .trials import Trial, prerequisite

_CONTROLS = ("crossed", "new_look", "short_look", "long_look", "erd_left", "erd_right")
_QUESTIONS = [
    "I had no side effects or discomfort.",
    "The instructions were easy to follow.",
    "The control was reliable and practical.",
    "The eye commands were easy to learn.",
    "The eye commands were comfortable.",
    "I would use this control with real exoskeletons.",
]


def _side(look: float) -> int | None:
    return None if look == 0 else RIGHT if look > 0 else LEFT


def _hindrance(invalid: str) -> str:
    """What the subject is told of an invalid block. One that is only late or follows a gap is over at once."""
    if invalid == verdicts.RESTING:
        return "Rest: keep still, and do not think of moving."
    lasting = invalid == verdicts.OTHER_LEVELS or invalid.startswith(verdicts.LOST_ELECTRODE)
    return "The signal is disturbed, so the hands stay still." * lasting


class Bilateral(Application):
    """Two hands: a long look selects one, ERD closes it, any look halts it, and a short look toward it opens it.

    The devices `left` and `right` are sent `close`, `open` and `stop`. Each run is an action. Hands close only in
    practice and in the task's trials.
    """

    travel_seconds = Param(2.0, "Time for a hand to close or open fully.", unit="s", minimum=0.1, maximum=60)
    lock_seconds = Param(1.0, "Time without ERD before a vetoed hand may close again.", unit="s", minimum=0, live=True)
    short_looks = Param(5, "Short looks to each side in the eye run.", minimum=0, maximum=100, live=True)
    long_looks = Param(3, "Long looks to each side in the eye run.", minimum=0, maximum=100, live=True)
    blinks = Param(5, "Blinks in the eye run, if there is a vertical channel.", minimum=0, maximum=100, live=True)
    look_seconds = Param(2.5, "Length of a cue in the eye run.", unit="s", minimum=0.1, live=True)
    cues = Param(20, "Cues in an imagery run: left, right and rest in equal parts.", minimum=1, maximum=1000, live=True)
    cue_seconds = Param(5.0, "Length of each of them.", unit="s", minimum=0.1, live=True)
    cue_interval = Param([4.0, 6.0], "Shortest and longest pause between cues.", unit="s", minimum=0, live=True)
    grasps = Param(6, "Grasps with each hand in the task.", minimum=0, maximum=1000, live=True)
    rests = Param(4, "Rest trials with each hand active.", minimum=0, maximum=1000, live=True)
    vetoes = Param(3, "Times that the computer closes each hand, to be stopped.", minimum=0, maximum=1000, live=True)
    time_limit = Param(10.0, "The longest trial, and the length of a rest.", unit="s", minimum=0.1, live=True)
    task_interval = Param([5.0, 7.0], "Shortest and longest pause between trials.", unit="s", minimum=0, live=True)
    short_tone = Param(880.0, "Sound for a short look; 0 for none.", unit="Hz", minimum=0, maximum=20_000, live=True)
    long_tone = Param(440.0, "Sound for a long look; 0 for none.", unit="Hz", minimum=0, maximum=20_000, live=True)
    questions = Param(_QUESTIONS, "Statements for the subject to rate.")
    ratings: Param[list[int]] = Param(
        [], "For each, 1 (disagree) to 5 (agree); 0 if not rated.", minimum=0, maximum=5, live=True, kind=list[int]
    )

    cue = Output("What the subject is to do, such as `move-left`; empty in a pause.", plot="")
    trial = Output("The number of the newest instruction.", plot="")
    closure = Output("How far the left and the right hand are closed.", axes=["hand"], plot="hands")
    selected = Output("The active hand: 0 for left, 1 for right, -1 for none.", plot="")
    rated = Output("Whether every statement has a rating.", plot="")
    scores = Output("The results so far.", plot="", view_only=True)

    def preflight(self, signal: Signal) -> None:
        if not set(_CONTROLS) <= set(signal.channels):
            raise CraniuxError(f"It needs a control signal with {', '.join(_CONTROLS)}. Use the eeg-eog decoder.")
        for device in set(self.device_ids) - set(SIDES):
            raise CraniuxError(f"The device '{device}' would get no command. Call it 'left' or 'right'.")
        self._controls = signal.pick(_CONTROLS)
        self.hands = Hands()
        self.sent = [STOP, STOP]
        self.running, self.planned, self.pause, self.trial = "", 0, 0.0, 0
        self.plan: list[Trial] = []
        self.current: Trial | None = None
        self.levels: list[float] | None = None
        self.advice = self.hindrance = ""
        self.reset_results()

    def configure(self) -> None:
        for key in ("cue_interval", "task_interval"):
            if len(interval := getattr(self, key)) != 2 or interval[0] > interval[1]:
                raise CraniuxError("Give the shortest and then the longest pause, as in [4, 6].", key)
        if len(self.ratings) > len(self.questions):
            raise CraniuxError(f"There are only {len(self.questions)} statements to rate.", "ratings")

    def process(self, block: Block) -> None:
        crossed, new, short, long, left, right = block.control[self._controls].tolist()
        commands = Commands(crossed > 0, _side(new), _side(short), _side(long), (left > 0, right > 0))
        if self.running == "run_task" and block.get("looks_unreliable"):
            # The computer would close a hand that is to be stopped, and the grasps would count as the subject's misses.
            self.end_run()
            self.warn("The task is ended, since a look might not stop a hand. Repeat the eye run, and then the task.")
        if block.invalid:
            # Of an invalid block only a veto counts, or the closing would go on once blocks are valid again.
            if commands.crossed:
                self.hands.veto(self.lock_seconds)
            commands = Commands()
        else:
            self._drive(commands, block.seconds)
        erd, self.advice = block.get("erd"), block.get("advice", "")
        self.hindrance = _hindrance(block.invalid)
        self.levels = None if erd is None else (-np.asarray(erd) / 100).tolist()
        if self.current:
            self.current.observe(commands, block.seconds, bool(block.invalid))
            self._judge(self.current, commands, block)
        elif self.running:
            self._wait(block)
        self.cue, self.trial = self.current.cue if self.current else "", self.trial
        self.closure = np.array([hand.closure for hand in self.hands.hands])
        self.selected = -1 if self.hands.active is None else self.hands.active
        self.rated = np.count_nonzero(self.ratings) == len(self.questions)
        if self.watched:
            self.scores = self.results()

    def _drive(self, commands: Commands, seconds: float) -> None:
        if self.running.startswith("cue_"):
            # The looks of a calibration are no commands, though they still halt a hand.
            commands = Commands(commands.crossed, commands.new_look)
        live = self.current is not None and self.current.task in ("close", "rest", "practice")
        self.hands.step(commands, seconds, self.travel_seconds, self.lock_seconds, live)
        for side, hand in enumerate(self.hands.hands):
            if hand.motion != self.sent[side]:
                self.sent[side] = hand.motion
                self.command(SIDES[side], hand.motion)
        for name, look, tone in (
            ("short", commands.short_look, self.short_tone),
            ("long", commands.long_look, self.long_tone),
        ):
            if look is not None and tone:
                self.present([scene.Stimulus(f"{name}-look", duration=0.15, tone_hz=tone, data={"side": SIDES[look]})])

    def devices_stopped(self) -> None:
        self.hands.halt()
        self.sent = [STOP, STOP]
        if self.current and self.current.task == "veto":
            self.current.invalid_seconds += self.input_signal.block_seconds

    def task_resumed(self) -> None:
        if self.current and self.running:
            # A selection is no goal, and is asked for again if its goal still needs it.
            self.plan = [Trial(self.current.task, self.current.side)] * (self.current.task != "select") + self.plan
            self.current = None
            self.pause = self._pause_within(self.task_interval if self.running == "run_task" else self.cue_interval)

    def cut_short(self, action: str) -> None:
        self.end_run()

    def _wait(self, block: Block) -> None:
        self.pause -= block.seconds
        if self.pause > 1e-9:
            return
        # Blinks teach the decoder nothing without a vertical channel.
        self.plan = [each for each in self.plan if each.task != "blink" or len(block.get("eye", ())) > 1]
        if self.running != "run_task":
            self._begin(self.plan.pop(0) if self.plan else None, block)
        elif not self._opens_half_closed_hands():
            self._begin_toward_goal(block)

    def _opens_half_closed_hands(self) -> bool:
        """A trial starts with each hand open or closed, so the computer opens one that a trial left between."""
        # If faults or looks keep a hand from opening, the task must still come to its end.
        if -self.pause > self.time_limit:
            return False
        for hand in self.hands.hands:
            if not hand.closed:
                hand.opening = max(hand.opening, hand.closure)
        return any(hand.opening > 1e-9 for hand in self.hands.hands)

    def _begin_toward_goal(self, block: Block) -> None:
        while self.plan and self.plan[0].task == "open" and not self.hands.hands[self.plan[0].side or 0].closed:
            self.plan.pop(0)
        self._begin((prerequisite(self.plan[0], self.hands) or self.plan.pop(0)) if self.plan else None, block)

    def _begin(self, trial: Trial | None, block: Block) -> None:
        self.current = trial
        if trial is None:
            self.set_progress(self.running, 1)
            self.running = ""
            return
        self.trial, trial.first_block = self.trial + 1, block.index
        # A veto holds for its own trial. Left in force, it would spoil a grasp and excuse a rest.
        self.hands.locked = 0.0
        self.set_progress(self.running, 1 - (len(self.plan) + 1) / (self.planned + 1))
        if trial.task == "veto":
            self.hands.hands[trial.side or 0].driven = True

    def _judge(self, trial: Trial, commands: Commands, block: Block) -> None:
        if self.running == "run_task":
            success = trial.success(commands, self.hands, trial.seconds >= self.time_limit - 1e-9)
            if success is not None:
                self._end_scored(trial, success, block)
        elif trial.task != "practice":
            eyes = self.running == "cue_looks"
            if trial.seconds >= (self.look_seconds if eyes else self.cue_seconds) - 1e-9:
                self.end_trial(trial=self.trial, task=trial.cue, seconds=trial.seconds, first_block=trial.first_block)
                self.current, self.pause = None, self._pause_within(self.cue_interval)

    def _end_scored(self, trial: Trial, success: bool, block: Block) -> None:
        self.outcomes.append(trial.outcome(success, self.travel_seconds))
        self.end_trial(trial=self.trial, **self.outcomes[-1])
        self.scored = score(self.outcomes)
        for hand in self.hands.hands:
            hand.driven = False
        self.current, self.pause = None, self._pause_within(self.task_interval)
        prepared = trial.task == "select" or (trial.task == "open" and self.plan and self.plan[0].side == trial.side)
        if prepared and not success:
            self.plan.pop(0)
        elif trial.task == "select" and self.plan[0].task == "close" and not self.hands.hands[trial.side or 0].closed:
            # As in the paper, the time to initialize runs from the selection.
            self._begin_toward_goal(block)

    def _pause_within(self, interval: list[float]) -> float:
        return self.rng.uniform(interval[0], interval[1])

    def _start(self, action: str, goals: list[tuple[str, int | None]], interval: list[float]) -> None:
        self.end_run()
        self.plan = [Trial(*goals[each]) for each in self.rng.permutation(len(goals))]
        self.running, self.planned, self.pause = action, len(goals) + 2, self._pause_within(interval)
        self.set_progress(action, 0)

    @action
    def cue_looks(self) -> None:
        """The eye run: short and long looks to each side."""
        tasks = ["look"] * self.short_looks + ["hold"] * self.long_looks
        looks: list[tuple[str, int | None]] = [(task, side) for task in tasks for side in (LEFT, RIGHT)]
        self._start("cue_looks", looks + [("blink", None)] * self.blinks, self.cue_interval)

    def _imagery_cues(self) -> list[tuple[str, int | None]]:
        return [[("move", LEFT), ("move", RIGHT), ("rest", None)][each % 3] for each in range(self.cues)]

    @action
    def cue_imagery(self) -> None:
        """A run of imagined or attempted grasps, and rests."""
        self._start("cue_imagery", self._imagery_cues(), self.cue_interval)

    @action
    def cue_feedback(self) -> None:
        """The same, with a bar that shows the ERD."""
        self._start("cue_feedback", self._imagery_cues(), self.cue_interval)

    @action
    def practise(self) -> None:
        """Free control of both hands, not scored, until another run starts."""
        self.end_run()
        self.current, self.trial = Trial("practice", None), self.trial + 1

    @action
    def run_task(self) -> None:
        """One scored sequence of grasps, rests and vetoes, with the selecting and opening that they need."""
        tasks = ["close"] * self.grasps + ["rest"] * self.rests + ["veto"] * self.vetoes
        self._start("run_task", [(task, side) for task in tasks for side in (LEFT, RIGHT)], self.task_interval)
        self.plan += [Trial("open", LEFT), Trial("open", RIGHT)]

    @action
    def end_run(self) -> None:
        """End the run or the practice, and halt the hands."""
        self.set_progress(self.running, 1)
        self.running, self.plan, self.current = "", [], None
        self.hands.halt()

    @action
    def open_hands(self) -> None:
        """Open both hands over their whole way, wherever they are reckoned to be."""
        for hand in self.hands.hands:
            hand.opening, hand.driven = 1.0, False

    @action
    def reset_results(self) -> None:
        """Count the results from here on."""
        self.outcomes: list[dict[str, Any]] = []
        self.scored = score([])

    def results(self) -> dict[str, Any]:
        given = [rating for rating in self.ratings if rating]
        return {**self.scored, **({"usability": sum(given) / (5 * len(given))} if given else {})}

    def scene(self) -> list[scene.Shape]:
        trial, bars = self.current, {}
        if trial and self.levels and self.running == "cue_feedback":
            bars = {side: self.levels[side] for side in (LEFT, RIGHT) if trial.side in (side, None)}
        shapes = draw(self.hands, trial.task if trial else "", trial.side if trial else None, bars)
        lines = textwrap.wrap(self.hindrance or ("" if self.running.startswith("cue_") else self.advice), 56)
        return shapes + [
            scene.text((0, -0.82 - 0.08 * row), line, 0.06, scene.YELLOW) for row, line in enumerate(lines)
        ]
