"""The real-time mode, and the warm-up of the ring."""

import os
import sys

import pytest

import craniux
from craniux.launcher import checkup
from craniux.schema import Realtime
from craniux.transport import realtime
from tests.support import need, refusal, write

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it reads Linux's scheduling of each thread")

WITNESS = """
import os, craniux
def where():
    return {"policy": os.sched_getscheduler(0), "cores": sorted(os.sched_getaffinity(0))}
class Witness(craniux.Processing):
    found = craniux.Model("Where a training ran.")
    def preflight(self, signal):
        self.indices = []
        return signal.control("x", "y")
    def process(self, block):
        self.indices.append(block.index)
    @craniux.action
    def train(self):
        self.background(where, then=self.adopt)
    def adopt(self, found):
        self.found = found
    def results(self):
        return {"found": self.found, "indices": self.indices}
"""
LIGHT = {"protocol": "none", "acquisition.channels": 4, "acquisition.stages": [], "processing.stages": []}


def test_the_ring_gets_its_priority_core_and_memory_and_slow_work_does_not():
    wanted = Realtime(priority=True, lock_memory=True, cores=[0])
    need(not realtime.try_out(wanted) and os.cpu_count() > 1, "it needs two cores, and the right to real time")
    write("witness.py", WITNESS)
    changes = {f"realtime.{name}": value for name, value in wanted} | LIGHT | {"processing.engine": "witness.py"}
    with craniux.start_session("center-out", changes) as session:
        session.do("processing.train", wait=True)
        pids = {role: each["pid"] for role, each in session.status()["processes"].items()}
        recorder = pids.pop("recorder")
        assert (os.sched_getscheduler(recorder), 0 in os.sched_getaffinity(recorder)) == (os.SCHED_OTHER, False)
        for pid in pids.values():
            assert (os.sched_getscheduler(pid), os.sched_getaffinity(pid)) == (os.SCHED_RR, {0})
            with open(f"/proc/{pid}/status") as status:
                assert next(int(line.split()[1]) for line in status if line.startswith("VmLck")) > 0
        session.stop()
        outcome = session.wait()
    assert outcome.results["found"] == {"policy": os.SCHED_OTHER, "cores": list(range(1, os.cpu_count()))}
    with craniux.open_run(outcome.runs[0]) as run:
        assert run.attributes["configuration"]["realtime"] == wanted.model_dump()


def test_a_core_that_is_not_there_is_named_and_the_ring_spins_without_it():
    changes = LIGHT | {"realtime.cores": "4000", "realtime.spin": True}
    outcome = craniux.run_session("center-out", changes, seconds=0.5)
    with craniux.open_run(outcome.runs[0]) as run:
        warnings = [event.text for event in run.events("warning")]
    assert outcome.blocks == 15
    assert sum("runs without realtime.cores: this computer has no core 4000" in each for each in warnings) == 3
    finding = checkup.real_time(Realtime(cores=[4000]))
    assert (finding.state, "Name cores from 0 to" in finding.fix) == ("problem", True)
    assert "realtime.cores" in refusal("check", "center-out", "--set", "realtime.cores=-1")


def test_by_default_nothing_is_asked_for_and_no_engine_sees_the_warm_up():
    write("witness.py", WITNESS)
    with craniux.start_session("center-out", LIGHT | {"processing.engine": "witness.py"}) as session:
        for each in session.wait_for(lambda status: status["block"] > 15)["processes"].values():
            assert os.sched_getscheduler(each["pid"]) == os.SCHED_OTHER
            assert os.sched_getaffinity(each["pid"]) == os.sched_getaffinity(0)
        session.stop()
        outcome = session.wait()
    assert outcome.results["indices"] == list(range(outcome.blocks))
    assert checkup.real_time(Realtime()).found.startswith("off.")


SLUGGISH = """
import time, craniux
class Sluggish(craniux.Processing):
    delay = craniux.Param(0.06, "It outlasts a block.", live=True)
    def preflight(self, signal):
        return signal.control("x", "y")
    def process(self, block):
        time.sleep(self.delay)
"""


def test_a_ring_that_stays_behind_has_an_alarm_until_it_has_caught_up():
    def is_behind(status):
        return any("does not keep up" in each for each in status["alarms"])

    write("sluggish.py", SLUGGISH)
    with craniux.start_session("center-out", LIGHT | {"processing.engine": "sluggish.py"}) as session:
        assert session.wait_for(is_behind)["loop"]["age_ms"] > 250
        session.set({"processing.delay": 0})
        assert session.wait_for(lambda status: not is_behind(status))["loop"]["age_ms"] <= 250
        session.stop()
        with craniux.open_run(session.wait().runs[0]) as run:
            assert sum("does not keep up" in each.text for each in run.events("warning")) == 1
