from craniux import Block, scene
from craniux.messages.to_engine import DisplayReport, Onset
from craniux.ring.stimuli import PendingStimuli

RATE = 100.0


def schedule(number, *starts):
    return {
        "schedule": number,
        "stimuli": [vars(scene.Stimulus("flash", each, 0.1, data={"mine": 1})) for each in starts],
    }


def call(pending, after, *onsets):
    reports = [Onset(number, item, sample, **more) for number, item, sample, more in onsets]
    return pending.serve_display(DisplayReport(b"", 0, True, after, onsets=reports), lambda time_ns: time_ns, RATE)


def delivered(pending, until):
    block = Block(sample=until - 1, samples=1, rate=RATE)
    pending.deliver(block)
    return [(each.kind, each.sample, each.data["schedule"], each.data["item"]) for each in block.markers]


def test_the_virtual_display_plays_schedules_one_after_another():
    pending = PendingStimuli(virtual=True)
    pending.schedule([schedule(1, 0, 0.2), schedule(2, 0.1)], 10, RATE)
    assert delivered(pending, 30) == [("stimulus", 10, 1, 0)]
    assert delivered(pending, 99) == [("stimulus", 30, 1, 1), ("stimulus", 50, 2, 0)]


def test_a_real_display_is_believed_once_and_its_silence_is_a_miss():
    pending = PendingStimuli(virtual=True)
    after = call(pending, None).after
    pending.schedule([schedule(1, 0, 0.2)], 0, RATE)
    assert call(pending, after).changes == [schedule(1, 0, 0.2)]
    for _ in range(2):
        call(pending, 1, (1, 0, 7, {"data": {"item": 9}}))
    assert delivered(pending, 100) == [("stimulus", 7, 1, 0)]
    assert delivered(pending, 300) == [("missed", 20, 1, 1)]


def test_a_flash_shown_just_before_a_cancellation_is_still_recorded():
    pending = PendingStimuli(virtual=False)
    pending.schedule([schedule(1, 0, 0.2, 0.4), {"cancel": True}], 0, RATE)
    call(pending, 1, (1, 0, 3, {}), (1, 1, 20, {"missed": True}))
    assert delivered(pending, 1000) == [("stimulus", 3, 1, 0)]


def test_a_display_that_comes_back_gets_nothing_that_was_given_up():
    pending = PendingStimuli(virtual=False)
    pending.schedule([schedule(1, 0), {"cancel": True}, schedule(2, 0)], 0, RATE)
    assert delivered(pending, 500) == [("missed", 0, 2, 0)]
    pending.schedule([schedule(3, 0)], 500, RATE)
    assert call(pending, 0).changes == [{"cancel": True}, schedule(3, 0)]
