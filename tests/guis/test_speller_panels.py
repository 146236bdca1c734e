import numpy as np
import pytest
from pyqtgraph.Qt import QtGui, QtWidgets

import craniux
from craniux.guis import theme
from craniux.guis.display.drawing import Artist
from craniux.guis.panels.speller import AveragesPanel, EvidencePanel, QualityPanel
from tests.guis.qt_support import LocalPanel, drag_line, pixels_of, screenshot
from tests.speller_support import LONG_BLOCKS, PAPERS_KEYS, calibrated, ring_of


def test_the_light_follows_the_signal_and_the_line_sets_the_threshold():
    ring = ring_of(calibrated({**LONG_BLOCKS, "application.active": False}))
    shown = LocalPanel(ring, "processing", QualityPanel)
    shown.run(blocks=60)
    assert "clean" in shown.panel.light.text()
    ring.apply({"acquisition.artefacts_per_minute": 600})
    shown.run(blocks=6)
    screenshot(shown.panel, "speller-quality")
    assert "disturbed" in shown.panel.light.text() and theme.ERROR in shown.panel.light.styleSheet()
    drag_line(shown.panel.threshold, 4)
    assert ring.chains["processing"].engine.threshold == pytest.approx(4, abs=0.1)


def test_the_averages_show_the_p300():
    shown = LocalPanel(ring_of(calibrated(LONG_BLOCKS)), "processing", AveragesPanel)
    shown.run(blocks=10)
    screenshot(shown.panel, "speller-averages")
    titles = [plot.plotItem.titleLabel.text for plot in shown.panel.plots]
    (times, other), (_, target) = (curve.getData() for curve in shown.panel.curves[titles.index("Pz")])
    assert 0.28 < times[np.argmax(target)] < 0.4 and np.ptp(target) > 3 * np.ptp(other)
    assert "AUC" in shown.panel.summary.text()


def test_the_evidence_singles_out_the_attended_symbol():
    ring = ring_of(calibrated({**LONG_BLOCKS, "acquisition.wants": "K", "application.stop_early": False}))
    shown = LocalPanel(ring, "application", EvidencePanel)
    shown.run(blocks=36)
    screenshot(shown.panel, "speller-evidence")
    assert np.argmax(shown.panel.bars.opts["height"]) == 10 and "Most likely: K" in shown.panel.summary.text()


def test_the_subject_sees_the_cue_the_flash_and_the_notice():
    changes = {**LONG_BLOCKS, **PAPERS_KEYS, "protocol": "calibration", "application.photodiode": True}
    ring = ring_of(calibrated(changes), seconds=3)
    ring.run()
    speller, label = ring.chains["application"].engine, QtWidgets.QLabel()

    def drawn(shapes):
        picture = QtGui.QPixmap(800, 600)
        painter = QtGui.QPainter(picture)
        Artist().paint(painter, 800, 600, shapes)
        painter.end()
        label.setPixmap(picture)
        label.resize(800, 600)
        return screenshot(label, "speller-display")

    dark, lit = drawn(speller.scene()), drawn(speller.scene() + speller.flash([0, 8, 15, 23, 25, 34])[0])
    assert len(pixels_of(lit, theme.WHITE)) > 30_000 > 10 * len(pixels_of(dark, theme.WHITE))
    assert len(pixels_of(dark, theme.ORANGE)) > 100 and len(pixels_of(dark, theme.GREEN)) > 100
    assert (dark[24, 124].tolist(), lit[24, 124].tolist()) == ([0] * 3, [255] * 3)
    assert any("marked symbol" in shape.get("text", "") for shape in speller.scene())


def test_the_subject_writes_on_the_qt_display_and_the_run_replays():
    # Long flashes, which a busy machine does not miss.
    changes = {"acquisition.wants": "I DO", "application.flash_seconds": 0.12, "application.gap_seconds": 0.05}
    keys = calibrated({**changes, "display": "required", "companions.display.sound": False})
    outcome = craniux.run_session("p300-speller", keys, seconds=200, seed=1)
    assert outcome.results["text"] == "I DO" and outcome.results["flashes"] >= 4 * 24
    replayed = craniux.replay(outcome.runs[0])
    assert (replayed.difference, replayed.blocks) == ("", outcome.blocks)
