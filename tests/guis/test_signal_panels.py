from types import SimpleNamespace

import numpy as np
import pytest
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st

from craniux.guis.engine_window import EngineWindow
from craniux.guis.panels.outputs import OutputView
from craniux.guis.panels.samples import RecentSamples, power_density
from craniux.guis.panels.source import SourcePanel
from craniux.guis.panels.stage import StagePanel
from craniux.guis.panels.tuning import TuningPanel
from craniux.offline.local_ring import LocalRing
from craniux.session.files import load_session
from tests.guis.qt_support import LocalPanel, QtCore, click, drag_line, mouse_click, screenshot, until
from tests.support import write

FAULTY = """
    import numpy as np
    from craniux import Acquisition, Signal

    class Faulty(Acquisition):
        def preflight(self):
            return Signal(("good", "flat", "clipped", "hum", "tone", *map(str, range(95))), 500, 0.04, scale=[0.5])

        def read(self, block):
            times = (block.sample + np.arange(block.samples)) / 500
            rows = 20 * self.rng.standard_normal((block.samples, 100))
            rows[:, 1] = 7
            rows[:, 2] = np.clip(300 * np.sin(2 * np.pi * 3 * times) + rows[:, 2], -100, 100)
            rows[:, 3] += 60 * np.sin(2 * np.pi * 50 * times)
            rows[:, 4] += 60 * np.sin(2 * np.pi * 120 * times)
            return rows.astype(np.int16)
"""


def ring_of(**changes):
    return LocalRing(load_session("center-out", {key.replace("__", "."): value for key, value in changes.items()}))


def test_bad_channels_are_marked_and_a_click_excludes_one():
    ring = ring_of(acquisition__engine=write("faulty.py", FAULTY), protocol="none")
    shown = LocalPanel(ring, "acquisition", SourcePanel)
    panel, traces = shown.panel, shown.panel.traces
    click(panel.spectra_button)
    mouse_click(traces, QtCore.QPoint(150, round(traces.middle_of(4))))
    shown.run(90)
    assert traces.faults == ["", "flat", "railed", "mains", *[""] * 96]
    assert "Mains: hum." in panel.summary.text() and panel.values["exclude"] == []
    peak = np.nanargmax(panel.spectrogram.image.image[:, -1])
    assert panel.spectrogram.image.mapToView(QtCore.QPointF(0, peak + 0.5)).y() == pytest.approx(120, abs=4)
    peak = np.nanargmax(panel.map.image.image[3])
    assert panel.map.image.mapToView(QtCore.QPointF(peak + 0.5, 0)).x() == pytest.approx(50, abs=4)
    assert panel.view.samples.raw.newest()[:, 0].std() == pytest.approx(10, rel=0.1)

    for channel, excluded in ((3, ["hum"]), (1, ["flat", "hum"]), (3, ["flat"])):
        mouse_click(traces, QtCore.QPoint(11, round(traces.middle_of(channel))))
        assert ring.chains["acquisition"].engine.exclude == excluded
    screenshot(panel, "bad-channels")
    traces.bar.setValue(1000)
    mouse_click(traces, QtCore.QPoint(11, round(traces.middle_of(99))))
    assert ring.chains["acquisition"].engine.exclude == ["flat", "94"]


def test_the_spectrum_is_scipys():
    rows = np.random.default_rng(0).normal(5, 3, (501, 3))
    _, expected = scipy.signal.periodogram(rows, 250, np.hanning(501), axis=0)
    np.testing.assert_allclose(power_density(rows, 250)[1:], expected[1:])


@given(st.lists(st.tuples(st.integers(0, 30), st.integers(1, 50)), min_size=1), st.integers(1, 30))
def test_recent_samples_keep_their_times_across_dropped_views(pieces, columns):
    samples, end = RecentSamples(1, 20, 1), 0
    for gap, count in pieces:
        samples.add(np.arange(end + gap, end + gap + count)[:, None], end + gap)
        end += gap + count
        kept = samples.newest()[:, 0]
        assert (kept <= np.arange(end - len(kept), end)).all() and (np.diff(kept) >= 0).all()
        assert kept[-min(count, 20) :].tolist() == list(range(end - min(count, 20), end))
        ages, points = samples.envelope(slice(None), columns)
        assert len(ages) == len(points) <= 2 * columns and set(points[:, 0]) <= set(kept)


def test_the_tuning_panels_show_the_model_and_the_threshold_moves_it():
    ring = ring_of(acquisition__channels=8, processing__shuffles=50, protocol__training__trials=8)
    shown = LocalPanel(ring, "processing", TuningPanel)
    panel, engine = shown.panel, ring.chains["processing"].engine
    assert "Not trained" in panel.summary.text()
    shown.run(until=lambda turn: engine.model)
    r2 = engine.model["r2"]
    assert [line.value() for line in panel.chance] == list(engine.model["shuffled_percentiles"])
    np.testing.assert_allclose(panel.map.image.image, r2.reshape(8, 20), rtol=1e-6)
    drag_line(panel.threshold, 0.8 * r2.max())
    shown.run(3)
    used = (r2 > engine.r2_threshold).sum()
    assert 0 < used < 40 and len(panel.used.xData) == len(panel.contributions.xData) == 2 * used
    factor = panel.contributions.property("factor")
    for axis, place in (("xData", 0), ("yData", 1)):
        assert getattr(panel.contributions, axis).sum() / factor == pytest.approx(engine.control[place])
        assert getattr(panel.resultant, axis)[1] == engine.control[place]


def test_a_stage_shows_its_newest_row():
    ring = ring_of(acquisition__channels=3)
    shown = LocalPanel(ring, "acquisition.ar-spectrum", StagePanel)
    shown.run(30)
    newest = ring.steppers["acquisition"].stage_rows["ar-spectrum"][-1]
    np.testing.assert_allclose(shown.panel.view.image.image, 10 * np.log10(newest), rtol=1e-5)


@pytest.mark.parametrize(("plot", "rate"), [("traces", 0), ("traces", 100), ("bars", 0), ("image", 0), ("text", 0)])
def test_any_value_can_be_shown_in_any_plot(plot, rate):
    view = OutputView("odd", {"help": "", "plot": plot, "unit": "V", "axes": [], "rate": rate})
    view.show()
    odd = [1, True, np.nan, [np.inf, 1], np.ones((2, 3, 4)), np.arange(500), [], None, [[1], [2, 3]], {"a": 1}, "<b>x"]
    for time, value in enumerate(odd):
        view.take(value, float(time), True)
        view.draw()
        screenshot(view)
    assert view.text.text() == "<b>x V"
    view.close()


class QuietLink(QtCore.QObject):
    """A link whose session is a `LocalRing`'s description."""

    status_changed, parts_changed, lost, refused = (QtCore.Signal(object) for _ in range(4))
    client = SimpleNamespace(connection=SimpleNamespace(network=None))

    def follow(self, role):
        self.status = {"state": "running", "actions": {}, "failures": {}, "examples": 0}

    def close(self):
        pass

    halt = close


def test_a_panel_that_raises_costs_only_its_own_tab(monkeypatch):
    monkeypatch.setattr(TuningPanel, "draw", lambda self: 1 / 0)
    chain, link, told = ring_of().chains["processing"], QuietLink(), []
    window = EngineWindow(link, told.append, "processing")
    window.resize(900, 500)
    window.show()
    link.parts_changed.emit([{**part, "settings": chain.settings()[part["id"]]} for part in chain.describe()])
    assert "ZeroDivisionError" in until(lambda: told)[0]["text"]
    assert [type(panel).__name__ for panel in window.panels] == ["OutputsPanel", "StagePanel"]
    # In a narrow window the controls become a tab.
    window.resize(400, 500)
    until(
        lambda: (
            [window.tabs.tabText(n) for n in range(window.tabs.count())] == ["Controls", "Tuning", "Outputs", "zscore"]
        )
    )
    window.close()
