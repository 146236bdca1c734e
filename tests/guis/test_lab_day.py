"""The day of docs/first-session.md, by mouse and keyboard on a laptop's screen, with real EEG from a UDP amplifier."""

import os
import socket
import subprocess
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import craniux
from craniux.readers.recording import ReadOptions, open_recording
from craniux.session.files import load_session
from tests.guis.desktop import Desktop
from tests.support import COMMAND, eventually, free_port, need_qt, write

SITES = ["C1", "C3", "C5", "CP3", "Cz", "C4", "Pz", "Fz"]
LAUNCHER, SIGNAL, DISPLAY = "Craniux", "Craniux acquisition", "Craniux display"
SIZE = os.environ.get("CRANIUX_SCREEN", "1366x768")
# The preset, with cues and windows short enough for a test.
LAB = """
    extends = "move-idle"
    [processing]
    skip_seconds = 0
    window_seconds = 0.5
    average = 2
    gate = 1
    [processing.band-power]
    window_seconds = 0.5
    step_seconds = 0.125
    [application]
    cue_seconds = 0.9
"""


class Amplifier(threading.Thread):
    """Eight channels of a person's EEG. While `loose`, the second electrode has no contact, and picks up the mains."""

    def __init__(self, path):
        super().__init__(daemon=True)
        recording = open_recording(str(path), ReadOptions())
        picks = craniux.Signal(recording.channels, 160, 1).pick(SITES)
        self.samples = (recording.read(0, len(recording)) * np.array(recording.scale))[:, picks].astype("<f4")
        recording.close()
        self.port, self.loose, self.on, self.ended = free_port(socket.SOCK_DGRAM), True, True, threading.Event()

    def run(self):
        began, sent = time.monotonic(), 0
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as link:
            while not self.ended.wait(max(0, began + (sent + 10) / 160 - time.monotonic())):
                times = np.arange(sent, sent + 10)
                rows = self.samples[times % len(self.samples)]
                rows[:, 1] += self.loose * 2000 * np.sin(2 * np.pi * 50 * times / 160)
                if self.on:
                    link.sendto(rows.tobytes(), ("127.0.0.1", self.port))
                sent += 10


@pytest.fixture
def desktop():
    need_qt()
    made = Desktop("desktop", SIZE)
    browser = write("desktop/xdg-open", f'#!/bin/sh\necho "$1" >> {Path("opened").absolute()}\n')
    browser.chmod(0o755)
    made.environment["PATH"] = f"{browser.parent}:{os.environ['PATH']}"
    yield made
    made.close()


@pytest.fixture
def amplifier(data):
    made = Amplifier(data / "eegmmidb/S004R03.edf")
    made.start()
    yield made
    made.ended.set()


@contextmanager
def launcher(desktop, session):
    with subprocess.Popen([*COMMAND, "gui", session], env=desktop.environment, stdout=subprocess.DEVNULL) as gui:
        try:
            desktop.see("Connect")
            yield
        finally:
            gui.terminate()
    assert gui.returncode == 0


def test_a_lab_day_and_the_next(desktop, amplifier):
    write("lab.toml", LAB)
    with launcher(desktop, "lab.toml"):
        _find_the_amplifier(desktop, amplifier)
        _edit_the_protocol(desktop)
        _name_the_channels(desktop)
        _find_the_loose_electrode(desktop, amplifier)
        with craniux.connect("runs") as client:
            noted = _train_with_a_note_and_a_repeat(desktop, client)
            _choose_after_the_failed_fit(desktop, client)
            _lose_the_display_and_the_signal(desktop, client, amplifier)
            trained = client.settings("processing")[""]["models"]["model"]
        _stop_and_open_the_report(desktop)
    _check_the_run(noted, amplifier)

    with launcher(desktop, "lab.toml"):
        desktop.see("P07 has 1 from earlier, to start from.")
        desktop.open_list("Decoder", r"20\d\d-.*accuracy.*D01")
        desktop.click(r"20\d\d-.*accuracy.*D01")
        desktop.see("Skipped today: training, fitting.")
        desktop.screenshot("9-next-day")
        desktop.click("Connect")
        desktop.see("8 of 8 good")
        desktop.keys("F5")
        desktop.see("Move while you see GO.*", DISPLAY)
        desktop.see("lab · P07 · session 1 · recording run 2")
        with craniux.connect("runs") as client:
            assert client.status()["protocol"]["step"] == "use"
            np.testing.assert_equal(client.settings("processing")[""]["models"]["model"], trained)
            _renew_the_baseline(desktop, client)
            _end_while_a_reason_is_typed(desktop, client)


def _renew_the_baseline(desktop, client):
    client.do("processing.renew_baseline")
    desktop.see("Rest: keep still.*", DISPLAY)
    desktop.see("Measuring rest", LAUNCHER)
    desktop.open_list("Time base", "0.2 s", SIGNAL)
    desktop.keys("F12")
    desktop.see("Not recording", LAUNCHER)
    desktop.keys("Escape")
    client.set({"acquisition.exclude": ["Fz"]})


def _end_while_a_reason_is_typed(desktop, client):
    desktop.click("Bad run…")
    desktop.see("Why is this run bad.")
    desktop.xdotool("type", "too ")
    desktop.see("too")
    client.stop()
    desktop.see("Saved P07_S001R02.*You changed acquisition.exclude.")
    desktop.click("too")
    desktop.write("short")
    desktop.see("Bad: too short")
    assert craniux.replay("runs/P07_S001R02.h5").identical
    desktop.xdotool("search", "--name", f"^{LAUNCHER}$", "windowactivate", "--sync", "key", "--window", "0", "alt+F4")
    desktop.see("These changes are not saved:.*exclude")


def _find_the_amplifier(desktop, amplifier):
    desktop.click("Find the amplifier…")
    desktop.click("An amplifier that sends UDP packets")
    desktop.screenshot("1-find")
    desktop.click("Use it")
    desktop.see("udp")
    desktop.fill("Rate", "160")
    desktop.fill("Port", str(amplifier.port))
    desktop.click("Test")
    desktop.see(r"8 channels come at 1[56]\d.* Hz.")
    desktop.see(r"Not good: ch2 \(mains\).")
    desktop.click("Connect")
    desktop.see(".*should not be filed as 'simulated'.*")
    desktop.fill("simulated", "P07")


def _edit_the_protocol(desktop):
    desktop.click("Protocol")
    desktop.fill("training trials", "10")
    desktop.fill("training instructions", "Squeeze at <b>GO</b>.")
    for step in ("calibration", "thresholds"):
        desktop.click(f"Run {step}")
    desktop.screenshot("2-protocol")


def _name_the_channels(desktop):
    desktop.click("Connect")
    desktop.see("The session needs a channel called C1, and the source has none.")
    desktop.screenshot("3-missing")
    desktop.click("Name the channels…")
    desktop.see("This session still needs C1, C3, C5, CP3.")
    desktop.click("site C1")
    desktop.click("site C3")
    desktop.see("This session still needs C5, CP3.")
    desktop.screenshot("4-naming")
    desktop.write(", ".join(SITES[2:]))
    desktop.see("Every channel that this session needs is there.")
    desktop.click("Use these names")
    eventually(lambda: not desktop.find("Use these names"))
    desktop.click("Connect")


def _find_the_loose_electrode(desktop, amplifier):
    desktop.see("7 of 8 good")
    eventually(desktop.is_tiled)
    assert desktop.see("Traces", SIGNAL)[5] > 0.7 * desktop.height
    desktop.screenshot("5-connected")
    desktop.click("Electrodes", SIGNAL)
    desktop.see(r"1\.4\d? mV", SIGNAL)
    desktop.see("7 of 8 channels are good.\nMains: C3. .*", SIGNAL)
    desktop.click("Record")
    desktop.see(r"These electrodes are not good: C3 \(mains\).*")
    desktop.screenshot("6-electrodes")
    desktop.keys("Return")
    amplifier.loose = False
    desktop.see("8 of 8 good")
    assert not list(Path("runs").glob("P07*"))
    desktop.click("Signal", SIGNAL)


def _train_with_a_note_and_a_repeat(desktop, client):
    desktop.click("Record")
    desktop.see("Squeeze at <b>GO</b>.", DISPLAY)
    desktop.see("Waiting for you", LAUNCHER)
    desktop.screenshot("7-instructions")
    assert client.status()["trials"] == 0
    desktop.keys("F8")
    before = client.wait_for(lambda status: status["trials"] >= 1)["block"]
    desktop.keys("F2")
    desktop.see("Note")
    after = client.wait_for(lambda status: status["trials"] >= 3)["block"]
    desktop.write("She coughed")
    desktop.click("Repeat")
    desktop.click("Start it, and keep them")
    examples = client.wait_for(lambda status: status["protocol"]["waiting"])["examples"]
    desktop.see("The subject reads: .Squeeze.*")
    desktop.click("Next")
    assert client.wait_for(lambda status: not status["paused"])["examples"] >= examples > 0
    return 10 * before, 10 * after


def _choose_after_the_failed_fit(desktop, client):
    """Her movements have nothing to do with these cues, so no fit is perfect."""
    desktop.see("The protocol's step 'fitting' failed.*below the gate.*")
    desktop.screenshot("8-failed")
    examples = client.status()["examples"]
    client.set({"processing.gate": 0})
    desktop.click("Repeat")
    desktop.see("Move while you see GO.*", DISPLAY)
    assert client.status()["examples"] == examples > 30
    desktop.see("The subject reads: .Move while.*")
    desktop.click("Next")
    desktop.see("Recording", LAUNCHER)


def _lose_the_display_and_the_signal(desktop, client, amplifier):
    desktop.xdotool("search", "--name", DISPLAY, "windowactivate", "--sync", "key", "--window", "0", "alt+F4")
    desktop.see("The subject's display is closed.*")
    paused = client.wait_for(lambda status: status["paused"] == "no display")
    later = client.wait_for(lambda status: status["seconds"] > paused["seconds"] + 1)
    assert later["trials"] == paused["trials"]
    desktop.click("Open the display")
    desktop.see("GO", DISPLAY)
    eventually(lambda: desktop.xdotool("getactivewindow", "getwindowname").strip() == LAUNCHER)
    amplifier.on = False
    desktop.see("Paused: no signal", DISPLAY)
    desktop.see("▲ no signal")
    amplifier.on = True
    desktop.see("Recording", LAUNCHER)


def _stop_and_open_the_report(desktop):
    desktop.click("Repeat")
    desktop.see("Start 'use' from its beginning.*")
    desktop.keys("F12")
    desktop.see("The devices are stopped.*")
    desktop.keys("space")
    desktop.see("1 run saved")
    desktop.keys("space")
    desktop.click("Bad run…")
    desktop.see("Why is this run bad.")
    desktop.write("a dry run")
    desktop.click("Stop")
    desktop.click("End the session")
    desktop.see("Bad: a dry run.*She coughed")
    desktop.click("Report")
    eventually(lambda: Path("opened").exists() and Path("opened").read_text().endswith("P07_S001R01.html\n"))
    report = Path("runs/P07_S001R01.html").read_text()
    assert "She coughed" in report and "marked as bad: a dry run" in report
    desktop.screenshot("9-runs")
    desktop.click("Keep the changes…")
    desktop.click("Keep, and save…")
    desktop.see("lab.toml", "Save")
    desktop.keys("Return")
    desktop.click("&?Yes")
    desktop.see("Saved .*lab.toml.")
    assert load_session("lab.toml").roles["processing"].parts[""].parameters["gate"] == 0


def _check_the_run(noted, amplifier):
    assert craniux.replay("runs/P07_S001R01.h5").identical
    with craniux.open_run("runs/P07_S001R01.h5") as run:
        assert (run.channels, run.source_channels) == (SITES, [f"ch{number}" for number in range(1, 9)])
        assert run.positions[4] == pytest.approx([0, 0, 1]) and run.positions[1, 0] < 0
        assert [event.text for event in run.events("step")] == ["training", "training", "fitting", "fitting", "use"]
        [note] = [event for event in run.events("note") if event.source == "experimenter"]
        assert note.text == "She coughed" and noted[0] <= note.sample <= noted[1]
        # The mains was gone before the first sample that was recorded.
        assert (amplifier.samples == run.raw[0]).all(axis=1).any()
