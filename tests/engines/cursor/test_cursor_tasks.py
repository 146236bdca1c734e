"""The four applications, driven by a scripted control signal."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from craniux import CraniuxError
from tests.engines.support import Driven, described


def task(name, dimensions=2, **parameters):
    return Driven("application", name, described("xyz"[:dimensions], 20, 0.05), **parameters)


def play(driven, subject, trials):
    """`subject` turns the last block's outputs into a control signal."""
    driven.step(control=np.zeros(driven.signal.size))
    while len(driven.of_kind("trial")) < trials:
        driven.step(control=subject(driven.outputs[-1]))
    return [json.loads(text) for _, text in driven.of_kind("trial")]


@pytest.mark.parametrize(("dimensions", "targets"), [(1, 2), (2, 8), (3, 8)])
def test_center_out_shows_every_target_and_times_a_straight_reach(dimensions, targets):
    driven = task("center-out", dimensions, distance=0.8, hold_seconds=0.15)
    goals = np.array([trial["target"] for trial in play(driven, lambda seen: seen["velocity"], targets)])
    assert len(np.unique(goals.round(6), axis=0)) == targets
    assert_allclose(np.linalg.norm(goals, axis=1), 0.8)
    assert_allclose(goals.sum(axis=0), 0, atol=1e-12)
    # The cursor touches after 0.64 half screens, in its 13th block, which is the first of the 3 that it must hold.
    expected = {"trials": targets, "success_rate": 1, "time_to_target": 0.75, "path_efficiency": 1}
    assert driven.engine.results() == pytest.approx(expected)


def test_center_out_fails_a_subject_who_aims_away_or_does_not_hold():
    driven = task("center-out", time_limit=2)
    trials = play(driven, lambda seen: -seen["velocity"], 3)
    assert [(trial["hit"], round(trial["seconds"], 6)) for trial in trials] == [(False, 2)] * 3
    assert np.abs([each["position"] for each in driven.outputs]).max() == 1
    assert not play(task("center-out", hold_seconds=0.3), lambda seen: 9 * seen["velocity"], 1)[0]["hit"]


def test_center_out_scores_no_assisted_trial_and_rates_a_detour():
    driven = task("center-out", assist=1)
    assert all(trial["hit"] and trial["assisted"] for trial in play(driven, lambda seen: [5, 5], 2))
    assert driven.engine.results()["trials"] == 0
    driven.set(assist=0)
    play(driven, lambda seen: seen["velocity"] @ [[0.6, 0.8], [-0.8, 0.6]], 4)
    assert driven.engine.results()["trials"] == 2
    assert 0.6 < driven.engine.results()["path_efficiency"] < 0.8


@pytest.mark.parametrize("name", ["center-out", "circle-drawing"])
def test_an_invalid_block_moves_no_cursor(name):
    driven = task(name, interval_seconds=0)
    for invalid in ("", "stale", ""):
        driven.step(control=[1, 1], invalid=invalid)
    first, second, third = (each["position"] for each in driven.outputs)
    assert (first == second).all() and (third > second).all()


def test_circle_drawing_measures_the_error_of_a_cursor_that_stays():
    driven = task("circle-drawing", radius=0.5, lap_seconds=5, target_radius=0.5)
    play(driven, lambda seen: [0, 0], 2)
    expected = {"trials": 2, "tracking_error": 0.5 * 2**0.5, "shape_error": 0, "on_target": 1 / 3}
    assert driven.engine.results() == pytest.approx(expected, abs=0.01)


def test_circle_drawing_follows_a_tilted_ellipse_both_ways():
    driven = task("circle-drawing", radius=0.8, aspect=0.5, tilt=90, lap_seconds=5, speed=1)
    play(driven, lambda seen: 20 * (seen.get("target", seen["position"]) - seen["position"]), 2)
    for lap, sense in ((1, 1), (2, -1)):
        x, y = np.transpose([each["position"] for each in driven.outputs if each["trial"] == lap])
        assert_allclose((x / 0.4) ** 2 + (y / 0.8) ** 2, 1)
        assert np.sum(x[:-1] * y[1:] - x[1:] * y[:-1]) / 2 == pytest.approx(sense * np.pi * 0.4 * 0.8, rel=0.01)
    assert driven.engine.results() == pytest.approx(
        {"trials": 2, "tracking_error": 0, "shape_error": 0, "on_target": 1}, abs=0.005
    )
    with pytest.raises(CraniuxError, match="two dimensions"):
        task("circle-drawing", 1)


def commands_for(levels, invalid=(), **parameters):
    settings = {"dwell_seconds": [0], "refractory_seconds": [0], "hysteresis": [0], **parameters}
    driven = task("threshold-crossing", 1, **settings)
    for index, level in enumerate(levels):
        driven.step(control=level, invalid="gap" * (index in invalid))
    return driven.of_kind("command")


@pytest.mark.parametrize(
    ("levels", "parameters", "expected"),
    [
        ([0, 2, 2, 0, 1, 2], {}, [1, 5]),
        ([0, -2, 2, -2], {"directions": ["Below"], "thresholds": [-1]}, [1, 3]),
        ([2, 0.6, 2, 0.4, 2], {"hysteresis": [0.5]}, [0, 4]),
        ([2, 2, 0, 2, 2, 2, 2], {"dwell_seconds": [0.15]}, [5]),
        ([2, 0, 2, 0, 0, 2, 0, 2, 2, 2], {"refractory_seconds": [0.2]}, [0, 5, 9]),
        ([2, 2], {"active": False}, []),
        ([2, 2, 2, 2, 2], {"dwell_seconds": [0.1], "invalid": [0, 2]}, [4]),
        ([2, 0, 2, 2], {"invalid": [1]}, [0]),
        ([2, 0, 2, 2], {"invalid": [1], "resend": True}, [0, 2]),
    ],
)
def test_a_rule_fires_when_it_should(levels, parameters, expected):
    assert commands_for(levels, **parameters) == [(index, "on") for index in expected]


def test_rules_have_their_own_signal_command_and_device():
    rules = {"commands": ["a", "b"], "releases": ["", "off"], "signals": ["x", "Y"], "send_to": ["hand", "lamp"]}
    driven = task("threshold-crossing", devices=["hand", "lamp"], dwell_seconds=[0], **rules)
    for control in ([0, 2], [2, 0], [0, 0]):
        driven.step(control=control)
    assert [event[1:] for event in driven.events] == [
        ("application.lamp", "b", 0),
        ("application.lamp", "off", 1),
        ("application.hand", "a", 1),
    ]
    assert driven.engine.results() == {"crossings": 2, "commands": {"a": 1, "b": 1}}


@given(st.lists(st.floats(-3, 3), min_size=1, max_size=60))
def test_commands_and_releases_alternate_and_keep_their_distance(levels):
    sent = commands_for(levels, releases=["off"], hysteresis=[0.5], refractory_seconds=[0.2], dwell_seconds=[0.1])
    assert [text for _, text in sent] == (["on", "off"] * 60)[: len(sent)]
    assert all(index and min(levels[index - 1 : index + 1]) > 1 for index, _ in sent[::2])
    assert all(levels[index] <= 0.5 for index, _ in sent[1::2])
    assert (np.diff([index for index, _ in sent[::2]]) >= 4).all()


@pytest.mark.parametrize(
    ("name", "parameters", "cause"),
    [
        ("threshold-crossing", {"thresholds": [1, 2]}, "2 values for 1 commands"),
        ("threshold-crossing", {"directions": ["abov"]}, "Did you mean 'above'"),
        ("threshold-crossing", {"send_to": ["hand"]}, "Unknown device 'hand'"),
        ("threshold-crossing", {"signals": ["z"]}, "Choose from: x, y"),
        ("threshold-crossing", {"commands": []}, "1 to 64 commands"),
        ("biofeedback", {"goal": 5}, "off the scale"),
    ],
)
def test_bad_settings_are_refused(name, parameters, cause):
    with pytest.raises(CraniuxError, match=cause):
        task(name, **parameters)


@pytest.mark.parametrize(("direction", "rate"), [("above", 1), ("below", 0)])
def test_biofeedback_gives_a_point_for_holding_past_the_goal(direction, rate):
    driven = task("biofeedback", signal="y", direction=direction, smoothing_seconds=0, time_limit=2)
    trials = play(driven, lambda seen: [-2, 1.5], 2)
    assert [trial["seconds"] for trial in trials] == pytest.approx([1 if rate else 2] * 2)
    assert driven.engine.results() == pytest.approx({"trials": 2, "success_rate": rate, "time_in_goal": rate})
    bar = driven.engine.scene()[1]
    assert bar["size"][1] == pytest.approx(0.75 * driven.engine.scene()[0]["size"][1])
    driven.set(style="trace")
    assert {round(y, 6) for _, y in driven.engine.scene()[1]["points"][1:]} == {0.35}
