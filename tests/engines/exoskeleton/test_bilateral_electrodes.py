"""Bad electrodes in the exoskeleton, on a simulated subject."""

from craniux.offline.local_ring import LocalRing
from craniux.session.files import load_session
from tests.real_signals import for_seconds, texts


def practising():
    steps = "eyes,eye-thresholds,imagery,reference,feedback,erd-thresholds,practice"
    ring = LocalRing(load_session("bilateral-exoskeleton", {"protocol": steps, "protocol.practice.seconds": 1000}), 1)
    turns = iter(ring)
    next(turn for turn in turns if ["step", "protocol", "practice"] in turn.events)
    return ring, turns


def on_display(ring):
    return " ".join(shape.get("text", "") for shape in ring.chains["application"].engine.scene())


def closes(turns):
    return any(kind == "command" and text == "close" for turn in turns for kind, _, text in turn.events)


def test_no_hand_closes_while_a_look_could_not_stop_it():
    ring, turns = practising()
    for size in (3, 1):
        assert closes(for_seconds(turns, 40))
        ring.apply({"acquisition.faults": [f"EOGL+EOGR:quiet:{size}"]})
        for_seconds(turns, 2.5)
        assert all(turn.invalid == "lost electrode EOGL, EOGR" for turn in for_seconds(turns, 30))
        assert "The signal is disturbed" in on_display(ring)
        ring.apply({"acquisition.faults": []})
    ring.apply({"acquisition.faults": ["all:gain:0.6"]}, "application.end_run")
    for_seconds(turns, 20)
    ring.apply(action="processing.renew_baseline")
    for_seconds(turns, 5)
    assert "Rest: keep still" in on_display(ring)
    assert any("until the eye run has been repeated" in text for text in texts(for_seconds(turns, 25)))
    ring.apply(action="application.practise")
    assert not closes(for_seconds(turns, 40)) and "eye run" in on_display(ring)
    ring.apply(action="application.run_task")
    refused = for_seconds(turns, 200)
    assert not closes(refused) and any("The task is ended" in text for text in texts(refused))
    assert not ring.chains["application"].engine.outcomes
    ring.apply({"processing.collect": True}, "processing.clear_examples")
    ring.apply(action="application.cue_looks")
    for_seconds(turns, 140)
    ring.apply({"processing.collect": False}, "processing.calibrate_eyes")
    ring.apply(action="application.practise")
    assert closes(for_seconds(turns, 40))
    ring.apply(action="application.run_task")
    for_seconds(turns, 30)
    assert ring.chains["application"].engine.outcomes


def test_the_exoskeleton_names_an_excluded_electrode_that_it_needs():
    ring = LocalRing(load_session("bilateral-exoskeleton", {"acquisition.exclude": "F3"}), 1)
    assert any("needs F3" in text and "processing.electrodes" in text for text in texts(for_seconds(iter(ring), 2)))
