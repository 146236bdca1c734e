import numpy as np
import pytest
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st

from craniux.guis import theme
from craniux.guis.panels.electrodes import ElectrodesPanel
from craniux.guis.panels.source import SourcePanel
from craniux.guis.panels.spikes import SpikesPanel
from craniux.guis.panels.stage import StagePanel
from craniux.guis.panels.view_filter import AVERAGE, FilteredSamples, ViewSettings
from craniux.offline.local_ring import LocalRing
from craniux.readers.recording import ReadOptions, open_recording
from craniux.session.files import load_session
from tests.guis.qt_support import LocalPanel, choose, click, click_plot, pixels_of, screenshot, until
from tests.support import need


def dirty_ring(data):
    need((path := data.parent / "cases/dirty_raw.fif").exists(), "dirty_raw.fif is not beside the real recordings")
    changes = {"acquisition.file": path, "acquisition.stages": "none", "acquisition.block_seconds": 0.25}
    return LocalRing(load_session("playback", changes))


def test_a_hurried_set_up_shows_its_eeg_and_no_trace_covers_another(data):
    shown = LocalPanel(dirty_ring(data), "acquisition", SourcePanel, (700, 660))
    shown.run(60)
    panel, names = shown.panel, shown.panel.output_signal.channels
    clean = open_recording(str(data / "eegmmidb/S004R03.edf"), ReadOptions())
    for name in ("C1", "C3", "C5", "CP3"):
        [ours], [theirs] = (
            panel.output_signal.pick([name]),
            panel.output_signal.replace(channels=clean.channels).pick([name]),
        )
        expected = clean.read(0, 2400)[:, theirs] * np.broadcast_to(clean.scale, 64)[theirs]
        expected = scipy.signal.resample_poly(expected, 25, 16)
        for order, edge, kind in ((2, 1, "highpass"), (4, 40, "lowpass")):
            expected = scipy.signal.lfilter(*scipy.signal.butter(order, edge, kind, fs=250), expected)
        drawn = panel.traces.samples.newest()[:, ours]
        assert np.corrcoef(drawn, expected[: panel.traces.samples.end][-len(drawn) :])[0, 1] > 0.95
    clean.close()
    assert panel.traces.scale_text in ("50 µV a row", "100 µV a row", "200 µV a row")
    screenshot(panel.traces, "dirty")

    for name, text in (("high_pass", "HP off"), ("notches", "No notch"), ("low_pass", "LP off"), ("scale", "10 µV")):
        choose(panel.view.choices[name], text)
    shown.run(2)
    faulty = [place for place in panel.traces.shown if panel.traces.faults[place]]
    heights = pixels_of(screenshot(panel.traces)[:, 250:], theme.ORANGE)[:, 0]
    middles = np.array([panel.traces.middle_of(place) for place in faulty])
    pitch = panel.traces.middle_of(1) - panel.traces.middle_of(0)
    assert len(heights) > 1000 and len(faulty) == len(names) - 4
    assert np.abs(heights[:, None] - middles).min(axis=1).max() <= pitch / 2 + 1


def test_the_electrodes_view_gives_verdicts_levels_and_places(data):
    ring = dirty_ring(data)
    shown = LocalPanel(ring, "acquisition", ElectrodesPanel, (700, 660))
    shown.run(24)
    table, names = shown.panel.table, shown.panel.output_signal.channels
    rows = {
        name.strip(".").upper(): [table.item(row, column).text() for column in (1, 2, 3)]
        for row, name in enumerate(names)
    }
    assert (rows["C4"][0], rows["PZ"][0], rows["C3"][0]) == ("mains", "railed", "good")
    assert rows["C4"][2].endswith(" mV") and 1.2 < float(rows["C4"][2][:-3]) < 2.2
    discs = {disc.name.strip(".").upper(): disc for disc in shown.panel.map.discs}
    assert {"C4", "CZ", "PZ", "OZ"} <= {name for name, disc in discs.items() if disc.square} and not discs["C3"].square
    screenshot(shown.panel, "electrodes")
    shown.panel.map.chosen.emit(discs["C4"].name)
    click(shown.panel.exclude_button)
    assert ring.chains["acquisition"].engine.exclude == [discs["C4"].name]
    until(lambda: shown.draw() or "No signal" in shown.panel.summary.text())
    assert table.item(0, 1).text() == "unknown"


@given(st.lists(st.integers(1, 200), min_size=1, max_size=12), st.sampled_from([None, AVERAGE, 1]))
def test_the_view_does_not_depend_on_how_the_samples_came(sizes, reference):
    rows = np.random.default_rng(0).normal(30_000, 20, (30 + sum(sizes), 3)).astype(np.float32)
    whole, pieces = (FilteredSamples(3, 250, ViewSettings(1, 40, (50,), reference, 30)) for _ in range(2))
    whole.add(rows, 0)
    for start, stop in zip(np.cumsum([0, 30, *sizes]), np.cumsum([30, *sizes]), strict=False):
        pieces.add(rows[start:stop], start)
    np.testing.assert_allclose(pieces.shown.newest(), whole.shown.newest(), atol=1e-3)
    assert np.abs(whole.shown.newest()).max() < 100
    if reference is not None:
        zero = whole.shown.newest().mean(axis=1) if reference == AVERAGE else whole.shown.newest()[:, 1]
        np.testing.assert_allclose(zero, 0, atol=1e-3)


def test_a_marker_is_drawn_at_its_sample():
    shown = LocalPanel(LocalRing(load_session("move-idle", {"protocol": "none"})), "acquisition", SourcePanel)
    shown.run(21)
    traces = shown.panel.traces
    [(sample, label)] = traces.markers
    across = pixels_of(screenshot(traces)[40:], theme.QtGui.QColor(theme.YELLOW).darker(130).name())[:, 1]
    # The first cue began 2.5 of the 5 s ago.
    assert (sample, label) == (30, "idle") and np.ptp(across) == 0
    assert across[0] == pytest.approx((traces._gutter + traces.width() - 12) / 2, abs=2)


def test_amounts_have_no_exponent():
    assert [theme.amount(each, "µV") for each in (0.05, 500, 1000, 187_500)] == ["0.05 µV", "500 µV", "1 mV", "188 mV"]


def test_a_filters_tab_shows_its_traces():
    ring = LocalRing(load_session("move-idle", {"protocol": "none"}))
    shown, rows = LocalPanel(ring, "processing.band-pass", StagePanel), []
    shown.run(30, until=lambda turn: rows.append(ring.steppers["processing"].stage_rows["band-pass"]))
    np.testing.assert_allclose(shown.panel.view.traces.samples.newest(), np.concatenate(rows), rtol=1e-5)
    screenshot(shown.panel, "stage")


def test_spikes_have_waveforms_that_match_their_counts_and_a_raster():
    changes = {"protocol": "none", "acquisition.channels": 12, "acquisition.spike-counts.rms_seconds": 0.1}
    ring = LocalRing(load_session("spikes", changes))
    shown = LocalPanel(ring, "acquisition.spike-counts", SpikesPanel)
    shown.run(until=lambda turn: turn.block.time + turn.block.seconds >= 0.6 + 1e-6)
    found, counts = shown.panel.outputs["waveforms"], shown.panel.ticks.image
    caught = np.isfinite(found["shapes"][:, :, 0])
    assert counts.shape[0] == 12 and caught.sum() > 20
    assert caught.sum(axis=1) == pytest.approx(counts[:8].sum(axis=1).clip(0, 24), abs=1)
    at_crossing = found["shapes"][:, :, found["before"] - 1 : found["before"] + 1] - found["levels"][:, None, None]
    assert (at_crossing[caught][:, 0] >= 0).all() and (at_crossing[caught][:, 1] < 0).all()
    screenshot(shown.panel, "spikes")
    click_plot(shown.panel.raster, -1, 11)
    assert shown.panel.values["shown_channels"][-1] == shown.panel.output_signal.channels[11]
