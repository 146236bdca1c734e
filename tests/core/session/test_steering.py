"""Next, repeat, waits and pauses, on the one-process ring. `test_lab_day` and `test_live_control` use the real one."""

import numpy as np
import pytest

from craniux import CraniuxError
from craniux.engine import registry
from craniux.messages.inputs import CallAction
from craniux.offline.local_ring import LocalRing, finish_jobs
from craniux.session.files import load_session
from tests.support import write

QUICK_CUES = {"application.cue_seconds": 2.5, "protocol.training.trials": 10}


class Steered:
    def __init__(self, preset, changes=None, attended=True):
        self.ring = LocalRing(load_session(preset, changes))
        self.producer, self.protocol, self.events = self.ring.producer, self.ring.producer.protocol, []
        self.protocol.attended, self.protocol.paced = attended, True
        self.decoder, self.task = (self.ring.chains[role].engine for role in ("processing", "application"))
        plain_commit, self.hindrance = self.producer.commit, ""
        self.producer.commit = lambda block: plain_commit(block, self.hindrance)

    @property
    def status(self):
        return self.protocol.progress(self.producer.elapsed)

    @property
    def steps(self):
        return [text for kind, _, text, *_ in self.events if kind == "step"]

    def run(self, seconds=600, until=None):
        end, turns = self.producer.elapsed + seconds, []
        while self.producer.elapsed < end and (block := self.ring.read()) is not None:
            turns.append(self.ring.send_round(block))
            self.events += turns[-1].events
            if until and until():
                return turns
        assert not until
        return turns

    def run_to_wait(self):
        return self.run(until=lambda: self.protocol.waiting)

    def next(self):
        self.protocol.go_on(self.producer.elapsed)

    def repeat(self, step="", afresh=False):
        self.protocol.go_to(step, afresh, self.producer.elapsed)


def test_a_failed_fit_keeps_its_examples_for_every_choice():
    day = Steered("move-idle", {**QUICK_CUES, "acquisition.depth": 0, "processing.gate": 1})
    turns = day.run(20)
    assert (day.steps, day.status["step"], day.status["waiting"]) == ([], "training", True)
    assert "While you see GO" in turns[-1].block.envelope.notice and {turn.invalid for turn in turns} == {"paused"}
    day.next()
    day.run_to_wait()
    count = len(day.decoder.examples)
    assert "below the gate" in day.status["failure"] and count > 20
    day.run(30)
    assert (day.steps, len(day.decoder.examples)) == (["training", "fitting"], count)

    for afresh, expected in ((False, 2 * count), (True, count)):
        day.repeat("training", afresh)
        day.run_to_wait()
        day.next()
        day.run_to_wait()
        assert day.status["failure"] and len(day.decoder.examples) == pytest.approx(expected, abs=2)
    day.ring.apply({"processing.gate": 0})
    day.repeat()
    day.run_to_wait()
    assert day.decoder.model["cues"] == 10
    assert (day.status["step"], day.status["failure"], day.status["done"]) == (
        "calibration",
        "",
        ["training", "fitting"],
    )


def test_an_unattended_session_never_waits_and_goes_back_with_its_examples():
    changes = {**QUICK_CUES, "acquisition.depth": 0, "processing.gate": 1, "protocol.fitting.attempts": 2}
    day = Steered("move-idle", changes, attended=False)
    turns = day.run(until=lambda: day.protocol.failure)
    assert day.steps == ["training", "fitting"] * 2 and not any(turn.invalid == "paused" for turn in turns)
    assert len(np.unique(day.decoder.examples["cue"])) == 20


def test_an_early_train_leaves_the_gathering_on():
    day = Steered("move-idle", {**QUICK_CUES, "processing.gate": 0}, attended=False)
    day.run(6)
    chain = day.ring.chains["processing"]
    chain.apply(CallAction("train", early=True))
    finish_jobs(chain)
    day.run(until=lambda: day.status["step"] == "calibration")
    assert day.decoder.model["cues"] == 10 and not day.decoder.collect


def test_next_lets_a_baseline_end_and_a_skipped_training_can_be_had_after_all():
    skips = {f"protocol.{name}.skip": True for name in ("training", "fitting")}
    changes = {"acquisition.channels": 4, "processing.zscore.baseline_seconds": 2, "processing.shuffles": 20, **skips}
    day = Steered("center-out", changes, attended=False)
    for wrong, cause in (
        (day.next, "has not begun"),
        (day.repeat, "none to repeat"),
        (lambda: day.repeat("x"), "Unknown"),
    ):
        with pytest.raises(CraniuxError, match=cause):
            wrong()
    day.run(0.5)
    day.next()
    day.run(0.5)
    assert (day.status["step"], day.status["ending"], day.status["steps"]) == ("baseline", True, 2)
    day.run(2)
    assert day.ring.chains["processing"].slots["zscore"].component.baseline
    day.repeat("training")
    day.run(8)
    day.next()
    day.protocol.waits_always = True
    for _ in range(2):
        day.run_to_wait()
        day.next()
    day.run(1)
    day.next()
    day.run_to_wait()
    assert day.steps == ["baseline", "control", "training", "fitting", "control"] and day.decoder.model
    day.next()
    assert day.run() == []


def test_the_examples_of_another_step_are_not_mixed_in():
    day = Steered("bilateral-exoskeleton", {"protocol": "eyes,imagery"}, attended=False)
    day.run(2)
    day.next()
    day.run(2)
    assert day.steps == ["eyes", "imagery"] and day.task.running == "cue_imagery"
    before = len(day.decoder.examples)
    day.repeat()
    day.run(0.2)
    assert len(day.decoder.examples) > before > 5
    day.repeat("eyes")
    day.run(0.2)
    assert len(day.decoder.examples) < before and day.task.running == "cue_looks"


TASKS = {
    "center-out": {"protocol": "training", "acquisition.channels": 4},
    "circle-drawing": {"protocol": "training", "acquisition.channels": 4, "application.lap_seconds": 4},
    "biofeedback": {"protocol": "control", "application.time_limit": 3},
    "move-idle": {"protocol": "training"},
    "bilateral-exoskeleton": {"protocol": "imagery", "application.cue_interval": [0.5, 0.5]},
    "p300-speller": {"protocol": "calibration", "application.repetitions": 2, "processing.potato": False},
    "home-grasp": {"protocol": "calibration"},
}


@pytest.mark.parametrize("preset", TASKS)
def test_every_task_stands_still_without_a_display_and_then_goes_on(preset):
    day = Steered(preset, TASKS[preset], attended=False)
    day.run(3.2)
    day.hindrance = "no display"
    day.run(1)

    def work():
        return day.protocol.trials, len(getattr(day.decoder, "examples", ())), day.status["fraction"]

    before, progress = work(), day.ring.chains["application"].running_actions()
    turns = day.run(8)
    assert work() == before and day.ring.chains["application"].running_actions() == progress
    assert not any(turn.block.markers for turn in turns)
    assert all({key for key in turn.outputs if "application" in key} == {"application.invalid"} for turn in turns)
    day.hindrance = ""
    # The trial that was broken off is not counted, nor ended by the time that has passed.
    day.run(1)
    assert day.protocol.trials == before[0]
    day.run(12, until=lambda: work()[:2] > before[:2])
    day.next()
    day.run(5, until=lambda: day.protocol.step_done)


@pytest.mark.parametrize("preset", registry.installed("preset"))
def test_a_preset_for_people_starts_with_instructions(preset):
    steps = load_session(preset).protocol
    assert not steps or steps[0].instructions


def _gathered_twice(day, step, count):
    """What `count` gives after the step, after repeating it, and after repeating it afresh."""
    counts = []
    for afresh in (False, True, None):
        day.run(until=lambda: day.protocol.step_done and day.status["last"] == step)
        counts.append(count())
        if afresh is not None:
            day.repeat(step, afresh)
            day.run(1)
    return counts


def test_a_repeated_calibration_adds_to_its_own_examples_and_leaves_those_of_training():
    changes = {**QUICK_CUES, "processing.gate": 0, "protocol.calibration.trials": 4}
    day = Steered("move-idle", changes, attended=False)
    counts = _gathered_twice(
        day, "calibration", lambda: (len(day.decoder.calibration_steps), len(day.decoder.examples))
    )
    (once, training), (twice, _), (anew, _) = counts
    assert {each for _, each in counts} == {training} and training > 20
    assert twice >= 2 * once > 20 and once <= anew < 1.3 * once
    with pytest.raises(CraniuxError, match=r"'fitting' has gathered no examples.*training.*calibration"):
        day.repeat("fitting", afresh=True)
    assert len(day.decoder.examples) == training


def test_afresh_works_on_a_decoder_that_cannot_clear_its_examples():
    write(
        "plain.py",
        """
        from craniux import Examples, Processing

        class Plain(Processing):
            def preflight(self, signal):
                self.seen = Examples()
                return signal.control("x", "y")

            def process(self, block):
                self.seen.add(block=block.index)
        """,
    )
    steps = [{"name": "gather", "seconds": 2}, {"name": "end"}]
    changes = {"processing.engine": "plain.py", "processing.stages": "none", "protocol": steps}
    day = Steered("center-out", {**changes, "acquisition.channels": 4}, attended=False)
    assert _gathered_twice(day, "gather", lambda: len(day.decoder.seen)) == [60, 120, 60]


def test_a_step_out_of_its_order_finds_the_parameters_that_it_would_have_had():
    changes = {"processing.minimum_accuracy": 1, "acquisition.depth": 0}
    day = Steered("home-grasp", changes)
    day.run_to_wait()
    day.next()
    day.run_to_wait()
    assert "`repeat calibration` to gather more" in day.protocol.alarm and len(day.decoder.examples) > 20
    day.repeat("test")
    # As while suspended: the move is shown, and Next does not undo it.
    assert (day.status["step"], day.status["done"]) == ("test", ["calibration"])
    day.next()
    day.run(1)
    assert day.task.closed_loop and not day.decoder.collect
    day.repeat("calibration")
    day.next()
    day.run(1)
    assert day.decoder.collect and not day.task.closed_loop and day.status["done"] == []


def test_leaving_a_training_ends_the_gathering_that_its_action_began():
    day = Steered("move-idle", QUICK_CUES, attended=False)
    day.run(6)
    day.repeat("use")
    day.run(1)
    assert day.task.online and not day.decoder.collect and day.status["done"] == []


@pytest.mark.parametrize("in_a_wait", [True, False])
def test_a_baseline_by_hand_has_the_subject_rest_and_holds_the_cues_back(in_a_wait):
    skips = {f"protocol.{name}.skip": True for name in ("calibration", "thresholds")}
    day = Steered("move-idle", {**QUICK_CUES, **skips, "processing.gate": 0, "processing.renewal_seconds": 4})
    day.run_to_wait()
    day.next()
    day.run_to_wait()
    if not in_a_wait:
        day.next()
        day.run(1)
    trials = day.protocol.trials
    day.ring.apply(action="processing.renew_baseline")
    turns = day.run(2)
    if in_a_wait:
        day.next()
    turns += day.run(10, until=lambda: day.decoder.baseline)
    assert {(turn.block.envelope.notice[:4], turn.invalid) for turn in turns[1:]} == {("Rest", "paused")}
    assert day.protocol.trials == trials
    day.run(4, until=lambda: day.protocol.trials > trials)


def test_afresh_forgets_at_once_and_a_calibration_that_is_left_stops_gathering():
    day = Steered("move-idle", {**QUICK_CUES, "processing.gate": 0})
    for _ in range(2):
        day.run_to_wait()
        day.next()
    day.run(8)
    day.repeat("use")
    day.next()
    day.run(1)
    count = len(day.decoder.calibration_steps)
    day.run(8)
    assert len(day.decoder.calibration_steps) == count > 0
    day.repeat("training", afresh=True)
    day.run(1)
    assert day.protocol.waiting and not day.decoder.examples
