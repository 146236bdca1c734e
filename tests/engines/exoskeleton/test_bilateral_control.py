"""The application alone, given the decoder's findings block by block."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from craniux import Block, CraniuxError, Signal
from craniux.engine.chain import Chain
from craniux.engine.step import Stepper
from craniux.engines.exoskeleton.scores import score
from craniux.messages.inputs import CallAction

CONTROLS = ("crossed", "new_look", "short_look", "long_look", "erd_left", "erd_right")
LEFT, RIGHT = -1, 1


class Rig:
    """`devices` holds the last command that each hand would have been sent. A block lasts 0.1 s."""

    def __init__(self, action="practise", **parameters):
        config = {"id": "", "kind": "application", "reference": "bilateral", "parameters": parameters}
        self.chain = Chain("application", [config], 0)
        self.chain.preflight(Signal(CONTROLS, 10, 0.1))
        self.task, self._stepper = self.chain.engine, Stepper(self.chain)
        self.devices, self.tones = {"left": "stop", "right": "stop"}, []
        self.chain.apply(CallAction(action))

    def step(self, blocks=1, invalid="", **findings):
        for _ in range(blocks):
            control = np.array([findings.get(name, 0) for name in CONTROLS], float)
            block = Block(samples=1, rate=10, values={"control": control})
            block.invalid = invalid
            self._stepper.step(block)
            self.devices.update(dict.fromkeys(self.devices, "stop") if invalid else self._stepper.commands)
            self.tones += [each["stimuli"][0]["tone_hz"] for each in block.envelope.schedules]
        return self.devices["left"], self.devices["right"]

    def look(self, side, decided):
        self.step(crossed=1, new_look=side)
        self.step(crossed=1, **{decided: side})


def test_table_1():
    rig = Rig()
    assert rig.step(5, erd_left=1, erd_right=1) == ("stop", "stop")
    rig.look(RIGHT, "long_look")
    assert rig.step(5, erd_left=1) == ("stop", "stop")
    assert rig.step(12, erd_right=1) == ("stop", "close")
    assert rig.step(30) == ("stop", "stop")
    rig.step(7, erd_right=1)
    assert rig.task.closure == pytest.approx([0, 0.95])
    assert rig.step(2, erd_right=1) == ("stop", "stop")
    assert rig.task.closure == pytest.approx([0, 1])
    rig.look(LEFT, "short_look")
    assert rig.step(15) == ("stop", "stop")
    assert rig.step(crossed=1, new_look=RIGHT) == rig.step(3, crossed=1) == ("stop", "stop")
    assert rig.step(crossed=1, short_look=RIGHT) == ("stop", "open")
    assert rig.step(5, crossed=1) == rig.step(5, erd_right=1) == ("stop", "open")
    assert rig.step(10) == ("stop", "stop")
    assert rig.task.closure.tolist() == [0, 0]
    assert rig.tones == [440, 880, 880]


@pytest.mark.parametrize("invalid", ["", "stale"])
def test_a_vetoed_hand_stays_until_the_erd_has_gone(invalid):
    rig = Rig()
    rig.look(LEFT, "long_look")
    assert rig.step(5, erd_left=1) == ("close", "stop")
    assert rig.step(crossed=1, new_look=RIGHT, erd_left=1, invalid=invalid) == ("stop", "stop")
    for _ in range(4):
        assert rig.step(5) == rig.step(20, erd_left=1) == ("stop", "stop")
    rig.step(10)
    assert rig.step(erd_left=1) == ("close", "stop")


def test_an_opening_does_not_go_on_after_a_look_or_a_fault():
    for interruption in ({"invalid": "stale"}, {"crossed": 1, "new_look": RIGHT}):
        rig = Rig("open_hands")
        assert rig.step() == ("open", "open")
        assert rig.step(**interruption) == rig.step(3) == ("stop", "stop")


SIDE = st.sampled_from([0, 0, 0, 0, LEFT, RIGHT])
FINDINGS = st.one_of(
    st.fixed_dictionaries({"erd_left": st.booleans(), "erd_right": st.booleans()}),
    st.fixed_dictionaries({"long_look": st.sampled_from([LEFT, RIGHT])}),
    st.fixed_dictionaries(
        {name: SIDE if "look" in name else st.booleans() for name in CONTROLS},
        optional={"invalid": st.sampled_from(["", "gap"])},
    ),
)


@settings(max_examples=150)
@given(
    st.sampled_from(["practise", "run_task"]),
    st.lists(st.tuples(FINDINGS, st.integers(1, 6)), min_size=10, max_size=30),
)
def test_no_inputs_close_the_unselected_hand_or_outrank_a_veto(action, inputs):
    rig = Rig(action, travel_seconds=0.8, task_interval=[0.1, 0.2], time_limit=1.5, lock_seconds=0.2)
    selected, before = 0, np.zeros(2)
    for findings, blocks in inputs:
        for _ in range(blocks):
            commands = rig.step(**findings)
            vetoed = any(findings.get(name) for name in (*CONTROLS[:4], "invalid"))
            opens = selected and findings.get("short_look") == selected
            if findings.get("long_look") and not findings.get("invalid") and not opens:
                selected = findings["long_look"]
            for hand, side in enumerate((LEFT, RIGHT)):
                if vetoed or side != selected:
                    assert commands[hand] != "close"
                    assert rig.task.closure[hand] <= before[hand]
            before = rig.task.closure


def first_trial(task):
    """A rig whose task has just selected a hand and asked for this."""
    counts = {"grasps": 0, "rests": 0, "vetoes": 0, task: 1}
    rig = Rig("run_task", task_interval=[0, 0], **counts)
    rig.step()
    side = rig.task.cue.removeprefix("hold-")
    rig.look(LEFT if side == "left" else RIGHT, "long_look")
    rig.step(0 if task == "grasps" else 1)
    return rig, side


def test_time_to_initialize_runs_from_the_selection():
    rig, side = first_trial("grasps")
    rig.step(12)
    rig.step(20, **{f"erd_{side}": 1})
    assert rig.task.outcomes[-1]["success"] and rig.task.outcomes[-1]["erd_selects"]
    assert rig.task.results()["time_to_initialize"] == pytest.approx(1.3)


def test_erd_on_both_sides_closes_one_hand_but_fails_the_eeg_only_classifier():
    rig, _ = first_trial("grasps")
    rig.step(20, erd_left=1, erd_right=1)
    assert rig.task.outcomes[-1]["success"] and not rig.task.outcomes[-1]["erd_selects"]


def test_a_grasp_without_erd_ends_at_the_limit_and_counts_as_slow():
    rig, _ = first_trial("grasps")
    rig.step(100)
    assert not rig.task.outcomes[-1]["success"]
    assert rig.task.results()["time_to_initialize"] == pytest.approx(10)
    assert rig.task.results()["fluent"] is False


@pytest.mark.parametrize(("blocks", "safe"), [(7, True), (24, False)])
def test_time_to_stop(blocks, safe):
    rig, _ = first_trial("vetoes")
    assert "close" in rig.step(3)
    rig.step(blocks - 3)
    rig.step(crossed=1, new_look=LEFT)
    assert rig.task.results()["time_to_stop"] == pytest.approx((blocks + 1) / 10)
    assert rig.task.results()["safe"] is safe


def test_a_rest_without_signal_is_no_success_and_the_task_still_ends():
    rig, _ = first_trial("rests")
    rig.step(200, invalid="lost electrode C3")
    assert [each["task"] for each in rig.task.outcomes if each["valid"]] == ["select"]
    assert rig.task.results()["invalid_trials"] == 2
    assert not rig.chain.running_actions()


def test_accuracy_is_balanced_in_each_stage():
    counts = {("select", "left"): (4, 0), ("select", "right"): (1, 1), ("close", "left"): (9, 1)}
    counts |= {("rest", "left"): (1, 1), ("close", "right"): (1, 3), ("rest", "right"): (2, 0)}
    trials = [
        {"task": task, "side": side, "success": hit, "valid": True, "erd_selects": False, "time_to_initialize": 1}
        for (task, side), (hits, misses) in counts.items()
        for hit in [True] * hits + [False] * misses
    ]
    scores = score(trials)
    stages = [scores[f"{name}_accuracy"] for name in ("selection", "left", "right")]
    assert stages == pytest.approx([0.75, 0.7, 0.625])
    assert scores["balanced_accuracy"] == pytest.approx(np.mean(stages))
    assert scores["eeg_only_accuracy"] == pytest.approx((0 + 0.7 + 0.625) / 3)
    assert (scores["reliable"], scores["safe"]) == (False, None)


def test_ratings_have_five_levels():
    rig = Rig(questions=["Easy?", "Safe?"])
    for wrong in ([6], [1, 2, 3]):
        with pytest.raises(CraniuxError, match="ratings"):
            rig.chain.change({"ratings": wrong})
    for ratings, rated, usability in (([0, 4], False, 0.8), ([5, 4], True, 0.9)):
        rig.chain.change({"ratings": ratings})
        rig.step()
        assert (rig.task.rated, rig.task.results()["usability"]) == (rated, usability)
