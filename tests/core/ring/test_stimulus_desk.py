from craniux import Block, scene
from craniux.ring.stimuli import StimulusDesk

RATE = 100.0


def schedule(number, *starts):
    return {
        "schedule": number,
        "stimuli": [vars(scene.Stimulus("flash", each, 0.1, data={"mine": 1})) for each in starts],
    }


def call(desk, after, *onsets):
    reports = [{"schedule": number, "item": item, "time_ns": sample, **more} for number, item, sample, more in onsets]
    return desk.serve_display({"after": after, "onsets": reports}, lambda time_ns: time_ns, RATE)


def delivered(desk, until):
    block = Block(sample=until - 1, samples=1, rate=RATE)
    desk.deliver(block)
    return [(each.kind, each.sample, each.data["schedule"], each.data["item"]) for each in block.markers]


def test_the_virtual_display_plays_schedules_one_after_another():
    desk = StimulusDesk(virtual=True)
    desk.schedule([schedule(1, 0, 0.2), schedule(2, 0.1)], 10, RATE)
    assert delivered(desk, 30) == [("stimulus", 10, 1, 0)]
    assert delivered(desk, 99) == [("stimulus", 30, 1, 1), ("stimulus", 50, 2, 0)]


def test_a_real_display_is_believed_once_and_its_silence_is_a_miss():
    desk = StimulusDesk(virtual=True)
    after = call(desk, None)["after"]
    desk.schedule([schedule(1, 0, 0.2)], 0, RATE)
    assert call(desk, after)["changes"] == [schedule(1, 0, 0.2)]
    for _ in range(2):
        call(desk, 1, (1, 0, 7, {"data": {"item": 9}}))
    assert delivered(desk, 100) == [("stimulus", 7, 1, 0)]
    assert delivered(desk, 300) == [("missed", 20, 1, 1)]


def test_a_flash_shown_just_before_a_cancellation_is_still_recorded():
    desk = StimulusDesk(virtual=False)
    desk.schedule([schedule(1, 0, 0.2, 0.4), {"cancel": True}], 0, RATE)
    call(desk, 1, (1, 0, 3, {}), (1, 1, 20, {"missed": True}))
    assert delivered(desk, 1000) == [("stimulus", 3, 1, 0)]


def test_a_display_that_comes_back_gets_nothing_that_was_given_up():
    desk = StimulusDesk(virtual=False)
    desk.schedule([schedule(1, 0), {"cancel": True}, schedule(2, 0)], 0, RATE)
    assert delivered(desk, 500) == [("missed", 0, 2, 0)]
    desk.schedule([schedule(3, 0)], 500, RATE)
    assert call(desk, 0)["changes"] == [{"cancel": True}, schedule(3, 0)]
