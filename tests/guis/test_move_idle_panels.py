import numpy as np
import pytest

from craniux.guis import theme
from craniux.guis.panels.move_idle import CalibrationPanel
from craniux.guis.panels.scalp_weights import ScalpWeightsPanel
from craniux.offline.local_ring import LocalRing
from craniux.session.files import load_session
from tests.guis.qt_support import LocalPanel, click, drag_line, pixels_of, screenshot

SHORT = {"protocol.training.trials": 16, "protocol.calibration.trials": 10, "protocol.use.trials": 4}


def test_thresholds_are_dragged_on_the_histograms_and_never_cross():
    ring = LocalRing(load_session("move-idle", SHORT), 1)
    shown, decoder = LocalPanel(ring, "processing", CalibrationPanel), ring.chains["processing"].engine
    panel = shown.panel
    assert "Not trained" in panel.summary.text() and not panel.propose.isEnabled()
    empty = len(pixels_of(screenshot(panel, "move-idle-untrained"), theme.BLUE))
    shown.run()
    assert len(pixels_of(screenshot(panel, "move-idle-calibration"), theme.BLUE)) > empty + 2000
    proposed = decoder.idle_threshold, decoder.move_threshold
    assert f"idle below {proposed[0]:g}" in panel.summary.text()

    drag_line(panel.thresholds["move"], 0.9)
    assert decoder.move_threshold == pytest.approx(0.9, abs=0.01)
    drag_line(panel.thresholds["idle"], 0.97)
    assert decoder.idle_threshold == decoder.move_threshold == panel.thresholds["idle"].value()
    click(panel.propose)
    assert (decoder.idle_threshold, decoder.move_threshold) == proposed


def test_a_failed_training_is_shown_with_the_offer_to_gather_more():
    changes = {**SHORT, "protocol": "training,fitting", "protocol.fitting.on_failure": "continue"}
    ring = LocalRing(load_session("move-idle", {**changes, "acquisition.depth": 0}), 1)
    shown, decoder = LocalPanel(ring, "processing", CalibrationPanel), ring.chains["processing"].engine
    shown.run()
    assert "below the gate of 85%" in shown.panel.summary.text()
    count = len(decoder.examples)
    click(shown.panel.repeat)
    assert decoder.collect and len(decoder.examples) == count > 0
    assert "Gathering" in shown.panel.summary.text()


@pytest.mark.parametrize(("preset", "hand", "side"), [("move-idle-cpca", "right", -1), ("move-idle-best", "left", 1)])
def test_the_weights_lie_over_the_hemisphere_opposite_the_hand(preset, hand, side):
    changes = {"protocol": "training,fitting", "protocol.training.trials": 12, "processing.gate": 0}
    changes |= {"acquisition.hand": hand, "acquisition.depth": 0.9, "acquisition.block_size": 128}
    shown = LocalPanel(LocalRing(load_session(preset, changes), 1), "processing", ScalpWeightsPanel)
    assert shown.panel.summary.text() == "Not trained yet."
    shown.run()
    screenshot(shown.panel, f"{preset}-weights-{hand}")
    image = shown.panel.map.image.image
    y, x = 2 * np.array(np.unravel_index(np.nanargmax(image), image.shape)) / len(image) - 1
    assert np.hypot(x - 0.4 * side, y) < 0.35
    shown.panel.bands.setCurrentIndex(2)
    assert not np.allclose(image, shown.panel.map.image.image, equal_nan=True)
