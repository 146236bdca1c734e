import sys
import wave
from types import SimpleNamespace

import numpy as np
import pyqtgraph
import pytest
from hypothesis import given
from hypothesis import strategies as st

import craniux
from craniux import scene
from craniux.guis.display import tones
from craniux.guis.display.drawing import Artist
from craniux.guis.display.player import Player
from craniux.guis.display.window import DisplayWindow
from craniux.guis.link import SessionLink
from tests.guis.qt_support import QtCore, QtGui, pixels_of, until
from tests.support import advance, write


def schedule(number, *timings):
    stimuli = [
        vars(scene.Stimulus("", start, seconds, [{"of": (number, n)}])) for n, (start, seconds) in enumerate(timings)
    ]
    return {"schedule": number, "stimuli": stimuli}


def test_stimuli_last_whole_frames_and_schedules_follow_each_other():
    player = Player(60)
    player.take(schedule(1, (0, 0.05), (0.1, 0.001)), 2)
    player.take(schedule(2, (0, 0.03)), 3)
    frames = [player.advance(frame) and [each["of"] for each in player.shapes] for frame in range(12)]
    assert frames == [[], [], *[[(1, 0)]] * 3, [], [], [], [(1, 1)], [(2, 0)], [(2, 0)], []]


def test_a_cancellation_lets_the_stimulus_on_the_screen_end():
    player = Player(60)
    player.take(schedule(1, (0, 0.1), (0.2, 0.1)), 0)
    player.advance(0)
    player.take({"cancel": True}, 1)
    assert [player.advance(frame) and len(player.shapes) for frame in (5, 6, 12)] == [1, 0, 0]


@given(
    st.lists(st.tuples(st.floats(0, 1), st.floats(0, 0.3)), max_size=8),
    st.sets(st.integers(0, 90)),
)
def test_whatever_frames_are_dropped_each_stimulus_is_shown_or_missed_once(timings, frames):
    player, reported = Player(60), []
    player.take(schedule(1, *timings), 0)
    for frame in [*sorted(frames), 200]:
        begun, missed = player.advance(frame)
        assert all(cue.first <= frame < cue.end for cue in begun)
        assert not any(frames & set(range(cue.first, cue.end)) for cue in missed)
        reported += [cue.item for cue in begun + missed]
    assert sorted(reported) == list(range(len(timings)))


def painted(shapes, artist=None):
    image = QtGui.QImage(400, 200, QtGui.QImage.Format.Format_RGBA8888)
    painter = QtGui.QPainter(image)
    (artist or Artist()).paint(painter, 400, 200, shapes)
    painter.end()
    return pyqtgraph.functions.ndarray_from_qimage(image)[..., :3].copy()


@pytest.mark.parametrize(
    ("shape", "area"),
    [
        (scene.circle((0.5, 0.5), 0.3, scene.RED), np.pi * 30**2),
        (scene.rectangle((0.5, 0.5), (0.8, 0.2), scene.RED), 80 * 20),
        (scene.line([(0.1, 0.5), (0.9, 0.5)], scene.RED, 0.1), 88 * 10),
        (scene.line([(0.2, 0.2), (0.8, 0.2), (0.8, 0.8), (0.2, 0.8)], scene.RED, filled=True), 60 * 60),
        (scene.text((0.5, 0.5), "H", 0.6, scene.RED), None),
    ],
)
def test_shapes_are_drawn_where_the_scene_says(shape, area):
    found = pixels_of(painted([shape]), scene.RED)
    assert found.mean(axis=0) == pytest.approx([50, 250], abs=4)
    assert area is None or len(found) == pytest.approx(area, rel=0.08)


def test_alpha_comes_last_in_a_colour():
    pixels = painted([scene.rectangle((0, 0), (1, 1), "#000000"), scene.rectangle((0, 0), (1, 1), "#ff000080")])
    assert pixels[100, 200].tolist() == [128, 0, 0]


def test_a_nearer_sphere_is_larger_and_the_room_stays_between_trials():
    artist = Artist()
    far, near = ((painted([scene.circle((0, 0, z), 0.2, "#ff0000")], artist)[..., 0] > 110).sum() for z in (-0.8, 0.8))
    assert near > 2 * far > 0
    assert painted([], artist).std(axis=(0, 1)).min() > 1 > painted([]).std(axis=(0, 1)).max()


def test_a_bad_shape_is_named_and_the_rest_is_drawn():
    artist = Artist()
    pixels = painted([{"shape": "circle"}, scene.circle((np.nan, 0), 1), scene.circle((0, 0), 0.2, scene.RED)], artist)
    assert len(pixels_of(pixels, scene.RED)) and "nan" in artist.problem


class Speaker:
    """Stands in for QSoundEffect, since a test machine has no sound card. It reads the file that it is given."""

    Status = SimpleNamespace(Error="error")

    def __init__(self, heard):
        self._heard, self.loadedChanged = heard, SimpleNamespace(connect=lambda call: setattr(self, "_loaded", call))

    def setSource(self, url):
        with wave.open(url.toLocalFile()) as file:
            samples, rate = np.frombuffer(file.readframes(10**7), "<i2"), file.getframerate()
        self._tone = (round(np.abs(np.fft.rfft(samples)).argmax() * rate / len(samples)), len(samples) / rate)
        self._loaded()

    def status(self):
        return "ready"

    def play(self):
        self._heard.append(self._tone)


FLASHER = """
    from craniux import Application, action, scene

    class Flasher(Application):
        def process(self, block):
            pass

        @action
        def flash(self, label: str):
            disc = [scene.circle((0, 0), 0.5, scene.YELLOW)]
            self.present([scene.Stimulus(label, 0, 1.5, disc, tone_hz=440)])

        def scene(self):
            return [scene.rectangle((0, 0), (1.5, 1.5), scene.BLUE)]
"""


def test_what_the_display_shows_and_misses_is_recorded(monkeypatch):
    heard, told = [], []
    effect = type("Effect", (Speaker,), {"__init__": lambda self: Speaker.__init__(self, heard)})
    monkeypatch.setitem(sys.modules, f"{tones.QT_LIB}.QtMultimedia", SimpleNamespace(QSoundEffect=effect))
    changes = {"application.engine": write("flasher.py", FLASHER), "protocol": "none", "acquisition.channels": 2}
    with craniux.start_session("center-out", {**changes, "display": "optional"}, suspended=True) as session:
        with pytest.raises(craniux.CraniuxError, match="no monitor 9"):
            DisplayWindow(None, told.append, monitor=9)
        window = DisplayWindow(SessionLink(craniux.connect("runs")), told.append, monitor=1)
        try:
            window.open()
            assert until(lambda: told) == [{"kind": "opened", "problem": ""}]
            assert window.isFullScreen() and window.cursor().shape() == QtCore.Qt.CursorShape.BlankCursor
            session.resume()

            def sees(colour):
                return window.grab().toImage().pixelColor(window.rect().center()).name() == colour

            def misses():
                return sum("missed 0" not in each["text"] for each in told[1:])

            # What is on the screen as the tone starts.
            on_screen, play = [], window.tones.play
            window.tones.play = lambda *tone: on_screen.append(sees(scene.YELLOW)) or play(*tone)

            # A busy machine may freeze the window, which then rightly misses the flash.
            while not heard:
                until(lambda: sees(scene.BLUE) and window._ticked_ns > window._ignore_until)
                before = misses()
                session.do("application.flash", label="seen")
                until(lambda before=before: heard or misses() > before)
            assert on_screen == [True]
            until(lambda: not sees(scene.YELLOW))
            window.hide()
            before = misses()
            session.do("application.flash", label="hidden")
            until(lambda: misses() > before)
        finally:
            window.close()
        advance(session, 70)
        path = session.suspend()["run"]
    assert heard == [(440, 1.5)]
    with craniux.open_run(path) as run:
        *_, seen, hidden = run.events("stimulus", "missed")
        assert [(each.kind, each.text) for each in (seen, hidden)] == [("stimulus", "seen"), ("missed", "hidden")]
        assert seen.data["frames"] + seen.data["late_frames"] == 90 and seen.data["sounded"]
        blocks, shown = run.file["display/block"][:], run.file["display/shown_ns"][:]
        assert len(blocks) > 3 and (np.diff(blocks) > 0).all() and (np.diff(shown) > 0).all()
        assert 0 < np.median(shown - run.timing["arrived_ns"][blocks]) < 2e9
