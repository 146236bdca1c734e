import numpy as np
import pytest
from pyqtgraph.Qt import QtGui, QtWidgets

from craniux.engines.exoskeleton.trials import Trial
from craniux.guis import theme
from craniux.guis.display.drawing import Artist
from craniux.guis.panels.exoskeleton import EegEogPanel, HandsPanel
from tests.engines.exoskeleton.bilateral_support import small_ring
from tests.guis.qt_support import LocalPanel, Qt, QTest, drag_line, pixels_of, screenshot

SHORT = {"application.cues": 9, "processing.significance": 1, "protocol.practice.seconds": 1000}


def test_the_decoder_panel_shows_the_calibration_and_its_lines_move_the_thresholds():
    ring = small_ring("eyes,eye-thresholds,imagery,reference,erd-thresholds,practice", SHORT)
    shown, decoder = LocalPanel(ring, "processing", EegEogPanel), ring.chains["processing"].engine
    panel = shown.panel
    shown.run(blocks=20)
    assert panel.summary.text() == "Not calibrated yet: eyes, reference, thresholds."
    assert not len(pixels_of(screenshot(panel, "eeg-eog-uncalibrated"), theme.ORANGE))
    shown.run(until=lambda turn: turn.outputs["application.cue"] == "practice")
    shown.run(blocks=145)
    screenshot(panel, "eeg-eog")
    assert [line.value() for line in panel.erd_lines] == pytest.approx(decoder.thresholds["active"])
    assert panel.traces[1].yData[-1] == decoder.erd[0] and panel.traces[0].yData.min() < -300
    drag_line(panel.erd_lines[1], 20)
    assert decoder.right_threshold == pytest.approx(20, abs=4) and decoder.left_threshold is None
    drag_line(panel.eye_lines[0], 0.5 * decoder.eyes["extremes"][0])
    assert decoder.eye_fraction == pytest.approx(0.5, abs=0.03)
    panel.close()


def test_the_task_panel_shows_the_hands_and_scores_and_takes_ratings():
    changes = {"application.grasps": 0, "application.rests": 0, "application.questions": ["<b>Easy?</b>", "Safe?"]}
    ring = small_ring("eyes,eye-thresholds,task", changes)
    shown = LocalPanel(ring, "application", HandsPanel)
    shown.run(until=lambda turn: ring.results()["safe"])
    assert len(pixels_of(screenshot(shown.panel, "hands"), theme.YELLOW)) > 1000
    assert shown.panel.scores["longest_time_to_stop"].text() == f"{ring.results()['time_to_stop']:.2f} s, met"
    QTest.keyClick(shown.panel.ratings[1], Qt.Key.Key_End)
    assert ring.chains["application"].engine.ratings == [0, 5]
    shown.panel.close()


def test_the_subject_sees_two_hands_and_the_active_one_closes():
    task = small_ring("none").chains["application"].engine

    def shown(name):
        image = QtGui.QImage(900, 600, QtGui.QImage.Format.Format_RGB32)
        painter = QtGui.QPainter(image)
        Artist().paint(painter, 900, 600, task.scene())
        painter.end()
        label = QtWidgets.QLabel()
        label.setPixmap(QtGui.QPixmap.fromImage(image))
        label.setFixedSize(900, 600)
        pixels = screenshot(label, name)
        return pixels_of(pixels, theme.YELLOW), pixels_of(pixels, theme.GREY), pixels_of(pixels, theme.BLUE)

    task.hands.active, task.current = 0, Trial("close", 0)
    active, other, bar = shown("subject-open")
    assert active[:, 1].max() < 450 < np.median(other[:, 1]) and not len(bar)
    task.hands.hands[0].closure, task.running, task.levels = 1, "cue_feedback", [0.6, 0.2]
    closed, _, bar = shown("subject-closed")
    assert closed[:, 0].min() > active[:, 0].min() + 80
    assert np.ptp(bar[:, 1]) == pytest.approx(0.6 * 150, abs=3)
